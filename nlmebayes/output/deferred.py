"""Variables that are computed when they are first read, like those of a file that xarray has opened."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing


def deferred(
    sizes: Mapping[str, int], compute: Callable[[], np.ndarray], dtype: type = float, **attrs: str
) -> xr.Variable:
    lazy: Any = indexing.LazilyIndexedArray(_Deferred(tuple(sizes.values()), dtype, compute))
    return xr.Variable(tuple(sizes), indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy)), attrs)


class _Deferred(xr.backends.BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: Any, compute: Callable[[], np.ndarray]) -> None:
        self.shape, self.dtype, self._compute = shape, np.dtype(dtype), compute

    @cached_property
    def _values(self) -> np.ndarray:
        return np.asarray(self._compute(), dtype=self.dtype).reshape(self.shape)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, lambda basic: np.array(self._values[basic])
        )

    # ArviZ copies its arguments freely. Neither a copy nor a pickle should take the whole model along.
    def __deepcopy__(self, memo: Any) -> "_Deferred":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return _Deferred, (self.shape, self.dtype, partial(np.asarray, self._values))
