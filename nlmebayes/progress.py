"""A progress bar for long work."""

import sys
from collections.abc import Sequence
from typing import Any


def progress_bar(items: Sequence[Any], title: str, unit: str, *, shown: bool, **options: Any) -> Any:
    """On standard error, so that results on standard output stay clean. Iterate over it, or call `update`."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # or tqdm leaves a thread running

    return Bar(items, desc=title, unit=unit, file=sys.stderr, disable=not shown, **options)
