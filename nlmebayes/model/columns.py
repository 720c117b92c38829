"""What a model says about its columns, before any of their values are read."""

import functools
from collections.abc import Iterable

from nlmebayes.language.tree import names_in
from nlmebayes.model.defines import reachable
from nlmebayes.model.model import Model
from nlmebayes.model.resolve import resolve
from nlmebayes.model.specification import Specification


def specify(model: Model, columns: Iterable[object]) -> Specification:
    """The model as checked trees, given the names of a table's columns."""
    return _specification(model, tuple(map(str, columns)))


def is_censored(model: Model) -> bool:
    return model._draft.sides.response.censoring is not None


def response_names(model: Model) -> list[str]:
    """The columns of the left side, without the trials. The response proper comes first."""
    draft = model._draft
    response = draft.sides.response
    names = names_in(response.expression) + (names_in(response.censoring) if response.censoring else [])
    return [name for name in reachable(names, draft.defines) if name not in draft.defines]


def group_names(model: Model) -> list[str]:
    """The columns that only name groups, which a file's reader must keep as text."""
    draft = model._draft
    names = [name for term in draft.random_terms() for name in term.grouping]
    names += draft.order.grouping if draft.order else ()
    names += draft.correlation.grouping if draft.correlation else ()
    computed = {name for passage in draft.passages() for each in passage.expressions for name in names_in(each)}
    return [name for name in dict.fromkeys(names) if name not in computed]


@functools.lru_cache(maxsize=256)
def _specification(model: Model, columns: tuple[str, ...]) -> Specification:
    return resolve(model._draft, columns)
