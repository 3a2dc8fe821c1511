"""What the plots share: panels, the estimators' styles, and text that stays text."""

import itertools
import math
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ...estimators.errors import InputError, listing

MOST_PANELS = 36
# Okabe and Ito's colours, which stay apart in every kind of colour vision.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>Ph"
_LINES = ("-", "--", ":", "-.")  # one for each round of the colours
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "linestyle": "--", "zorder": 1}


def plain(label: object) -> str:
    return str(label).replace("$", r"\$")


def style(position: int, **changes: Any) -> dict[str, Any]:
    colour, marker = COLOURS[position % len(COLOURS)], _MARKERS[position % len(_MARKERS)]
    line = _LINES[position // len(COLOURS) % len(_LINES)]
    return {"color": colour, "marker": marker, "markersize": 4, "linestyle": line} | changes


def panels(
    data: xr.Dataset, across: Sequence[Hashable], size: tuple[float, float] = (3.6, 2.9)
) -> tuple[Figure, Iterator[tuple[Axes, xr.Dataset]]]:
    """A panel for each combination of labels, with the last varying dimension along the rows."""
    varying = [dim for dim in across if data.sizes[dim] > 1]
    count = math.prod(data.sizes[dim] for dim in across)
    if not 0 < count <= MOST_PANELS:
        raise InputError(
            f"This plot would have {count:,} panels, and can have 1 to {MOST_PANELS}. Select "
            f"values of {listing(varying or across)} first, as in cube.sel(parameter='x')."
        )
    last = data.sizes[varying[-1]] if varying else 1
    columns = last if len(varying) > 1 and last <= 7 else min(count, 3 + (count > 9))
    rows = -(-count // columns)
    inches = (size[0] * max(columns, 1.5), size[1] * max(rows, 1.25) + 0.5)
    figure = Figure(figsize=inches, layout="constrained")

    def each() -> Iterator[tuple[Axes, xr.Dataset]]:
        places = itertools.product(*(range(data.sizes[dim]) for dim in across))
        for number, place in enumerate(places, start=1):
            part = data.isel(dict(zip(across, place, strict=True)))
            axes = figure.add_subplot(rows, columns, number)
            axes.spines[["top", "right"]].set_visible(False)
            axes.set_title(_title(part, across), fontsize=9, wrap=True)
            yield axes, part

    return figure, each()


def _title(part: xr.Dataset, dims: Sequence[Hashable]) -> str:
    cell = [f"{dim} = {part[dim].item()}" for dim in dims if dim not in ("estimator", "parameter")]
    named = [part[dim].item() for dim in dims if dim in ("estimator", "parameter")]
    lines = [list(map(str, named)), *(cell[at : at + 2] for at in range(0, len(cell), 2))]
    return plain("\n".join(filter(None, map(", ".join, lines))))


def legend(figure: Figure, labels: Iterable[object], **changes: Any) -> None:
    """Of the estimators, in their order."""
    names = [plain(label) for label in labels]
    handles = [Line2D([], [], **style(position, **changes)) for position in range(len(names))]
    columns = max(
        1, min(len(names), int(figure.get_figwidth() / (0.8 + 0.08 * max(map(len, names)))))
    )
    figure.legend(handles, names, loc="outside upper center", ncols=columns, frameon=False)
