"""Chan and Kuk's (1997) Gibbs sampler for the latent values, with the effects integrated out."""

import math

import numpy as np

from ..arrays import Floats
from ..families import PROBIT, log_probability
from ..numerics.jit import kernel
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
) -> tuple[Floats, Floats]:
    """Each row's mean slope, and each region's mean of t t', for t = Z'(latent - predictor).

    ``gains`` (cell, effect) turn t into a cell's expected effect. Draws invert the distribution
    function, so that with the same random numbers the results are smooth in the parameters.
    """
    regions, effects = len(cells.region_edges) - 1, gains.shape[1]
    residual, slope = start.copy(), np.zeros(len(start))
    products, total = np.zeros((regions, effects, effects)), np.empty(effects)
    for region in range(regions):
        own = range(cells.region_edges[region], cells.region_edges[region + 1])
        total[:] = 0.0
        for cell in own:
            summed = residual[cells.row_edges[cell] : cells.row_edges[cell + 1]].sum()
            for a in range(effects):
                total[a] += cells.loadings[cell, a] * summed
        for sweep in range(BURN_IN + sweeps):
            weight = 0.0 if sweep < BURN_IN else 1.0 / sweeps
            for cell in own:
                effect, leverage, moved = 0.0, 0.0, 0.0
                for a in range(effects):
                    effect += gains[cell, a] * total[a]
                    leverage += gains[cell, a] * cells.loadings[cell, a]
                spread = 1.0 / math.sqrt(1.0 - leverage)
                for row in range(cells.row_edges[cell], cells.row_edges[cell + 1]):
                    centre = (effect + leverage * (moved - residual[row])) * spread * spread
                    outcome, bound = cells.outcome[row], (predictor[row] + centre) / spread
                    log_mass, steep, _ = log_probability(PROBIT, outcome, bound)
                    slope[row] += weight * steep / spread
                    noise = normal_quantile(log_mass + math.log(rng.random() + 2.0**-54))
                    drawn = centre + spread * (-noise if outcome else noise)
                    moved += drawn - residual[row]
                    residual[row] = drawn
                for a in range(effects):
                    total[a] += cells.loadings[cell, a] * moved
            for a in range(effects):
                for b in range(effects):
                    products[region, a, b] += weight * total[a] * total[b]
    return slope, products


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
