"""Carrying a density from one grid to another through a normal transition."""

import math

import numpy as np

from ...arrays import Floats
from ...numerics.elementary import bounded_exp
from ...numerics.jit import inlined, routine
from ...numerics.lanes import LANES, Lanes, splat
from ...numerics.memory import load, store, unsigned

MARGIN = LANES
"""How many neighbours on either side a node is sharpened with."""
_LANE_OFFSETS = np.arange(LANES, dtype=np.float64) - (LANES - 1) / 2


def _sharpening_table() -> Floats:
    """The weights of exp(-v D^2 / 2) on a grid of unit spacing: (power of v, distance).

    With x for minus the second difference, -D^2 is the series of (2 arcsin(sqrt(x) / 2))^2. Cutting
    the whole at a power of x leaves a stencil that is exact for polynomials of twice that degree,
    and that never sharpens too much, so repeating it is stable.
    """
    orders = range(MARGIN + 1)
    half_square = [1 / (n * n * math.comb(2 * n, n)) if n else 0.0 for n in orders]
    differences = np.array([[(-1) ** j * math.comb(2 * n, n + j) for j in orders] for n in orders])
    terms = [np.eye(MARGIN + 1)[0]]
    for power in orders[1:]:
        terms.append(np.convolve(terms[-1], half_square)[: MARGIN + 1] / power)
    return np.asarray(np.array(terms) @ differences)


_SHARPENING = _sharpening_table()


@inlined
def lane_positions(centre: float, spacing: float) -> Lanes:
    return centre + spacing * load(_LANE_OFFSETS, 0)


@inlined
def blur(
    values: Floats, first: float, step: float, centre: float, spacing: float, band: float
) -> tuple[Lanes, Lanes, Lanes]:
    """The sums of ``values`` times exp(-z^2 / 2) times 1, z and z^2, at eight points.

    The values lie ``step`` apart from ``first`` on, the points ``spacing`` apart about ``centre``,
    and z is a point less a value's place. Values further than ``band`` from every point are left
    out. Successive ratios of the bell curve are geometric, which spares an exp for each pair.
    """
    reach = band + (LANES - 1) / 2 * abs(spacing)
    density = 1.0 / max(step, 1e-100)
    start = math.ceil(min(max((centre - reach - first) * density, 0.0), len(values)))
    stop = math.ceil(min(max((centre + reach - first) * density, 0.0), len(values)))
    total = linear = square = splat(0.0)
    if start < stop:
        z = lane_positions(centre - first - start * step, spacing)
        bell = bounded_exp(-0.5 * z * z)
        ratio = bounded_exp(step * (z - 0.5 * step))
        shrinkage = bounded_exp(splat(-step * step))
        for j in range(unsigned(start), stop):
            term = bell * values[j]
            total += term
            linear += term * z
            square += term * z * z
            bell *= ratio
            ratio *= shrinkage
            z -= step
    return total, linear, square


@routine
def sharpen(values: Floats, variance: float, padded: Floats, out: Floats) -> None:
    """Undo a blur of ``variance``, in squared spacings. ``out`` may be ``values`` itself."""
    count = len(values)
    if variance == 0.0:
        for j in range(0, count, LANES):
            store(out, j, load(values, j))
        return
    weights = splat(0.0)
    own = 0.0
    for power in range(MARGIN, -1, -1):
        weights = weights * variance + load(_SHARPENING, (power, 1))
        own = own * variance + _SHARPENING[power, 0]
    stencil = count + 2 * MARGIN
    store(padded, stencil, weights)
    store(padded, 0, splat(0.0))
    store(padded, MARGIN + count, splat(0.0))
    for j in range(0, count, LANES):
        store(padded, MARGIN + j, load(values, j))
    for j in range(MARGIN, MARGIN + count, LANES):
        total = own * load(padded, j)
        for k in range(MARGIN):
            total += padded[stencil + k] * (load(padded, j - k - 1) + load(padded, j + k + 1))
        store(out, j - MARGIN, total)
