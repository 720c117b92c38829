"""What a model learns from the data that it is fitted to, and then applies to any other data."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from approximations.theta import Packing
from nlmebayes.binding.correlation import Correlation
from nlmebayes.binding.predictors import Level, Predictor, aliasing_note, learn_levels, learn_predictors
from nlmebayes.binding.response import family_blocks
from nlmebayes.binding.rows import Rows
from nlmebayes.binding.variance import VarianceFactor, learn_variance
from nlmebayes.data.evaluate import check_text_literals
from nlmebayes.data.labels import Integers
from nlmebayes.errors import ModelError
from nlmebayes.model.specification import Specification
from nlmebayes.parameters.blocks import Block
from nlmebayes.parameters.space import Parameters


@dataclass(frozen=True)
class Structure:
    predictors: tuple[Predictor, ...]
    levels: tuple[Level, ...]  # from the outermost, where they are nested
    variance: tuple[VarianceFactor, ...]
    correlation: Correlation | None
    parameters: Parameters

    @classmethod
    def learn(cls, specification: Specification, rows: Rows) -> "Structure":
        for expression in specification.expressions():
            check_text_literals(expression, rows.table)
        predictors, levels = learn_predictors(specification, rows), learn_levels(specification, rows)
        variance, correlation = learn_variance(specification, rows), None
        if specification.correlation:
            is_nested = are_nested([rows.table.labels(*level.grouping).codes for level in levels])
            correlation = Correlation.learn(specification.correlation, levels, is_nested, rows)
        parameters = _parameters(specification.family, predictors, levels, variance, correlation)
        parameters = parameters.holding(parameters.read(specification.fix, "fix"))
        parameters.require_possible_holds()
        return cls(predictors, levels, variance, correlation, parameters)

    @property
    def dropped(self) -> tuple[str, ...]:
        """The coefficients of aliased columns."""
        return tuple(name for predictor in self.predictors for name in predictor.dropped)

    @property
    def notes(self) -> list[str]:
        aliasing = [aliasing_note(self.dropped)] if self.dropped else []
        return aliasing + (self.correlation.notes if self.correlation else [])


def are_nested(codes: Sequence[Integers]) -> bool:
    """Whether each factor's groups lie within those of the one before it."""
    return all(lies_within(inner, outer) for outer, inner in itertools.pairwise(codes))


def lies_within(inner: Integers, outer: Integers) -> bool:
    owners = np.zeros(inner.max() + 1, dtype=outer.dtype)
    owners[inner] = outer
    return bool((owners[inner] == outer).all())


def _parameters(
    family: str,
    predictors: Sequence[Predictor],
    levels: Sequence[Level],
    variance: Sequence[VarianceFactor],
    correlation: Correlation | None,
) -> Parameters:
    coefficients = tuple(name for predictor in predictors for name in predictor.names)
    blocks: list[Block] = [block for number, level in enumerate(levels) for block in level.covariances(number)]
    own = family_blocks(family)
    shapes = {str(block.array): (1,) * len(block.places[0]) for block in own}
    shapes |= {factor.key: factor.shape for factor in variance if factor.key}
    blocks += own + [factor.block() for factor in variance if factor.key]
    if correlation:
        shapes["correlation"] = correlation.shape
        blocks += correlation.blocks()
    packing = Packing(len(coefficients), tuple(len(level.effects) for level in levels), tuple(shapes.items()))
    ones = tuple((factor.key, (0, 0)) for factor in variance if factor.term.kind == "by")
    parameters = Parameters(coefficients, tuple(block for block in blocks if block.parameters), packing, ones)
    if len(parameters.places) < len(parameters.names):
        name = next(name for name in parameters.names if parameters.names.count(name) > 1)
        raise ModelError(f"A coefficient is named {name!r}, like another parameter. Rename its column.")
    return parameters
