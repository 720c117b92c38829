"""The named parameters, their ranges, and how they become the vector that the density takes.

Functions here take lists of values and an array library `xp`. A value may be a number, a batch of numbers,
complex (for derivatives by a complex step) or traced by JAX.
"""
