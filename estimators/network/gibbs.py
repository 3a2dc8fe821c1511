"""Chan and Kuk's (1997) Gibbs sampler for the latent values, with the effects integrated out."""

import math

import numpy as np

from ..arrays import Floats
from ..families import PROBIT, log_probability
from ..numerics.jit import inlined, kernel
from .cells import Cells

BURN_IN = 20
_LOG_HALF = math.log(0.5)


@kernel
def sample_latent(
    cells: Cells,
    predictor: Floats,
    gains: Floats,
    start: Floats,
    sweeps: int,
    rng: np.random.Generator,
) -> tuple[Floats, Floats, Floats]:
    """Means of the rows' slopes, the regions' t t' less Z' variances Z, and the cells' variances.

    Here t = Z'(latent - predictor), which ``gains`` (cell, effect) turn into an expected effect.
    Draws invert the distribution function, so that with the same random numbers the results are
    smooth in the parameters.

    A sweep's t is the sum of the draws' conditional means and of their surprises. The surprises are
    a martingale, so their square gives way to their variances, and their product with anything
    known before the sweep is left out. That cuts the noise where effects are small.
    """
    regions, effects = len(cells.region_edges) - 1, gains.shape[1]
    residual, slope, products = (
        start.copy(),
        np.zeros(len(start)),
        np.zeros((regions, effects, effects)),
    )
    total, surprise, known = np.empty((3, effects))
    variances = np.zeros(len(gains))
    for region in range(regions):
        own = range(cells.region_edges[region], cells.region_edges[region + 1])
        total[:] = 0.0
        for cell in own:
            summed = residual[cells.row_edges[cell] : cells.row_edges[cell + 1]].sum()
            for a in range(effects):
                total[a] += cells.loadings[cell, a] * summed
        surprise[:] = 0.0
        for sweep in range(BURN_IN + sweeps):
            weight = 0.0 if sweep < BURN_IN else 1.0 / sweeps
            for a in range(effects):
                known[a], surprise[a] = total[a] - surprise[a], 0.0
            for cell in own:
                effect, leverage = 0.0, 0.0
                for a in range(effects):
                    effect += gains[cell, a] * total[a]
                    leverage += gains[cell, a] * cells.loadings[cell, a]
                moved, unforeseen, variance = _draw_cell(
                    cells, cell, predictor, residual, slope, effect, leverage, weight, rng
                )
                variances[cell] += weight * variance
                for a in range(effects):
                    total[a] += cells.loadings[cell, a] * moved
                    surprise[a] += cells.loadings[cell, a] * unforeseen
            for a in range(effects):
                for b in range(effects):
                    chance = (surprise[a] + known[a]) * (surprise[b] + known[b]) - known[a] * known[
                        b
                    ]
                    products[region, a, b] += weight * (total[a] * total[b] - chance)
    return slope, products, variances


@inlined
def _draw_cell(
    cells: Cells,
    cell: int,
    predictor: Floats,
    residual: Floats,
    slope: Floats,
    effect: float,
    leverage: float,
    weight: float,
    rng: np.random.Generator,
) -> tuple[float, float, float]:
    """Redraw its rows. Returns the sums of their changes, surprises and conditional variances."""
    spread, moved, surprise, variance = 1.0 / math.sqrt(1.0 - leverage), 0.0, 0.0, 0.0
    for row in range(cells.row_edges[cell], cells.row_edges[cell + 1]):
        centre, outcome = (
            (effect + leverage * (moved - residual[row])) * spread**2,
            cells.outcome[row],
        )
        log_mass, steep, curved = log_probability(
            PROBIT, outcome, (predictor[row] + centre) / spread
        )
        quantile = normal_quantile(log_mass + math.log(rng.random() + 2.0**-54))
        standard = -quantile if outcome else quantile
        slope[row] += weight * steep / spread
        moved += centre + spread * standard - residual[row]
        residual[row] = centre + spread * standard
        surprise += spread * (standard - steep)
        variance += spread**2 * (1.0 - curved)
    return moved, surprise, variance


@kernel
def normal_quantile(log_p: float) -> float:
    """To about 1e-8: Abramowitz and Stegun's 26.2.22, then a step of Halley's method."""
    upper = log_p > _LOG_HALF
    log_tail = math.log(-math.expm1(min(log_p, -1e-300))) if upper else log_p
    t = math.sqrt(-2.0 * log_tail)
    z = (2.30753 + 0.27061 * t) / (1.0 + t * (0.99229 + 0.04481 * t)) - t
    value, slope, curvature = log_probability(PROBIT, 1.0, z)
    step = (log_tail - value) / slope
    z += step / (1.0 - 0.5 * step * curvature / slope)
    return -z if upper else z
