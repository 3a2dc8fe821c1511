"""A picture of a network."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from scipy.cluster.hierarchy import leaves_list, linkage

from ..arrays import Floats

_POSITIVE, _NEGATIVE = "#0072B2", "#D55E00"  # apart in every kind of colour vision
_MOST_UPRIGHT = 16  # labels; more point outwards


def draw_network(labels: tuple[str, ...], partial: Floats) -> Figure:
    """Strongly linked effects sit next to each other, and their links bend towards the centre."""
    count, pairs = len(labels), np.triu_indices(len(labels), 1)
    order = leaves_list(linkage(1 - np.abs(partial[pairs]), "average", optimal_ordering=True))
    angles = np.pi / 2 - 2 * np.pi * np.argsort(order) / count
    places = np.column_stack([np.cos(angles), np.sin(angles)])
    size = min(6 + count / 25, 14)
    figure = Figure(figsize=(size, size), layout="constrained")
    axes, strongest = figure.add_subplot(aspect=1), np.abs(partial[pairs]).max()
    for a, b in zip(*pairs, strict=True):
        if value := partial[a, b]:
            bend = (places[a] + places[b]) / 4
            curve = Path([places[a], bend, places[b]], [Path.MOVETO, Path.CURVE3, Path.CURVE3])
            colour, width = _POSITIVE if value > 0 else _NEGATIVE, 0.4 + 4 * abs(value) / strongest
            axes.add_patch(PathPatch(curve, fill=False, color=colour, linewidth=width, alpha=0.75))
    axes.scatter(places[:, 0], places[:, 1], s=min(90, 3000 / count), color="0.2", zorder=3)
    for label, place, angle in zip(labels, 1.06 * places, np.degrees(angles), strict=True):
        left, radial = place[0] < -1e-9, count > _MOST_UPRIGHT
        side = "right" if left else "left"
        axes.text(
            place[0],
            place[1],
            label,
            rotation=(angle + 180 * left) * radial,
            rotation_mode="anchor",
            ha=side if radial or abs(place[0]) > 0.1 else "center",
            va="center",
            fontsize=10 if count <= 40 else 7,
            parse_math=False,
        )
    axes.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15))
    axes.set_axis_off()
    figure.legend(
        [Line2D([], [], color=colour, linewidth=3) for colour in (_POSITIVE, _NEGATIVE)],
        ["positive", "negative"],
        title=f"Partial correlation, up to {strongest:.2g} in size" if strongest else "No links",
        loc="outside lower center",
        ncols=2,
        frameon=False,
    )
    return figure
