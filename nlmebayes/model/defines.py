"""Named sub-expressions: their order, which of them need only data, and their lags."""

import graphlib
from collections.abc import Collection, Iterable, Mapping
from collections.abc import Set as AbstractSet

from nlmebayes.errors import ModelError, located
from nlmebayes.language.limits import Allowance
from nlmebayes.language.tree import Call, Expression, Name, names_in, substitute, walk

# No name in a formula can hold a backtick, so the names made here are never a user's.
HIDDEN_PREFIX = "`lagged "


def is_hidden(name: str) -> bool:
    """Whether a define was made for a lag, and not written by the user."""
    return name.startswith(HIDDEN_PREFIX)


def in_order(defines: Mapping[str, Expression]) -> dict[str, Expression]:
    """Each define after those whose value in the same row it uses."""
    needs = {name: [each for each in _current(body) if each in defines] for name, body in defines.items()}
    try:
        return {name: defines[name] for name in graphlib.TopologicalSorter(needs).static_order()}
    except graphlib.CycleError as error:
        cycle = error.args[1][::-1]
        raise ModelError(
            f"The define {cycle[0]!r} needs its own value: {' uses '.join(cycle)}. "
            f"Break the circle, or use the previous row's value, lag({cycle[0]})."
        ) from None


def reachable(names: Iterable[str], defines: Mapping[str, Expression]) -> list[str]:
    """These names and all that they use through defines, in order of appearance."""
    found: dict[str, None] = {}
    pending = list(names)[::-1]
    while pending:
        name = pending.pop()
        if name not in found:
            found[name] = None
            if name in defines:
                pending += names_in(defines[name])[::-1]
    return list(found)


def in_columns_alone(
    defines: Mapping[str, Expression], columns: Collection[str], allowance: Allowance
) -> dict[str, Expression]:
    """The defines that need neither a parameter nor their own past, written out in columns."""
    needs = {name: {each for each in names_in(body) if each not in columns} for name, body in defines.items()}
    written_out: dict[str, Expression] = {}
    while ready := [name for name, needed in needs.items() if needed <= written_out.keys()]:
        for name in ready:
            with located(f"define[{name!r}], with the defines that it uses"):
                written_out[name] = allowance.spend(substitute(defines[name], written_out))
            del needs[name]
    return written_out


def needs_only(expression: Expression, columns: AbstractSet[str]) -> bool:
    return all(node.name in columns for node in walk(expression) if isinstance(node, Name))


class Lags:
    """Rewrites lag and diff so that a recursion over rows has only defines to carry."""

    def __init__(self, defines: Collection[str], columns: AbstractSet[str]) -> None:
        self._defines = defines
        self._columns = columns
        self._names: dict[Expression, str] = {}

    @property
    def hidden(self) -> dict[str, Expression]:
        return {name: expression for expression, name in self._names.items()}

    def rewrite(self, node: Expression) -> Expression:
        if not isinstance(node, Call):
            return node
        if node.function in ("lag", "diff") and needs_only(node, self._columns):
            return node
        first, *rest = map(self.rewrite, node.arguments)
        if node.function == "diff":
            # The first row is its own predecessor, which makes the difference 0.
            current = self._carried(first)
            return Call("-", (current, Call("lag", (current, current))))
        if node.function == "lag" and not needs_only(first, self._columns):
            first = self._carried(first)
        return Call(node.function, (first, *rest))

    def _carried(self, expression: Expression) -> Name:
        if isinstance(expression, Name) and expression.name in self._defines:
            return expression
        return Name(self._names.setdefault(expression, f"{HIDDEN_PREFIX}{len(self._names) + 1}"))


def _current(expression: Expression) -> list[str]:
    """The names whose value in the same row is used: all but those in a lag's first argument."""
    names = []
    pending = [expression]
    while pending:
        node = pending.pop()
        if isinstance(node, Name):
            names.append(node.name)
        elif isinstance(node, Call):
            pending += node.arguments[1:] if node.function == "lag" else node.arguments
    return names
