"""A model as the user wrote it, its checks, and its resolution against a table's columns."""
