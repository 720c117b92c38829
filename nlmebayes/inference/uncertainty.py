"""Joint draws of the parameters and of the fitted groups' random effects.

A group's effects move against the coefficients and against the effects of the groups around it, so that their
sum is known better than its parts. Each draw of the effects is therefore made given that of the parameters.
"""

from collections.abc import Iterator
from dataclasses import replace

import jax
import numpy as np
from jax import Array

from approximations.density import Density
from approximations.layouts.base import Effects
from approximations.pytrees import add
from approximations.solvers.modes import expand
from nlmebayes.compute.batched import Batched
from nlmebayes.compute.rowwise import DRAWS_A_CALL
from nlmebayes.errors import ModelError
from nlmebayes.estimation.fitted import Draws, Fitted
from nlmebayes.inference.simulate import effect_roots

# A standard error beyond this, on the log or logit scale, makes the normal approximation absurd in its tails.
WIDEST = 0.75
POINT_DRAWS = 512


def point_draws(fitted: Fitted) -> Iterator[Draws]:
    """What a point prediction is the mean over: the estimate alone, or evenly spaced draws of MCMC."""
    if fitted.estimate.posterior is None:
        yield Draws(fitted.estimate.values[None], tuple(each[None] for each in fitted.effects))
    else:
        yield from _posterior_draws(fitted, POINT_DRAWS, repeating=False)


def joint_draws(fitted: Fitted, count: int, rng: np.random.Generator, *, with_effects: bool) -> Iterator[Draws]:
    """In blocks, which keeps the memory small. Effects that are not wanted may be left out."""
    if fitted.estimate.posterior is not None:
        yield from _posterior_draws(fitted, count, repeating=True)
        return
    for values in in_blocks(_parameter_draws(fitted, count, rng)):
        yield Draws(values, conditional_effects(fitted, values, rng) if with_effects else ())


def conditional_effects(fitted: Fitted, values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """For each of a block of values, a draw from the normal approximation at the conditional modes."""
    bound, count = fitted.bound, len(values)
    if not bound.groups:
        return ()
    vectors = bound.parameters.pack(values)[np.arange(DRAWS_A_CALL) % count]
    roots = effect_roots(bound, fitted.estimate.values)
    modes = [np.linalg.pinv(root) @ b for root, b in zip(roots, fitted.effects, strict=True)]
    noise = [rng.standard_normal((DRAWS_A_CALL, *each.shape)) for each in modes]
    batches = bound.batches()
    arguments = [(batch.density, vectors, batch.take(modes), batch.take(noise)) for batch in batches]
    spherical = bound.by_group(batches, Batched(_around_modes)(arguments, jax.device_get))
    return tuple(root @ u[:count] for root, u in zip(effect_roots(bound, values), spherical, strict=True))


def in_blocks(array: np.ndarray) -> list[np.ndarray]:
    return np.split(array, range(DRAWS_A_CALL, len(array), DRAWS_A_CALL))


def _posterior_draws(fitted: Fitted, count: int, *, repeating: bool) -> Iterator[Draws]:
    posterior = fitted.estimate.posterior
    assert posterior is not None
    shape = posterior.values.shape[:2]
    total = shape[0] * shape[1]
    count = count if repeating else min(count, total)
    for block in in_blocks(np.arange(count) * total // count):
        chosen = np.unravel_index(block, shape)
        yield Draws(posterior.values[chosen], tuple(each[chosen] for each in posterior.effects))


def _parameter_draws(fitted: Fitted, count: int, rng: np.random.Generator) -> np.ndarray:
    """From the normal approximation. A variance parameter that is barely determined stays at its estimate."""
    estimate, parameters = fitted.estimate, fitted.parameters
    if not np.isfinite(estimate.std_errors[parameters.free_coefficients]).all():
        raise ModelError("The fit has no standard errors, so it can give no intervals. Its `messages` say why.")
    covariance = estimate.covariance.copy()
    for place, parameter in enumerate(parameters.items):
        widest = WIDEST * (1 + (parameter.kind in ("cor", "correlation")))  # a logit is twice Fisher's z
        is_bounded = np.isfinite(parameter.range.low)
        if is_bounded and estimate.std_errors[place] > widest * parameter.range.slope(estimate.values[place]):
            covariance[place, :] = covariance[:, place] = 0
    draws = replace(fitted, estimate=replace(estimate, covariance=covariance)).draw_values(count, rng)
    for block, span, _ in parameters.spans():
        for draw in draws if len(block.parameters) > 1 else ():
            if not block.is_possible(draw[span].tolist()):
                draw[span] = estimate.values[span]
    return draws


def _around_modes(density: Density, vectors: Array, guess: Effects, noise: Effects) -> Effects:
    def draw(arguments: tuple[Array, Effects]) -> Effects:
        modes, _, factor = expand(density, density.unpack(arguments[0]), guess, "gauss-newton")
        return add(modes, factor.unwhiten(arguments[1]))

    return jax.lax.map(draw, (vectors, noise))
