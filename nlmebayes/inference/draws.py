"""Draws from a fit: of the parameters, and of the fitted groups' random effects.

A group's effects move against the coefficients and against the effects of the groups around it, so that their
sum is known better than its parts. A joint draw of the effects is therefore made given that of the parameters.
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
from nlmebayes.estimation.estimate import Draws, Estimate
from nlmebayes.estimation.fitted import Fitted
from nlmebayes.parameters.parameter import Parameter
from nlmebayes.parameters.space import Parameters

# A standard error beyond this, on the log or logit scale, makes the normal approximation absurd in its tails.
WIDEST = 0.75
FARTHEST = 100  # of a draw on those scales, which keeps it finite
POINT_DRAWS = 512


def point_draws(fitted: Fitted) -> Iterator[Draws]:
    """What a point prediction is the mean over: the estimate alone, or evenly spaced draws of MCMC."""
    if fitted.estimate.posterior is None:
        yield Draws(fitted.estimate.values[None], tuple(each[None] for each in fitted.effects))
    else:
        draws = fitted.estimate.posterior.draws
        yield from _evenly_spaced(draws, min(POINT_DRAWS, len(draws.values)))


def joint_draws(fitted: Fitted, count: int, rng: np.random.Generator, *, with_effects: bool) -> Iterator[Draws]:
    """In blocks, which keeps the memory small. Effects that are not wanted may be left out."""
    if fitted.estimate.posterior is not None:
        yield from _evenly_spaced(fitted.estimate.posterior.draws, count)
        return
    for values in in_blocks(_tame_draws(fitted, count, rng)):
        yield Draws(values, conditional_effects(fitted, values, rng) if with_effects else ())


def separate_draws(fitted: Fitted, count: int, rng: np.random.Generator) -> Draws:
    """From the posterior, without repeats and so perhaps fewer; or from the normal approximation, where
    each group's effects are drawn around their modes independently of all else, which needs no compiling."""
    if fitted.estimate.posterior is not None:
        draws = fitted.estimate.posterior.draws
        return draws.take(np.sort(rng.choice(len(draws.values), min(count, len(draws.values)), replace=False)))
    effects = [
        modes
        + np.einsum("gij,djg->dig", _root(np.nan_to_num(covariances.T)), rng.standard_normal((count, *modes.shape)))
        for modes, covariances in zip(fitted.effects, fitted.effect_covariances, strict=True)
    ]
    return Draws(normal_draws(fitted.parameters, fitted.estimate, count, rng), tuple(effects))


def normal_draws(parameters: Parameters, estimate: Estimate, count: int, rng: np.random.Generator) -> np.ndarray:
    """Of the parameters, on the scales of the Wald intervals. One that is held, on a boundary or without a
    standard error stays put."""
    moving = [place for place in parameters.free if estimate.std_errors[place] > 0]
    errors = estimate.std_errors[moving]
    correlation = estimate.covariance[np.ix_(moving, moving)] / np.outer(errors, errors)
    steps = rng.standard_normal((count, len(moving))) @ _root(correlation).T * errors
    draws = np.tile(estimate.values, (count, 1))
    for place, step in zip(moving, steps.T, strict=True):
        limits, value = parameters.items[place].range, estimate.values[place]
        if (slope := limits.slope(value)) > 0:
            longest = FARTHEST * slope if np.isfinite(limits.low) else np.inf
            draws[:, parameters.tied(place)] = limits.moved(value, np.clip(step, -longest, longest))[:, None]
    return draws


def conditional_effects(fitted: Fitted, values: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """For each of a block of values, a draw from the normal approximation at the conditional modes."""
    bound, count = fitted.bound, len(values)
    if not bound.groups:
        return ()
    vectors = bound.parameters.pack(values)[np.arange(DRAWS_A_CALL) % count]
    modes = bound.parameters.spherical(fitted.estimate.values, fitted.effects)
    noise = [rng.standard_normal((DRAWS_A_CALL, *each.shape)) for each in modes]
    batches = bound.batches()
    arguments = [(batch.density, vectors, batch.take(modes), batch.take(noise)) for batch in batches]
    spherical = bound.by_group(batches, Batched(_around_modes)(arguments, jax.device_get))
    return tuple(root @ u[:count] for root, u in zip(bound.parameters.roots(values), spherical, strict=True))


def in_blocks(array: np.ndarray) -> list[np.ndarray]:
    return np.split(array, range(DRAWS_A_CALL, len(array), DRAWS_A_CALL))


def _evenly_spaced(draws: Draws, count: int) -> Iterator[Draws]:
    return map(draws.take, in_blocks(np.arange(count) * len(draws.values) // count))


def _tame_draws(fitted: Fitted, count: int, rng: np.random.Generator) -> np.ndarray:
    """From the normal approximation. A variance parameter that is barely determined stays at its estimate."""
    estimate, parameters = fitted.estimate, fitted.parameters
    if not np.isfinite(estimate.std_errors[parameters.free_coefficients]).all():
        raise ModelError("The fit has no standard errors, so it can give no intervals. Its `messages` say why.")
    still = [place for place, item in enumerate(parameters.items) if _is_vague(item, estimate, place)]
    # Sigma moves against a variance function's exponent, so neither may be drawn without the other.
    if set(still) & set(scales := parameters.of_kind("sigma", "variance")):
        still += scales
    covariance = estimate.covariance.copy()
    covariance[still, :] = covariance[:, still] = 0
    draws = normal_draws(parameters, replace(estimate, covariance=covariance), count, rng)
    for block, span, _ in parameters.spans():
        for draw in draws if len(block.parameters) > 1 else ():
            if not block.is_possible(draw[span].tolist()):
                draw[span] = estimate.values[span]
    return draws


def _is_vague(parameter: Parameter, estimate: Estimate, place: int) -> bool:
    widest = WIDEST * (1 + (parameter.kind in ("cor", "correlation")))  # a logit is twice Fisher's z
    limits, value = parameter.range, estimate.values[place]
    return bool(np.isfinite(limits.low) and estimate.std_errors[place] > widest * limits.slope(value))


def _root(covariances: np.ndarray) -> np.ndarray:
    """Unlike Cholesky's, it exists for a singular matrix."""
    eigenvalues, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]


def _around_modes(density: Density, vectors: Array, guess: Effects, noise: Effects) -> Effects:
    def draw(arguments: tuple[Array, Effects]) -> Effects:
        modes, _, factor = expand(density, density.unpack(arguments[0]), guess, "gauss-newton")
        return add(modes, factor.unwhiten(arguments[1]))

    return jax.lax.map(draw, (vectors, noise))
