"""The backward pass of the conditional recursion: from weights to transition probabilities.

Given its total, a binary sequence with weight

    exp(sum_t z_t linear_predictor_t + association * sum_t z_{t-1} z_t)

is a Markov chain on (ones still to place, previous outcome). ``value[v, r + 1]`` is the summed
weight of all ways to place ``r`` ones in the periods left, after outcome ``v``: recursions (3.6)
and (3.9) of Valentini's thesis, run from the end. Slot 0 stands for r = -1, which has no weight.
A static model has no association and keeps v = 0 only.

Both passes cover the periods from ``start`` to ``stop``, update ``value`` in place and write the
probability of a one to ``chance[t - start, v, r - fewest]``.
"""

from typing import NamedTuple

from ..arrays import Floats
from ..numerics.elementary import exp, log1p_unit
from ..numerics.jit import inlined, routine
from ..numerics.lanes import absolute, if_greater, lane_sum, splat
from ..numerics.memory import load, store

_SAFE_RANGE = 1e290


class Shape(NamedTuple):
    """The common length of the spells in a block, and the range of their totals."""

    periods: int
    lowest_total: int
    highest_total: int


@inlined
def reachable(shape: Shape, period: int) -> tuple[int, int]:
    """The fewest and the most ones that can remain to be placed when ``period`` begins."""
    return max(0, shape.lowest_total - period), min(shape.highest_total, shape.periods - period)


@inlined
def backward(
    shape: Shape,
    start: int,
    stop: int,
    linear_predictor: Floats,
    association: float,
    value: Floats,
    chance: Floats,
) -> bool:
    """The pass on plain weights. False if any came near the limits of floating point."""
    dynamic = len(value) == 2
    bond = exp(splat(association)) if dynamic else splat(1.0)
    extent = bond + 1.0 / bond  # sums every weight and its inverse
    for t in range(stop - 1, start - 1, -1):
        fewest, most = reachable(shape, t)
        odds = exp(load(linear_predictor, t))
        bonded_odds = odds * bond
        extent += odds + 1.0 / odds + bonded_odds + 1.0 / bonded_odds
        for r in range(most, fewest - 1, -1):
            after_zero = load(value, (0, r + 1))
            after_one = load(value, (len(value) - 1, r))
            for v in range(len(value)):
                one = after_one * (bonded_odds if v else odds)
                total = after_zero + one
                inverse = 1.0 / total
                store(value, (v, r + 1), total)
                store(chance, (t - start, v, r - fewest), one * inverse)
                extent += total + inverse
    return lane_sum(extent) < _SAFE_RANGE


@routine
def backward_in_logs(
    shape: Shape,
    start: int,
    stop: int,
    linear_predictor: Floats,
    association: float,
    value: Floats,
    chance: Floats,
) -> None:
    """The pass on logarithms of weights: slower, but exact for any length and any predictor."""
    for t in range(stop - 1, start - 1, -1):
        fewest, most = reachable(shape, t)
        for r in range(most, fewest - 1, -1):
            zero = load(value, (0, r + 1))
            after_one = load(value, (len(value) - 1, r)) + load(linear_predictor, t)
            for v in range(len(value)):
                one = after_one + v * association
                ratio = exp(0.0 - absolute(one - zero))  # the lesser over the greater
                store(value, (v, r + 1), if_greater(one, zero, one, zero) + log1p_unit(ratio))
                probability = if_greater(one, zero, 1.0, ratio) / (1.0 + ratio)
                store(chance, (t - start, v, r - fewest), probability)
