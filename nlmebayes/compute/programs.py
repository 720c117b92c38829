"""Compiled programs, shared between fits. Data are arguments, so a program depends only on their shapes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import jax

from nlmebayes.binding.user_code import UserCode
from nlmebayes.compute import disk

MOST_PROGRAMS = 128
# All that changes how a function is traced, and that a caller may have set.
SETTINGS = (
    "jax_default_matmul_precision",
    "jax_default_prng_impl",
    "jax_threefry_partitionable",
)
COMPILER_OPTIONS: dict[str, Any] = {}

_programs: OrderedDict[Hashable, Any] = OrderedDict()
_lock = threading.Lock()
_compiling: dict[Hashable, threading.Lock] = {}


def compiled(function: Callable[..., Any], *arguments: Any, **options: Hashable) -> Callable[..., Any]:
    """The function with these options, for arguments like these. Call both within `jax.enable_x64(True)`."""
    leaves, tree = jax.tree.flatten((arguments, {}))
    shapes = tuple((leaf.shape, leaf.dtype.name) for leaf in leaves)
    settings = tuple(getattr(jax.config, name) for name in SETTINGS)
    key = (function, tuple(sorted(options.items())), tree, shapes, settings)
    with _lock:
        if (program := _programs.get(key)) is not None:
            _programs.move_to_end(key)
            return program
        turn = _compiling.setdefault(key, threading.Lock())
    with turn:
        program = _programs.get(key) or _obtain(partial(function, **options), arguments, tree, _describe(key))
        with _lock:
            _programs[key] = program
            _compiling.pop(key, None)
            while len(_programs) > MOST_PROGRAMS:
                _programs.popitem(last=False)
    return program


def _obtain(function: Callable[..., Any], arguments: tuple[Any, ...], tree: Any, description: str) -> Any:
    is_ours = UserCode.__name__ not in description  # a user's function may call back into this process
    if is_ours and (program := disk.load(description, tree)) is not None:
        return program
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), jax.disable_jit(False):
        lowered = jax.jit(function).lower(*arguments)
    try:
        program = lowered.compile(compiler_options=COMPILER_OPTIONS)
    except jax.errors.JaxRuntimeError:
        program = lowered.compile()  # this version of the compiler does not know an option
    if is_ours:
        disk.store(description, program)
    return program


def _describe(part: Any) -> str:
    """The same text in every process."""
    if isinstance(part, tuple):
        return f"({', '.join(map(_describe, part))})"
    if hasattr(part, "__qualname__"):
        return f"{part.__module__}.{part.__qualname__}"
    return repr(part)
