"""Classic data sets, each with an example model. CREDITS.md gives their sources and licences."""

import io
from importlib import resources
from typing import TYPE_CHECKING

from nlmebayes.datasets.catalogue import CATALOGUE
from nlmebayes.errors import DataError, suggestion

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["describe", "load", "names"]


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(CATALOGUE)


def load(name: str) -> "pd.DataFrame":
    """A new DataFrame of the named data set."""
    import pandas as pd  # here, so that the command line can list and copy examples without the wait

    return pd.read_csv(io.BytesIO(_read(name, "csv")))


def describe(name: str) -> str:
    """What was measured, what each column means, and who published it."""
    entry = CATALOGUE[_known(name)]
    width = max(map(len, entry.columns))
    columns = [f"  {column:<{width}}  {meaning}" for column, meaning in entry.columns.items()]
    return "\n".join([entry.summary, "", *columns, "", f"Source: {entry.source}."])


def example_files(name: str) -> dict[str, bytes]:
    """The contents of a model file and a data file to start from, by file name."""
    return {"model.toml": _read(name, "toml"), "data.csv": _read(name, "csv")}


def _read(name: str, extension: str) -> bytes:
    return (resources.files(__name__) / f"{_known(name)}.{extension}").read_bytes()


def _known(name: str) -> str:
    if name not in names():
        raise DataError(
            f"There is no bundled data set {name!r}.{suggestion(name, CATALOGUE)} Choose from: {', '.join(names())}."
        )
    return name
