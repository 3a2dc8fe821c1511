"""One row's log-density at ``LANES`` values of its linear predictor."""

from ..arrays import Floats
from ..families import LOGIT, POISSON, density_terms
from ..numerics.elementary import exp, log1p_unit
from ..numerics.jit import kernel
from ..numerics.lanes import LANES, Lanes, absolute, if_greater, load, store


@kernel
def logit_terms(outcome: float, trials: float, eta: Lanes) -> tuple[Lanes, Lanes]:
    """The log-density and its slope. Nothing cancels in either tail."""
    size = absolute(eta)
    ratio = exp(0.0 - size)
    lesser = ratio / (1.0 + ratio)
    unlikely = if_greater(eta, 0.0, trials - outcome, outcome)  # how many went against the odds
    surprise = unlikely - trials * lesser
    value = 0.0 - unlikely * size - trials * log1p_unit(ratio)
    return value, if_greater(eta, 0.0, 0.0 - surprise, surprise)


@kernel
def densities(family: int, outcome: Floats, trials: Floats, values: Floats, slopes: Floats) -> None:
    """Turn ``values`` (row, lane) from predictors into log-densities, and fill ``slopes``."""
    if family == LOGIT:
        for row in range(len(outcome)):
            value, slope = logit_terms(outcome[row], trials[row], load(values, row))
            store(values, row, value)
            store(slopes, row, slope)
    elif family == POISSON:
        for row in range(len(outcome)):
            eta = load(values, row)
            mean = exp(eta)
            store(values, row, outcome[row] * eta - mean)
            store(slopes, row, outcome[row] - mean)
    else:
        for row in range(len(outcome)):
            for lane in range(LANES):
                values[row, lane], slopes[row, lane], _ = density_terms(
                    family, outcome[row], trials[row], values[row, lane]
                )
