"""Several methods on one model, side by side, with how wrong each is and why."""
