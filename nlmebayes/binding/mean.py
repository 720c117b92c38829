"""The mean as the density calls it: each parameter's linear predictor, and then the expression."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from approximations.linear import combine
from approximations.pytrees import pytree, static
from nlmebayes.binding.arithmetic import Scope
from nlmebayes.binding.user_code import UserCode
from nlmebayes.language.tree import Expression


class RandomPart(NamedTuple):
    level: int
    effect: int
    column: str | None  # the input that it multiplies; None for an intercept


class Linear(NamedTuple):
    """A parameter's linear predictor, with its data as the keys of inputs."""

    parameter: str
    intercept: int | None
    slopes: tuple[int, int]  # the first coefficient's place, and one past the last
    columns: str | None
    offset: str | None
    random: tuple[RandomPart, ...]


@dataclass(frozen=True)
class Recipe:
    """All of the mean that is not data. Two models with one recipe share their compiled programs."""

    predictors: tuple[Linear, ...]
    expression: Expression | None
    defines: tuple[tuple[str, Expression], ...] = ()
    carried: tuple[str, ...] = ()  # the defines that are lagged
    is_recursive: bool = False
    function: UserCode | None = None
    arguments: tuple[tuple[str, Expression], ...] = ()  # of the function
    effects: tuple[int, ...] = ()  # for each level, the number a group
    is_linear: bool = False
    has_infinities: bool = False

    @property
    def bodies(self) -> list[Expression]:
        """Every expression in it."""
        return [*(body for _, body in (*self.defines, *self.arguments)), *filter(None, [self.expression])]


@pytree
class Mean:
    inputs: Mapping[str, Any]
    recipe: Recipe = static()
    is_first: Any = None  # in a recursion: whether each row starts a series...
    observed: Any = None  # ...and the rows that the observation model takes, in its order
    slot_of: tuple[Any, ...] = ()  # for each level: each row's slot, or None where there is one
    slots: tuple[int, ...] = static(default=())

    @property
    def is_linear(self) -> bool:
        return self.recipe.is_linear

    @property
    def is_expression(self) -> bool:
        return not self.recipe.is_recursive and self.recipe.function is None

    def __call__(self, beta: Array, effects: Any) -> Array:
        parameters = {linear.parameter: self._predict(linear, beta, effects) for linear in self.recipe.predictors}
        if not self.recipe.is_recursive:
            return self._evaluate(self._scope(self.inputs, parameters, {}, None))
        return jnp.take_along_axis(self._recur(parameters), self.observed, axis=0, mode="promise_in_bounds")

    def _predict(self, linear: Linear, beta: Array, effects: Any) -> Array:
        # Terms that are constant within a unit come first, so that their sum stays small.
        terms = [] if linear.intercept is None else [beta[linear.intercept]]
        for part in linear.random:
            effect = self._effect(part, effects)
            terms.append(effect if part.column is None else effect * self.inputs[part.column])
        if linear.columns is not None:
            terms.append(combine(beta[slice(*linear.slopes)], self.inputs[linear.columns]))
        if linear.offset is not None:
            terms.append(self.inputs[linear.offset])
        terms.sort(key=jnp.size)
        return sum(terms[1:], terms[0]) if terms else jnp.zeros(())

    def _effect(self, part: RandomPart, effects: Any) -> Array:
        size = self.recipe.effects[part.level]
        first = sum(self.recipe.effects[level] for level in self.slots if level < part.level) + part.effect
        if self.slot_of[part.level] is None:
            return effects[first][None]
        candidates = jnp.stack([effects[first + size * slot] for slot in range(self.slots.count(part.level))])
        return jnp.take_along_axis(candidates, self.slot_of[part.level], axis=0, mode="promise_in_bounds")

    def _scope(self, data: Mapping[str, Any], parameters: Any, past: Any, is_first: Array | None) -> Scope:
        recipe = self.recipe
        return Scope(data, parameters, dict(recipe.defines), past, is_first, has_infinities=recipe.has_infinities)

    def _evaluate(self, scope: Scope) -> Array:
        if self.recipe.function is None:
            assert self.recipe.expression is not None
            return jnp.asarray(scope(self.recipe.expression))
        names, values = zip(*[(name, scope(argument)) for name, argument in self.recipe.arguments], strict=True)
        columns = jnp.broadcast_arrays(*values)
        result = self.recipe.function.function(**{name: c.ravel() for name, c in zip(names, columns, strict=True)})
        return jnp.broadcast_to(result, (columns[0].size,)).reshape(columns[0].shape)

    def _recur(self, parameters: Mapping[str, Array]) -> Array:
        """Row by row, in all units at once."""
        rows, units = self.is_first.shape
        values = {**{key: value for key, value in self.inputs.items() if value.ndim == 2}, **parameters}
        varying = {key: value for key, value in values.items() if value.ndim and len(value) == rows}
        constant = {key: value[0] if value.ndim else value for key, value in values.items() if key not in varying}

        def step(past: dict[str, Array], row: tuple[dict[str, Array], Array]) -> tuple[dict[str, Array], Array]:
            current = constant | row[0]
            data = {key: value for key, value in current.items() if key not in parameters}
            scope = self._scope(data, {name: current[name] for name in parameters}, past, row[1])
            carried = {name: jnp.broadcast_to(scope(dict(self.recipe.defines)[name]), units) for name in past}
            return carried, jnp.broadcast_to(self._evaluate(scope), units)

        return lax.scan(step, dict.fromkeys(self.recipe.carried, jnp.zeros(units)), (varying, self.is_first))[1]
