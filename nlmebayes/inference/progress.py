"""A progress bar for work that refits the model many times."""

import sys
from collections.abc import Sequence
from typing import Any


def progress_bar(items: Sequence[Any], title: str, unit: str, *, shown: bool) -> Any:
    """On standard error, so that results on standard output stay clean."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # or tqdm leaves a thread running

    return Bar(items, desc=title, unit=unit, file=sys.stderr, disable=not shown)
