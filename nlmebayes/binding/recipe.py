"""Splits the mean into a recipe, which is compiled, and inputs, which are computed from the data once."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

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
    inputs = _Inputs(rows, frozenset(specification.columns))
    linears = tuple(_linear(predictor, levels, inputs) for predictor in predictors)
    mean = specification.mean
    roots = mean.arguments if isinstance(mean, MeanFunction) else names_in(mean)
    needed = set(reachable(roots, specification.defines))
    defines = {name: inputs.hoist(body) for name, body in specification.defines.items() if name in needed}
    recipe = Recipe(
        linears, None, tuple(defines.items()), effects=tuple(len(level.effects) for level in levels)
    )
    if isinstance(mean, MeanFunction):
        arguments = tuple((name, inputs.hoist(Name(name))) for name in mean.arguments)
        recipe = replace(recipe, function=_user_mean(mean), arguments=arguments)
    else:
        expression = inputs.hoist(mean)
        is_linear = is_linear_in(expression, defines, specification.predictors)
        recipe = replace(recipe, expression=expression, is_linear=is_linear)
    bodies = [*defines.values(), *filter(None, [recipe.expression])]
    lagged = [
        node.arguments[0] for body in bodies for node in walk(body) if getattr(node, "function", "") == "lag"
    ]  # type: ignore[union-attr]
    recipe = replace(
        recipe,
        carried=tuple(name for name in defines if Name(name) in lagged),
        is_recursive=bool(lagged),
        has_infinities=_meets_infinity(bodies, defines, inputs.hoisted),
    )
    return Mean(inputs.arrays, recipe)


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


class _Inputs:
    def __init__(self, rows: Rows, columns: frozenset[str]) -> None:
        self.rows, self._columns = rows, columns
        self.arrays: dict[str, Floats] = {}
        self.hoisted: dict[str, Floats] = {}
        self._keys: dict[Expression, Name] = {}

    def add(self, values: Floats) -> str:
        key = f"`{len(self.arrays)}"  # no name in a formula holds a backtick
        self.arrays[key] = values
        return key

    def hoist(self, node: Expression) -> Expression:
        """The expression with an input in place of each largest part that needs only data."""
        if not names_in(node):
            return node if isinstance(node, Number) else Number(float(evaluate_with(node, {})))
        if needs_only(node, self._columns):
            if node not in self._keys:
                values = evaluate(node, self.rows.table, self.rows.previous)
                self._keys[node] = Name(self.add(values))
                self.hoisted[self._keys[node].name] = values
            return self._keys[node]
        match node:
            case Call("lag", (column, initial)) if needs_only(column, self._columns):
                return Call("lag", (self.hoist(Call("lag", (column,))), self.hoist(initial)))
            case Call(function, arguments):
                return Call(function, tuple(map(self.hoist, arguments)))
        return node


def _linear(predictor: Predictor, levels: Sequence[Level], inputs: _Inputs) -> Linear:
    rows, span = inputs.rows, predictor.span
    slopes = (span.start + predictor.has_intercept, span.stop)
    columns = offset = None
    if slopes[0] < slopes[1]:
        columns = inputs.add(predictor.coding.matrix(rows.table, rows.previous).T[predictor.has_intercept :])
    if predictor.offsets:
        remedy = "Correct or remove those rows."
        offsets = [rows.numbers(each, "The offset", remedy, everywhere=True) for each in predictor.offsets]
        offset = inputs.add(np.sum(offsets, axis=0))
    random = tuple(
        RandomPart(
            number,
            place,
            None
            if effect.is_intercept
            else inputs.add(effect.coding.matrix(rows.table, rows.previous)[:, 0]),
        )
        for number, level in enumerate(levels)
        for place, effect in enumerate(level.effects)
        if effect.parameter == predictor.parameter
    )
    intercept = span.start if predictor.has_intercept else None
    return Linear(predictor.parameter, intercept, slopes, columns, offset, random)


def _meets_infinity(
    bodies: list[Expression], defines: Mapping[str, Expression], data: Mapping[str, Floats]
) -> bool:
    """Whether a zero in the data sends some step to infinity whatever the parameters, as in (K / dose)^h."""
    if any(np.isinf(values).any() for values in data.values()):
        return True
    zeros = np.any([values == 0 for values in data.values()], axis=0)
    if not zeros.any():
        return False
    known: dict[str, Any] = {key: values[zeros] for key, values in data.items()}
    found = False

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
        for body in bodies:
            compute(body)
    return found


def _user_mean(mean: MeanFunction) -> UserCode:
    if isinstance(mean.function, AbsentMean):
        return UserCode(mean.function, "absent")  # it says what to do once it is called
    rows = 7

    def call(*columns: Any) -> Any:
        result = mean.function(**dict(zip(mean.arguments, columns, strict=True)))
        if np.shape(result) not in ((), (rows,)) or isinstance(result, tuple | list | None):
            raise ModelError(
                f"`mean` must return one number for each row, but for {rows} rows it gave {result!r}."
            )
        return result

    try:
        return UserCode.traced(mean.function, call, *[np.ones(rows)] * len(mean.arguments))
    except ModelError:
        raise
    except Exception as error:
        reason = str(error).splitlines()[0] if str(error) else ""
        raise ModelError(
            f"JAX could not trace `mean`: {type(error).__name__}: {reason} Write it with jax.numpy, row by row, "
            "and with jnp.where in place of `if`."
        ) from error
