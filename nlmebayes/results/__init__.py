"""The `Fit` that users hold, and the functions that make one or evaluate a model."""
