"""Pictures. They are made without pyplot, so they change none of its state and need no display."""
