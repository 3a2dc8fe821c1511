"""The rows of eight groups side by side, and their log-integrand at one value of the effects."""

from typing import NamedTuple

from ..arrays import Floats, Ints
from ..densities import CURVATURE, ORIGIN, SLOPE, THIRD, VALUE, fill_terms
from ..numerics.elementary import bounded_exp, exp, log
from ..numerics.jit import inlined
from ..numerics.lanes import LANES, Lanes, absolute, all_greater, if_greater, larger, smaller, splat
from ..numerics.memory import accumulate, load, scratch, store

# So many factors of 1 + odds cannot overflow while no predictor is beyond the reach.
_FACTORS, _REACH = 16, 44.0
_STEEPEST = 1e300  # a point of no weight may have an infinite slope


class Groups(NamedTuple):
    """Packed as in ``Blocks``, with a weight of zero in the padding."""

    family: int
    by_odds: bool  # whether this is a logit with one outcome to a row, and no weights
    level: bool  # whether the only effect is the same in all of a group's rows
    periods: Ints  # (block,)
    first_row: Ints
    outcome: Floats  # (row * lane,)
    trials: Floats  # the same, or empty
    weights: Floats  # (row, lane)
    offset: Floats  # the same, or empty
    regressors: Floats  # (row, column, lane)
    design: Floats


class Block(NamedTuple):
    """One block at one set of parameters. The last axis is the lane."""

    predictor: Floats  # (period,)
    loading: Floats  # (effect, period)
    odds: Floats  # (period,): against what was seen, without a `level` effect
    reach: Floats  # (1 + effect,): the largest predictor and loadings in size
    slope: Floats  # (period,): weighted derivatives of the log-density at the mode
    curvature: Floats
    third: Floats
    terms: Floats  # (term, period * lane)

    @staticmethod
    def in_scratch(periods: int, effects: int) -> "Block":
        row = (periods,)
        *arrays, terms = scratch(
            row, (effects, *row), row, (1 + effects,), row, row, row, (4, *row)
        )
        return Block._make((*arrays, terms.reshape(4, -1)))


@inlined
def load_block(
    groups: Groups, number: int, coefficients: Floats, root: Floats, block: Block
) -> None:
    first, periods, reach = groups.first_row[number], groups.periods[number], splat(0.0)
    for t in range(periods):
        eta = load(groups.offset, first + t) if len(groups.offset) else splat(0.0)
        for j in range(len(coefficients)):
            eta += coefficients[j] * load(groups.regressors, (first + t, j))
        store(block.predictor, t, eta)
        reach = larger(reach, absolute(eta))
    store(block.reach, 0, reach)
    for a in range(root.shape[1]):
        for t in range(periods):
            store(block.loading, (a, t), splat(0.0))
        for column in range(len(root)):
            for t in range(periods):
                loading = root[column, a] * load(groups.design, (first + t, column))
                accumulate(block.loading, (a, t), loading)
        reach = splat(0.0)
        for t in range(periods):
            reach = larger(reach, absolute(load(block.loading, (a, t))))
        store(block.reach, 1 + a, reach)
    for t in range(periods if groups.by_odds and groups.level else 0):
        eta, y = load(block.predictor, t), load(groups.outcome, (first + t) * LANES)
        store(block.odds, t, exp(if_greater(y, 0.0, -eta, eta)) * load(groups.weights, first + t))


@inlined
def log_integrand(
    groups: Groups, number: int, block: Block, u: Floats, slopes: Floats, at_mode: bool
) -> Lanes:
    """Fills ``slopes``, and if ``at_mode`` the block's higher derivatives."""
    first, periods, total = groups.first_row[number], groups.periods[number], splat(0.0)
    reach = load(block.reach, 0)
    for a in range(len(u)):
        total -= 0.5 * load(u, a) * load(u, a)
        reach += absolute(load(u, a)) * load(block.reach, 1 + a)
    if groups.by_odds and all_greater(_REACH, reach):
        return total + _by_odds(groups, number, block, u, slopes, at_mode)
    for t in range(periods):
        store(block.terms, (VALUE, t * LANES), _predictor(block, u, t))
    outcome = groups.outcome[first * LANES : (first + periods) * LANES]
    fill_terms(groups.family, outcome, groups.trials[first * LANES :], block.terms, ORIGIN)
    for t in range(periods):
        weight, at = load(groups.weights, first + t), t * LANES
        total += weight * load(block.terms, (VALUE, at))
        slope = weight * load(block.terms, (SLOPE, at))
        store(slopes, t, smaller(_STEEPEST, larger(-_STEEPEST, slope)))
        if at_mode:
            store(block.curvature, t, weight * load(block.terms, (CURVATURE, at)))
            store(block.third, t, weight * load(block.terms, (THIRD, at)))
    return total


@inlined
def _predictor(block: Block, u: Floats, t: int) -> Lanes:
    eta = load(block.predictor, t)
    for a in range(len(u)):
        eta += load(block.loading, (a, t)) * load(u, a)
    return eta


@inlined
def _by_odds(
    groups: Groups, number: int, block: Block, u: Floats, slopes: Floats, at_mode: bool
) -> Lanes:
    """Probabilities are multiplied, so a row takes no log, and with a ``level`` effect no exp."""
    first, periods, total = groups.first_row[number], groups.periods[number], splat(0.0)
    rise = fall = total
    if groups.level:
        effect = load(block.loading, (0, 0)) * load(u, 0)
        rise, fall = bounded_exp(effect), bounded_exp(-effect)
    for start in range(0, periods, _FACTORS):
        product = splat(1.0)
        for t in range(start, min(start + _FACTORS, periods)):
            y = load(groups.outcome, (first + t) * LANES)
            if groups.level:
                against = load(block.odds, t) * if_greater(y, 0.0, fall, rise)
            else:
                eta = _predictor(block, u, t)
                against = bounded_exp(if_greater(y, 0.0, -eta, eta)) * load(
                    groups.weights, first + t
                )
            product *= 1.0 + against
            right = 1.0 / (1.0 + against)
            wrong = against * right
            slope = if_greater(y, 0.0, wrong, -wrong)
            store(slopes, t, slope)
            if at_mode:
                store(block.curvature, t, wrong * right)
                store(block.third, t, slope * right * (wrong - right))
        total -= log(product)
    return total
