"""One legend for all of a figure's panels."""

from collections.abc import Sequence

from matplotlib.artist import Artist
from matplotlib.figure import Figure

from nlmebayes.output.plots.style import plain

INCHES_A_LETTER, INCHES_A_HANDLE = 0.075, 0.7


def add_legend(figure: Figure, entries: Sequence[tuple[Artist, str]]) -> None:
    """Beneath the panels, in as many columns as fit."""
    labels = [plain(label) for _, label in entries]
    column = INCHES_A_HANDLE + INCHES_A_LETTER * max(map(len, labels))
    figure.legend(
        [artist for artist, _ in entries],
        labels,
        loc="outside lower center",
        ncols=max(int(figure.get_figwidth() / column), 1),
        frameon=False,
        fontsize="small",
    )
