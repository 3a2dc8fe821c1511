"""Expectation propagation's update of each cell's site by itself (Minka, 2001).

Taking a cell's site out of the normal approximation leaves its predictor a cavity distribution.
The new site is the one that gives the approximation the mean and variance of the cavity times the
cell's true likelihood.
"""

from ...arrays import Floats
from ...numerics.elementary import log
from ...numerics.jit import routine
from ...numerics.lanes import LANES, larger
from ...numerics.memory import load_first, store_first
from ..mode import Integrand
from .normal import MEAN, PRECISION, SHIFT, VARIANCE
from .tilted import tilt


@routine
def update_cells(
    f: Integrand,
    sites: Floats,
    moments: Floats,
    updated: Floats,
    log_scale: Floats,
    span: tuple[int, int],
) -> None:
    """For a range of batches of ``LANES`` cells.

    ``log_scale`` is the log of a site at the mean, once it is scaled to its likelihood's integral.
    """
    for cell in range(span[0] * LANES, span[1] * LANES, LANES):
        count = len(f.outcome) - cell
        mean = load_first(moments, (MEAN, cell), count)
        variance = larger(0.0, load_first(moments, (VARIANCE, cell), count))
        precision = load_first(sites, (PRECISION, cell), count)
        slope = load_first(sites, (SHIFT, cell), count) - precision * mean
        shrinkage = 1.0 - precision * variance
        cavity_variance = variance / shrinkage
        cavity_mean = mean - cavity_variance * slope

        outcome = load_first(f.outcome, cell, count)
        weight = load_first(f.weights, cell, count)
        tilted = tilt(f.family, outcome, weight, cavity_mean, cavity_variance, slope)
        tilted_mean = cavity_mean + cavity_variance * tilted.slope
        precision = tilted.curvature / tilted.shrinkage
        store_first(updated, (PRECISION, cell), count, precision)
        store_first(updated, (SHIFT, cell), count, tilted.slope + precision * tilted_mean)
        log_site = 0.5 * (cavity_variance * slope * slope - log(shrinkage))
        store_first(log_scale, cell, count, tilted.log_integral + log_site)
