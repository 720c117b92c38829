"""Splits the mean into a recipe, which is compiled, and inputs, which are computed from the data once."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import jax
import numpy as np

from nlmebayes.binding.mean import Linear, Mean, RandomPart, Recipe
from nlmebayes.binding.predictors import Level, Predictor
from nlmebayes.binding.rows import Rows
from nlmebayes.binding.user_code import UserCode
from nlmebayes.data.column import Floats
from nlmebayes.data.evaluate import FUNCTIONS, evaluate, evaluate_with
from nlmebayes.errors import ModelError
from nlmebayes.language.tree import Call, Expression, Name, Number, names_in, walk
from nlmebayes.model.defines import needs_only, reachable
from nlmebayes.model.mean_function import AbsentMean
from nlmebayes.model.specification import MeanFunction, Specification


def build_mean(
    specification: Specification, predictors: Sequence[Predictor], levels: Sequence[Level], rows: Rows
) -> Mean:
    """With one value a row in each input."""
    outline, parts = _outline(specification)
    inputs = {key: evaluate(part, rows.table, rows.previous) for key, part in parts.items()}
    has_infinities = _meets_infinity(outline, inputs)
    recipe = replace(
        outline,
        predictors=tuple(_linear(predictor, levels, rows, inputs) for predictor in predictors),
        function=_user_mean(specification.mean) if isinstance(specification.mean, MeanFunction) else None,
        effects=tuple(len(level.effects) for level in levels),
        has_infinities=has_infinities,
    )
    return Mean(inputs, recipe)


@lru_cache(maxsize=256)
def _outline(specification: Specification) -> tuple[Recipe, dict[str, Expression]]:
    """What can be said of the recipe without the data, and the expression for each of its inputs."""
    columns, mean = frozenset(specification.columns), specification.mean
    keys: dict[Expression, str] = {}

    def hoist(node: Expression) -> Expression:
        """The expression with an input in place of each largest part that needs only data."""
        if not names_in(node):
            return node if isinstance(node, Number) else Number(float(evaluate_with(node, {})))
        if needs_only(node, columns):
            return Name(keys.setdefault(node, _key(len(keys))))
        match node:
            case Call("lag", (column, initial)) if needs_only(column, columns):
                return Call("lag", (hoist(Call("lag", (column,))), hoist(initial)))
            case Call(function, arguments):
                return Call(function, tuple(map(hoist, arguments)))
        return node

    roots = mean.arguments if isinstance(mean, MeanFunction) else names_in(mean)
    needed = set(reachable(roots, specification.defines))
    defines = {name: hoist(body) for name, body in specification.defines.items() if name in needed}
    recipe = Recipe((), None, tuple(defines.items()))
    if isinstance(mean, MeanFunction):
        recipe = replace(recipe, arguments=tuple((name, hoist(Name(name))) for name in mean.arguments))
    else:
        expression = hoist(mean)
        is_linear = is_linear_in(expression, defines, specification.predictors)
        recipe = replace(recipe, expression=expression, is_linear=is_linear)
    calls = [node for body in recipe.bodies for node in walk(body) if isinstance(node, Call)]
    lagged = [call.arguments[0] for call in calls if call.function == "lag"]
    carried = tuple(name for name in defines if Name(name) in lagged)
    return replace(recipe, carried=carried, is_recursive=bool(lagged)), {key: part for part, key in keys.items()}


def _key(number: int) -> str:
    return f"`{number}"  # no name in a formula holds a backtick


def is_linear_in(expression: Expression, defines: Mapping[str, Expression], names: Collection[str]) -> bool:
    """Whether the expression is a linear function of these parameters together."""
    degrees: dict[str, int] = dict.fromkeys(names, 1)  # 2 stands for anything but constant or linear

    def degree(node: Expression) -> int:
        match node:
            case Name(name):
                return degrees.get(name, 0)
            case Call("+" | "-" | "neg" | "lag", arguments):
                return max(map(degree, arguments))
            case Call("*", arguments):
                return min(sum(map(degree, arguments)), 2)
            case Call("/", (numerator, denominator)):
                return 2 if degree(denominator) else degree(numerator)
            case Call("where", (condition, *branches)):
                return 2 if degree(condition) else max(map(degree, branches))
            case Call(_, arguments):
                return 2 if any(map(degree, arguments)) else 0
        return 0

    # A define may use its own lag, so the degrees are raised until they settle.
    changed = True
    while changed:
        before = dict(degrees)
        for name, body in defines.items():
            degrees[name] = degree(body)
        changed = degrees != before
    return degree(expression) < 2


def _linear(predictor: Predictor, levels: Sequence[Level], rows: Rows, inputs: dict[str, Floats]) -> Linear:
    def add(values: Floats) -> str:
        key = _key(len(inputs))
        inputs[key] = values
        return key

    span = predictor.span
    slopes = (span.start + predictor.has_intercept, span.stop)
    columns = offset = None
    if slopes[0] < slopes[1]:
        columns = add(predictor.coding.matrix(rows.table, rows.previous).T[predictor.has_intercept :])
    if predictor.offsets:
        remedy = "Correct or remove those rows."
        offsets = [rows.numbers(each, "The offset", remedy, everywhere=True) for each in predictor.offsets]
        offset = add(np.sum(offsets, axis=0))
    random = tuple(
        RandomPart(
            number, place, None if effect.is_intercept else add(effect.coding.matrix(rows.table, rows.previous)[:, 0])
        )
        for number, level in enumerate(levels)
        for place, effect in enumerate(level.effects)
        if effect.parameter == predictor.parameter
    )
    intercept = span.start if predictor.has_intercept else None
    return Linear(predictor.parameter, intercept, slopes, columns, offset, random)


def _meets_infinity(recipe: Recipe, data: Mapping[str, Floats]) -> bool:
    """Whether a zero in the data sends some step to infinity whatever the parameters, as in (K / dose)^h."""
    if any(np.isinf(values).any() for values in data.values()):
        return True
    zeros = np.any([values == 0 for values in data.values()], axis=0)
    if not zeros.any():
        return False
    known: dict[str, Any] = {key: values[zeros] for key, values in data.items()}
    defines, found = dict(recipe.defines), False

    def compute(node: Expression) -> Any:
        nonlocal found
        match node:
            case Number(value):
                return value
            case Name(name):
                if name not in known:
                    known[name] = compute(defines[name]) if name in defines else 0.3 + 0.37 ** len(known)
                return known[name]
            case Call("lag", _):
                return 1.0
            case Call(function, arguments):
                values = list(map(compute, arguments))
                is_pole = function in ("/", "log", "log10", "logit", "^")
                at_zero = values[function == "/"] == 0
                result = FUNCTIONS[function](*values)
                found |= is_pole and bool((np.isinf(result) & at_zero).any())
                return result

    with np.errstate(all="ignore"):
        for body in recipe.bodies:
            compute(body)
    return found


def _user_mean(mean: MeanFunction) -> UserCode:
    if isinstance(mean.function, AbsentMean):
        return UserCode(mean.function, "absent")  # it says what to do once it is called
    rows = 7

    def call(*columns: Any) -> Any:
        result = mean.function(**dict(zip(mean.arguments, columns, strict=True)))
        if np.shape(result) not in ((), (rows,)) or isinstance(result, tuple | list | None):
            raise ModelError(f"`mean` must return one number for each row, but for {rows} rows it gave {result!r}.")
        return result

    try:
        code = UserCode.traced(mean.function, call, *[np.ones(rows)] * len(mean.arguments))
        _require_row_by_row(code, mean.arguments)
        return code
    except ModelError:
        raise
    except Exception as error:
        reason = str(error).splitlines()[0] if str(error) else ""
        raise ModelError(
            f"JAX could not trace `mean`: {type(error).__name__}: {reason} Write it with jax.numpy, row by row, "
            "and with jnp.where in place of `if`."
        ) from error


@lru_cache(maxsize=256)
def _require_row_by_row(code: UserCode, names: tuple[str, ...]) -> None:
    """The rows reach it padded and rearranged, so a mean or a running sum over them would be wrong in silence."""
    first, other = np.random.default_rng(0).uniform(0.1, 0.9, (2, len(names), 6))
    is_kept = np.arange(6) % 2 == 0
    with jax.enable_x64(True):
        run = jax.jit(lambda columns: code.function(**dict(zip(names, columns, strict=True))))
        before, after = (np.broadcast_to(run(columns), 6) for columns in (first, np.where(is_kept, first, other)))
    if not np.allclose(before[is_kept], after[is_kept], rtol=1e-9, atol=0, equal_nan=True):
        raise ModelError(
            "`mean` must work row by row, but a row's value depends on other rows. Compute a mean or a sum over "
            "rows as a column beforehand, or carry values forward with lag() in `define`."
        )
