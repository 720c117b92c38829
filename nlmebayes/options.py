"""Checks of the plain values that users give: as arguments, as a method's options, or in a file.

`place` says where a value was given. It is an argument's name, or a phrase such as "An entry of `intervals`".
"""

import numbers
from collections.abc import Collection, Iterable
from typing import Any, TypeVar

from nlmebayes.errors import ModelError, listing, suggestion

Choice = TypeVar("Choice")


def read_choice(place: str, value: object, choices: Collection[Choice]) -> Choice:
    plain = value.item() if getattr(value, "shape", None) == () else value  # type: ignore[attr-defined]
    for choice in choices:
        if isinstance(plain, type(choice)) and plain == choice:
            return choice
    offered = listing(map(repr, choices), most=40)
    raise _refusal(place, value, f"{suggestion(value, choices)} Use one of: {offered}.".lstrip())


def read_count(place: str, value: Any, least: int, most: int = 1_000_000) -> int:
    if not is_whole(value) or not least <= int(value) <= most:
        raise _refusal(place, value, f"Give a whole number from {least} to {most:,}.")
    return int(value)


def read_coverage(place: str, value: Any) -> float:
    if not is_number(value) or not 0 < value < 1:
        raise _refusal(place, value, "Give a share between 0 and 1, such as 0.95.")
    return float(value)


def read_seed(seed: Any) -> int | None:
    if seed is None:
        return None
    if not is_whole(seed) or not 0 <= int(seed) < 2**63:
        raise _refusal("seed", seed, "Give a whole number of 0 or more, or None.")
    return int(seed)


def one_or_many(argument: str, given: Any) -> list[Any]:
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not items:
        raise ModelError(f"`{argument}` is empty. Give at least one.")
    return items


def require_known(owner: str, keys: Iterable[object], known: Collection[str], noun: str = "key") -> None:
    for key in keys:
        if key not in known:
            offered = f"Its {noun}s are: {listing(known, most=40)}." if known else "It has none."
            raise ModelError(f"{owner} has no {noun} {key!r}.{suggestion(key, known)} {offered}")


def require_readable(owner: str, version: object, newest: int) -> None:
    """Of the format_version in a model file, a study file or a study's results."""
    if type(version) is not int or version < 1:
        raise ModelError(f"format_version must be a whole number without quotes. Write {newest}.")
    if version > newest:
        raise ModelError(
            f"{owner} has a format_version above {newest}, the newest that this release of nlmebayes reads. "
            "Upgrade nlmebayes."
        )


def is_number(value: Any) -> bool:
    """An array of no dimensions counts, and True does not."""
    if getattr(value, "shape", None) == ():
        return value.dtype.kind in "iuf"
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def is_whole(value: Any) -> bool:
    return is_number(value) and abs(value) < float("inf") and value % 1 == 0


def _refusal(place: str, value: object, remedy: str) -> ModelError:
    return ModelError(f"{f'`{place}`' if place.isidentifier() else place} is {value!r}. {remedy}")
