"""A user's data: read from files, checked column by column, and coded as numbers. NumPy and pandas only."""
