"""From text to trees: expressions, linear formulas, and calls such as `ar1(day)`."""
