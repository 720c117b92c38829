"""Likelihood approximations for mixed models, on arrays.

The data of a `density.Density` lie in arrays of shape (rows, units). A *unit* is a set of rows that share
all their random effects. A *cluster* is a set of units that is independent of all others: an outermost
group, or everything where factors are crossed. Units, groups and clusters are always the last axis.
"""
