"""One approximation a file. Each takes a density, the packed parameters and a guess at the modes."""
