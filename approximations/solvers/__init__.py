"""Modes of the effects and sums over nodes, in JAX; maxima and fixed points over the parameters, in NumPy."""
