"""One function on every batch."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

from nlmebayes.compute.programs import compiled
from nlmebayes.compute.threads import in_parallel


class Batched:
    """Finds each batch's program on the first call. Later calls must have arguments of the same shapes."""

    def __init__(self, function: Callable[..., Any], **options: Hashable) -> None:
        self._function, self._options = function, options
        self._programs: dict[int, Callable[..., Any]] = {}

    def __call__(self, arguments: Sequence[tuple[Any, ...]], fetch: Callable[[Any], Any]) -> list[Any]:
        """`fetch` brings what is needed of a result to NumPy. It waits, and so runs in the batch's thread."""

        def run(place: int) -> Any:
            if place not in self._programs:
                self._programs[place] = compiled(self._function, *arguments[place], **self._options)
            return fetch(self._programs[place](*arguments[place]))

        return in_parallel(run, range(len(arguments)))
