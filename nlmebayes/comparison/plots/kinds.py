"""From a plot's name to its figure."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from nlmebayes.comparison.lineup import Lineup
from nlmebayes.comparison.plots import accuracy, estimates, integrand
from nlmebayes.errors import ModelError, listing
from nlmebayes.inference.options import read_choice

# Each raises a ModelError if the comparison lacks what it shows.
KINDS: dict[str, Callable[..., Figure]] = {
    "forest": estimates.forest,
    "densities": estimates.densities,
    "time": accuracy.against_time,
    "nodes": accuracy.against_nodes,
    "groups": accuracy.by_group,
    "integrand": integrand.integrand,
}


def plot(lineup: Lineup, dataset: xr.Dataset, kind: str, options: Mapping[str, Any]) -> Figure:
    draw = KINDS[read_choice("kind", kind, KINDS)]
    known = list(inspect.signature(draw).parameters)[2:]
    if unknown := [name for name in options if name not in known]:
        offered = f"Its option is {listing(known)}." if known else "It has none."
        raise ModelError(f"The {kind} plot has no option {unknown[0]!r}. {offered}")
    return draw(lineup, dataset, **options)
