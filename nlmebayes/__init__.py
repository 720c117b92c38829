"""Nonlinear mixed-effects models by likelihood approximations and MCMC, side by side."""
