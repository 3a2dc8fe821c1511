"""Where the nodes lie for a standardised intercept that all states of an autoregression share."""

import math

from ...numerics.jit import inlined, kernel
from .grids import cliff_precision
from .series import Path, Rows, Series, find_mode

_MOST_STEPS = 200
_LAST_STEP = 1e-4  # on Newton's decrement
_LONGEST_STEP = 3.0  # in the linear predictor


@kernel
def place_intercepts(rows: Rows, series: Series, sd: float, path: Path) -> tuple[float, float]:
    """The joint mode's intercept, by Newton's method within a bracket, and the spacing there."""
    low = -math.inf
    high = math.inf
    intercept = 0.0
    for _ in range(_MOST_STEPS):
        if math.isnan(find_mode(rows, shifted(series, sd * intercept), path)):
            break
        slope = sd * path.slope[: len(series.decay)].sum() - intercept
        precision = 1.0 + sd * sd * _information(series, path)
        step = slope / precision
        if step * slope < _LAST_STEP:
            return intercept + step, 1.0 / math.sqrt(precision + sd * sd * _cliff(rows, series))
        if slope > 0:
            low = intercept
        else:
            high = intercept
        intercept += step * min(1.0, _LONGEST_STEP / abs(sd * step))
        if not low < intercept < high:
            intercept = (low + high) / 2
    return math.nan, math.nan


@kernel
def shifted(series: Series, shift: float) -> Series:
    """Only for kernels: it returns arrays, so both sides must count their references."""
    return Series(
        series.bounds, series.constants, series.decay, series.variance, series.loading, shift
    )


@inlined
def _information(series: Series, path: Path) -> float:
    """What the rows say of a common shift, less what the states can absorb."""
    information = cross = 0.0
    for t in range(len(series.decay) - 1, -1, -1):
        cross += series.loading * path.curvature[t]
        shrinkage = 1.0 / (1.0 + series.variance[t] * path.later_precision[t])
        information += path.curvature[t] - cross * cross * series.variance[t] * shrinkage
        cross *= series.decay[t] * shrinkage
    return max(information, 0.0)


@inlined
def _cliff(rows: Rows, series: Series) -> float:
    """That of all rows together, blurred by the part of the states that they have in common."""
    trials = independent_states = 0.0
    for row in range(series.bounds[0], series.bounds[-1]):
        trials += rows.weights[row] * rows.trials[row]
    for decay in series.decay:
        independent_states += (1.0 - decay) / (1.0 + decay)
    blur = series.loading**2 / independent_states
    return 1.0 / (1.0 / cliff_precision(rows.family, trials) + blur)
