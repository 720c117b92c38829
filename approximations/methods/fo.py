"""The first-order method (Sheiner and Beal 1980): the mean is linearised about random effects of zero.

    y ~ N(f(β, 0), ZΛΛ'Z' + R),    Z = ∂f/∂b at b = 0

Z and R move with the coefficients, and the gradient says so.
"""

from jax import Array

from approximations.density import Density
from approximations.layouts.base import Effects
from approximations.linear import linearise
from approximations.methods.evaluation import Evaluation
from approximations.methods.laplace import laplace


def fo(density: Density, vector: Array, guess: Effects) -> Evaluation:
    linear = linearise(density, density.unpack(vector), density.layout.zeros(), in_coefficients=False)
    return laplace(linear, vector, guess)  # exact for a linear model
