"""What a user's mistakes raise, and the phrases that such messages share."""

import difflib
from collections.abc import Iterable


class ModelError(ValueError):
    """A model, method or option that cannot be understood or fitted as written."""


class DataError(ValueError):
    """Data that cannot be read, or that cannot support the model."""


def listing(items: Iterable[object], most: int = 12) -> str:
    """The first few items, separated by commas, with a count of the rest."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or nothing if none is near."""
    by_lower_case = {str(each).lower(): str(each) for each in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    return f" Did you mean {by_lower_case[nearest[0]]!r}?" if nearest else ""
