"""Which random effects a question is about."""

from typing import Any

from nlmebayes.binding.bound import BoundModel
from nlmebayes.binding.structure import lies_within
from nlmebayes.errors import ModelError, listing, suggestion
from nlmebayes.options import is_whole

LevelLike = int | str | list[str] | tuple[str, ...] | None


def read_group(bound: BoundModel, group: object) -> int:
    """The number of a grouping factor. A nested one answers to "a:b", "a/b" and "b"."""
    levels = bound.structure.levels
    if not levels:
        raise ModelError("This model has no random effects. Add a term such as (1|g) to have some.")
    names = [level.name for level in levels]
    if group is None and len(levels) == 1:
        return 0
    if isinstance(group, str):
        for spellings in (names, ["/".join(v.grouping) for v in levels], [v.grouping[-1] for v in levels]):
            if spellings.count(group) == 1:
                return spellings.index(group)
    fault = "Name a grouping factor." if group is None else f"{group!r} is no grouping factor of this model."
    raise ModelError(f"{fault}{suggestion(group, names)} Use one of: {listing(map(repr, names))}.")


def enclosing(bound: BoundModel, level: int) -> list[int]:
    """The factor, with all that it is nested in."""
    inner = bound.groups[level].codes
    return [outer for outer in range(level + 1) if lies_within(inner, bound.groups[outer].codes)]


def read_level(bound: BoundModel, level: Any) -> list[int]:
    """The factors whose effects count: all, the first few of a nest, or those that are named."""
    count = len(bound.groups)
    if level is None:
        return list(range(count))
    if isinstance(level, str | list | tuple):
        named = [read_group(bound, name) for name in ([level] if isinstance(level, str) else level)]
        return sorted({outer for number in named for outer in enclosing(bound, number)})
    names = listing(repr(each.name) for each in bound.structure.levels)
    if not is_whole(level) or not 0 <= level <= count:
        others = f", up to {count} for the innermost groups, or a factor's name ({names})" if count else ""
        raise ModelError(f"`level` is {level!r}. Give 0 for the population{others}.")
    level = int(level)
    if 0 < level < count and any(len(enclosing(bound, inner)) <= level for inner in range(level, count)):
        raise ModelError(f"These factors are crossed, so level {level} is ambiguous. Give a name: {names}.")
    return list(range(level))
