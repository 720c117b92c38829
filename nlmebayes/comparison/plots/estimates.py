"""The estimates of every method, one panel a parameter."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nlmebayes.accuracy.deviation import CLOSE_SHIFT
from nlmebayes.comparison.dataset import has_reference
from nlmebayes.comparison.lineup import Lineup
from nlmebayes.errors import ModelError
from nlmebayes.output.plots.style import GREY, add_legend, new_figure, plain, series_style
from nlmebayes.parameters.parameter import Range

Names = str | Sequence[str] | None
DASHES = ("-", "--", "-.", ":")  # so that curves which coincide can all be seen


def forest(lineup: Lineup, dataset: xr.Dataset, parameters: Names = None) -> Figure:
    places, rows = _places(lineup, parameters), np.arange(len(lineup.labels))
    figure, panels = new_figure(
        len(places), columns=_columns(places), panel_size=(2.9, 0.85 + 0.22 * len(rows)), sharey=True
    )
    for axes, place in zip(panels, places, strict=True):
        own = dataset.isel(parameter=place)
        for row in range(len(rows)):
            style = series_style(row)
            axes.plot([own["lower"][row], own["upper"][row]], [row, row], color=style["color"])
            axes.plot(own["estimate"][row], row, markersize=5, **style)
        if has_reference(dataset):
            middle, reach = float(own["reference_estimate"]), CLOSE_SHIFT * float(own["reference_std_error"])
            axes.axvline(middle, color=GREY, linewidth=0.7, zorder=0)
            if reach > 0:
                axes.axvspan(middle - reach, middle + reach, color=GREY, alpha=0.2, linewidth=0, zorder=0)
        _title(axes, own["parameter"].item())
        axes.xaxis.set_major_locator(MaxNLocator(4))
    panels[0].set_yticks(rows, [plain(label, 36) + _mark(lineup, label) for label in lineup.labels])
    panels[0].set_ylim(len(rows) - 0.4, -0.6)
    grey = f"\nGrey: the reference ± {CLOSE_SHIFT:g} standard errors" if has_reference(dataset) else ""
    figure.supxlabel(f"Estimates and 95% intervals{grey}", fontsize="small")
    return figure


def densities(lineup: Lineup, dataset: xr.Dataset, parameters: Names = None) -> Figure:
    """A normal approximation is on the scale of the Wald interval, and so skewed for a standard deviation."""
    if not lineup.fits:
        raise ModelError("There are no densities to plot, as every method failed.")
    places = _places(lineup, parameters)
    figure, panels = new_figure(len(places), columns=_columns(places), panel_size=(2.9, 2.0))
    entries: dict[str, Artist] = {}
    for axes, place in zip(panels, places, strict=True):
        parameter = lineup.bound.parameters.items[place]
        grid = _grid(dataset.isel(parameter=place), parameter.range)
        for label, fit in lineup.fits.items():
            number, estimate = lineup.labels.index(label), fit.estimate
            colour, dashes = series_style(number)["color"], DASHES[number % len(DASHES)]
            if estimate.posterior is not None:
                draws = estimate.posterior.values[..., place]
                counts, edges = np.histogram(draws, grid[::5])
                heights = counts / np.diff(edges) / draws.size
                entries[label] = axes.stairs(heights, edges, fill=True, color=colour, alpha=0.35)
            elif estimate.std_errors[place] > 0:
                heights = _normal(grid, estimate.values[place], estimate.std_errors[place], parameter.range)
                (entries[label],) = axes.plot(grid, heights, color=colour, linestyle=dashes)
            else:
                line = axes.axvline(estimate.values[place], color=colour, linestyle=dashes)
                entries.setdefault(label, line)
        _title(axes, parameter.name)
        axes.set(yticks=[], ylim=(0, None))
        axes.spines["left"].set_visible(False)
        axes.xaxis.set_major_locator(MaxNLocator(4))
    add_legend(figure, [(artist, label + _mark(lineup, label)) for label, artist in entries.items()])
    return figure


def _places(lineup: Lineup, names: Names) -> list[int]:
    free = lineup.bound.parameters.free
    return free if names is None and free else lineup.pilot.parameters.places_of(names)


def _columns(places: list[int]) -> int:
    return 2 if len(places) == 4 else 3 if len(places) <= 12 else 4


def _title(axes: Axes, name: str) -> None:
    """An empty first line keeps it apart from the panel above."""
    axes.set_title(f"\n{plain(name, 34)}", fontsize="medium", linespacing=0.7)


def _mark(lineup: Lineup, label: str) -> str:
    if label in lineup.failures:
        return " (failed)"
    return "" if lineup.fits[label].estimate.converged else " (not converged)"


def _grid(own: xr.Dataset, limits: Range) -> np.ndarray:
    """A little wider than the intervals, but not stretched by one that is all but endless."""
    estimates, errors = own["estimate"].values, own["std_error"].values
    low = np.nanmin(np.fmin(estimates, np.fmax(own["lower"].values, estimates - 4 * errors)))
    high = np.nanmax(np.fmax(estimates, np.fmin(own["upper"].values, estimates + 4 * errors)))
    margin = 0.3 * (high - low) or 1
    return np.linspace(max(low - margin, limits.low), min(high + margin, limits.high), 201)


def _normal(grid: np.ndarray, value: float, error: float, limits: Range) -> np.ndarray:
    with np.errstate(all="ignore"):
        spread = error / limits.slope(value)
        z = (limits.unconstrain(grid) - limits.unconstrain(value)) / spread
        return np.exp(-(z**2) / 2) / (np.sqrt(2 * np.pi) * spread * limits.slope(grid))
