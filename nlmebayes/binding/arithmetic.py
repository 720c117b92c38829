"""Expressions in JAX, with derivatives that stay finite wherever the value is."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from approximations.observation.special import power
from nlmebayes.language.tree import Call, Expression, Name, Number

MOST_MULTIPLIED_POWER = 64
SERIES_BELOW = 1e-2


def _comparison(compare: Callable[[Any, Any], Array]) -> Callable[[Any, Any], Array]:
    return lambda a, b: compare(a, b).astype(float)


def _divide(a: Any, b: Any) -> Array:
    """Division is slow and does not fuse, so a divisor that many rows share is inverted once."""
    return a * jnp.reciprocal(b) if jnp.size(b) < jnp.size(a) else jnp.divide(a, b)


def _sqrt(x: Array) -> Array:
    return jnp.where(x == 0, 0, jnp.sqrt(jnp.where(x == 0, 1, x)))


def _expdiff(a: Array, b: Array, t: Array) -> Array:
    """(exp(−at) − exp(−bt)) / (b − a), by its series where the rates nearly meet."""
    gap = (b - a) * t
    close, first = jnp.abs(gap) < SERIES_BELOW, jnp.exp(-a * t)
    series = 1 - gap / 2 * (1 - gap / 3 * (1 - gap / 4 * (1 - gap / 5 * (1 - gap / 6))))
    return jnp.where(close, first * t * series, (first - jnp.exp(-b * t)) / jnp.where(close, 1, b - a))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "+": jnp.add,
    "-": jnp.subtract,
    "*": jnp.multiply,
    "/": _divide,
    "^": power,
    "neg": jnp.negative,
    "<": _comparison(jnp.less),
    "<=": _comparison(jnp.less_equal),
    ">": _comparison(jnp.greater),
    ">=": _comparison(jnp.greater_equal),
    "==": _comparison(jnp.equal),
    "!=": _comparison(jnp.not_equal),
    "exp": jnp.exp,
    "log": jnp.log,
    "log10": jnp.log10,
    "log1p": jnp.log1p,
    "expm1": jnp.expm1,
    "sqrt": _sqrt,
    "abs": jnp.abs,
    "sin": jnp.sin,
    "cos": jnp.cos,
    "tan": jnp.tan,
    "atan": jnp.arctan,
    "tanh": jnp.tanh,
    "expit": jax.nn.sigmoid,
    "logit": lambda p: jnp.log(p) - jnp.log1p(-p),
    "min": jnp.minimum,
    "max": jnp.maximum,
    "expdiff": _expdiff,
}


def gate(value: Any, is_open: Array | None) -> Any:
    """The value, through which no derivative passes where the gate is shut, not even a NaN."""
    return value if is_open is None else jnp.where(is_open, value, lax.stop_gradient(value))


class Scope:
    """Evaluates expressions within one branch of the `where`s around them.

    A branch that is not taken may be undefined. Its derivative is multiplied by zero, which still gives NaN,
    so each branch reads its parameters through a gate that is shut in the rows that do not take it.
    """

    def __init__(
        self,
        data: Mapping[str, Array],
        parameters: Mapping[str, Array],
        defines: Mapping[str, Expression],
        past: Mapping[str, Array],
        is_first: Array | None,
        *,
        has_infinities: bool,
        taken: Array | None = None,
    ) -> None:
        self._data, self._parameters, self._defines = data, parameters, defines
        self._past, self._is_first, self._has_infinities, self._taken = past, is_first, has_infinities, taken
        self._known: dict[Expression, Any] = {}

    def __call__(self, node: Expression) -> Any:
        if node not in self._known:
            self._known[node] = self._compute(node)
        return self._known[node]

    def _compute(self, node: Expression) -> Any:
        match node:
            case Number(value):
                return float(value)
            case Name(name) if name in self._data:
                return self._data[name]
            case Name(name) if name in self._parameters:
                return gate(self._parameters[name], self._taken)
            case Name(name):
                return self(self._defines[name])
            case Call("where", (condition, then, otherwise)):
                holds = self(condition) != 0
                return jnp.where(holds, self._within(holds)(then), self._within(jnp.logical_not(holds))(otherwise))
            case Call("lag", (carried, *initial)):
                assert isinstance(carried, Name) and self._is_first is not None
                earlier = self._data[carried.name] if carried.name in self._data else self._past[carried.name]
                first = self._within(self._is_first)(initial[0]) if initial else 0.0
                return jnp.where(self._is_first, first, gate(earlier, self._taken))
            case Call("^", (base, Number(exponent))) if exponent % 1 == 0 and abs(exponent) <= MOST_MULTIPLIED_POWER:
                return self._apply(lambda x: lax.integer_pow(x, int(exponent)), self(base))
            case Call(function, arguments):
                return self._apply(FUNCTIONS[function], *map(self, arguments))
        raise AssertionError(f"text is compared before the mean is compiled: {node}")

    def _apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if not self._has_infinities:
            return function(*arguments)
        # As in exp(h * log(dose)) at a dose of 0: what passes through infinity has a derivative of zero.
        values = [*arguments, function(*lax.stop_gradient(arguments))]
        finite = functools.reduce(jnp.logical_and, map(jnp.isfinite, values))
        return gate(function(*(gate(argument, finite) for argument in arguments)), finite)

    def _within(self, holds: Array) -> "Scope":
        taken = holds if self._taken is None else self._taken & holds
        return Scope(
            self._data,
            self._parameters,
            self._defines,
            self._past,
            self._is_first,
            has_infinities=self._has_infinities,
            taken=taken,
        )
