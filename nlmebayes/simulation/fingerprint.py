"""A digest of a user's function that is the same in every process, and changes when the function does."""

import functools
import hashlib
import types
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np


def fingerprint(function: Any) -> str:
    """Of its code, and of the values and the functions of its own module that the code reads."""
    home = getattr(getattr(function, "func", function), "__module__", None)
    return hashlib.sha256("\0".join(_parts(function, home, [])).encode(errors="replace")).hexdigest()[:16]


def _parts(value: Any, home: str | None, seen: list[Any]) -> Iterator[str]:
    if value is None or isinstance(value, bool | int | float | complex | str | bytes):
        yield repr(value)
    elif isinstance(value, set | frozenset):
        yield from sorted("".join(_parts(each, home, seen)) for each in value)
    elif isinstance(value, types.ModuleType | type):
        yield value.__name__
    elif hasattr(value, "__array__") and (array := np.asarray(value)).dtype.kind in "biufc":
        yield f"{array.shape}{hashlib.sha256(array.tobytes()).hexdigest()}"
    elif isinstance(value, tuple) or not any(value is other for other in seen):
        seen.append(value)
        for inner in _contents(value, home):
            yield from _parts(inner, home, seen)


def _contents(value: Any, home: str | None) -> list[Any]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.FunctionType) and value.__globals__.get("__name__") == home:
        read = [value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__]
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, read, enclosed]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if hasattr(value, "__qualname__"):
        return [value.__qualname__]
    state = {name: each for name, each in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
    return [type(value), vars(type(value)).get("__call__"), state]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)
