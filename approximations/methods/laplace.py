"""Laplace's approximation to the marginal likelihood (Wolfinger 1993; Pinheiro and Bates 1995).

    log L ≈ log p(y | θ, û) − |û|²/2 − log det(H)/2

with û the modes and H the curvature there. On a restricted density the coefficients are integrated too.
"""

from jax import Array, lax

from approximations.density import Density, Hessian
from approximations.layouts.base import Effects
from approximations.methods.evaluation import Evaluation
from approximations.solvers.modes import expand


def laplace(
    density: Density, vector: Array, guess: Effects, *, hessian: Hessian = "gauss-newton", interaction: bool = True
) -> Evaluation:
    if not interaction:
        density = density.anchored(density.fitted(density.unpack(vector), density.layout.zeros()))
    theta = density.unpack(vector)
    u, found, factor = expand(density, theta, guess, hessian)
    if density.is_gaussian:
        u = lax.stop_gradient(u)  # H does not depend on the modes, and the rest is flat in them
    return Evaluation(density.log_joint(theta, u) - factor.logdet / 2, u, found)
