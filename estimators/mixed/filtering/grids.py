"""How far apart the nodes of each state lie.

On an evenly spaced grid the trapezoidal rule is off by about exp(-2 pi^2 (sd / spacing)^2) for a
normal integrand. The integrand here is a state's filtered density times the transition to the next
state, so their precisions add up. Two devices bound the cost where their widths differ greatly:

- A narrow transition, as when phi nears one, is widened until the grid resolves it. The density is
  first sharpened by as much variance as that adds.
- A wide transition between two fine grids is made in two halves, by way of a coarse relay.
"""

import math
from typing import NamedTuple

from ...arrays import Floats, Ints
from ...families import CLOGLOG, LOGIT, PROBIT
from ...numerics.jit import inlined, routine
from ...numerics.lanes import LANES
from .series import Path, Rows, Series
from .transitions import MARGIN

RELAY = -1
_SPACING = 0.9  # in standard deviations of the integrand
_SHARPENED_SPACING = 0.3  # in those of the state, where its density is sharpened
_WIDEST_SPACING = 1.5  # in those of the transition that leads to it, lest a recurrence underflow
_REACH = 30.0  # in those of the normal approximation, whose tails may be far too thin
_MOST_STRETCH = 4.0
_STEEPEST = 128.0**2  # the most precision of a cliff, over that of the state
_RELAYED = 5.0**2  # the same ratio, for both the state and its transition, at which a relay pays
_GUMBEL = 4.0  # the precision of a normal density that needs the spacing that exp(-e^x) does


class Grids(NamedTuple):
    """A stage is a state or a relay. Its nodes lie at odd multiples of half its spacing."""

    state: Ints  # (stage,)
    most_nodes: Ints  # on either side of the mode, with a margin
    spacing: Floats
    decay: Floats  # of the transition that leads to it
    width: Floats  # the standard deviation of that transition, as widened
    sharpening: Floats  # the variance that its density loses before the next transition


@routine
def place_grids(rows: Rows, series: Series, path: Path, fineness: float, grids: Grids) -> int:
    """Returns the number of stages."""
    states = len(series.decay)
    resolution = _SPACING / fineness
    stage = 0
    grids.decay[0] = 0.0
    grids.width[0] = math.sqrt(series.variance[0])
    predicted = series.variance[0]
    trials = 0.0
    for t in range(states):
        for row in range(series.bounds[t], series.bounds[t + 1]):
            trials += rows.weights[row] * rows.trials[row]
        filtered = 1.0 / predicted + series.loading**2 * path.curvature[t]
        cliff = series.loading**2 * cliff_precision(rows.family, trials)
        cliff = min(cliff, _STEEPEST / path.variance[t])
        decay = series.decay[t + 1] if t + 1 < states else 0.0
        variance = series.variance[t + 1] if t + 1 < states else 1.0
        relayed = t + 1 < states and cliff * min(variance, path.variance[t]) > _RELAYED
        leaving = variance / 2 if relayed else variance

        plain = resolution / math.sqrt(decay * decay / leaving + filtered + cliff)
        sharpened = _SHARPENED_SPACING / fineness / math.sqrt(1.0 / path.variance[t] + cliff)
        spacing = min(max(plain, sharpened), _WIDEST_SPACING * grids.width[stage])
        sharpening = 0.0
        if spacing > plain:
            resolved = 1.0 / ((resolution / spacing) ** 2 - filtered - cliff)
            sharpening = max(resolved - leaving / (decay * decay), 0.0)
        # A mode at the foot of a steep cliff says even less of the level side.
        stretch = min(math.sqrt(math.sqrt(1.0 + cliff * path.variance[t])), _MOST_STRETCH)
        reach = _REACH * fineness * stretch * math.sqrt(path.variance[t])
        if not reach / spacing < math.inf:
            return 0
        _set_stage(grids, stage, t, spacing, reach, sharpening)
        stage += 1
        grids.decay[stage] = decay
        grids.width[stage] = math.sqrt(leaving + decay * decay * sharpening)
        if relayed:
            width = math.sqrt(leaving)
            reach = abs(decay) * reach + _REACH * width
            _set_stage(grids, stage, RELAY, resolution * width / math.sqrt(2.0), reach, 0.0)
            stage += 1
            grids.decay[stage] = 1.0
            grids.width[stage] = width

        predicted = decay * decay / filtered + variance
        # Earlier rows steepen a cliff only while the state has hardly moved.
        trials *= abs(decay) / (1.0 + series.loading**2 * variance)
    return stage


@inlined
def _set_stage(
    grids: Grids, stage: int, state: int, spacing: float, reach: float, sharpening: float
) -> None:
    grids.state[stage] = state
    grids.most_nodes[stage] = LANES * math.ceil(reach / spacing / LANES) + MARGIN
    grids.spacing[stage] = spacing
    grids.sharpening[stage] = sharpening


@inlined
def cliff_precision(family: int, trials: float) -> float:
    """Rows without an event have a likelihood that is level and then falls off a cliff.

    The curvature at the mode does not show it. This is the precision of a normal density that
    needs the same spacing, in the linear predictor. More trials make the cliff steeper.
    """
    if family > CLOGLOG:
        return _GUMBEL
    size = math.log(max(trials, 1.0))
    if family == LOGIT:
        return min(1.0 + 0.5 * size, _GUMBEL)
    if family == PROBIT:
        return 1.0 + size * (2.0 + 0.35 * size)
    return _GUMBEL * max(1.0, size) ** 2
