"""Priors, and the posterior as NumPyro samples it."""
