"""The forward pass of the conditional recursion: mean and variance of the sufficient statistic.

The statistic is S = sum_t z_t x_t, with ``pair_weight * sum_t z_{t-1} z_t`` added to one column in
a dynamic model. The pass follows the chain that the backward pass defines, carrying the
probability of each state and the first moment of the partial sum of S within it. The chain's
transitions already account for the future, so E[S S'] is a sum over periods of (partial sum) times
(increment), and no second moment travels: a period costs O(states * p + p^2). All that is carried
is a probability or a bounded moment, so nothing needs rescaling.

Arrays over states are indexed as in the backward pass, by (previous outcome, ones left + 1).
"""

from typing import NamedTuple

from ..arrays import Floats
from ..numerics.jit import inlined
from ..numerics.lanes import Lanes, splat
from ..numerics.memory import accumulate, load, store
from .backward import Shape, reachable


class Chain(NamedTuple):
    """What the forward pass carries. The last axis of each array is the lane."""

    mass: Floats  # (v, r): probability of the state
    moment: Floats  # (column, v, r): E[partial sum; state]
    flow: Floats  # (v, r): probability of the state and a one in this period
    mean: Floats  # (column,): E[partial sum]
    half_information: Floats  # (column, column): plus its transpose, the weighted sum of Var[S]


@inlined
def forward(
    shape: Shape,
    start: int,
    stop: int,
    chance: Floats,
    regressors: Floats,
    first_row: int,
    pairs: tuple[int, float],
    weight: Lanes,
    chain: Chain,
) -> None:
    """Advance ``chain`` from period ``start`` to ``stop``."""
    mass, moment, flow, mean, half_information = chain
    columns, (pair_column, pair_weight) = len(mean), pairs
    for t in range(start, stop):
        fewest, most = reachable(shape, t)
        row, step = first_row + t, t - start
        one, pair = _move_mass(mass, flow, chance, step, fewest, most)
        for j in range(columns):
            x = load(regressors, (row, j))
            if pair_column < 0:
                with_one = _move_static(moment, j, flow, chance, step, fewest, most, x)
                increment = one * x
            else:
                bonus = pair_weight if j == pair_column else 0.0
                with_one, with_pair = _move_dynamic(
                    moment, j, flow, chance, step, fewest, most, x, bonus
                )
                increment = one * x + pair * bonus
                with_one += pair * bonus
                with_pair = (with_pair + pair * (0.5 * bonus)) * weight * pair_weight
                accumulate(half_information, (j, pair_column), with_pair)
            accumulate(mean, j, increment)
            with_one = (with_one + 0.5 * one * x) * weight
            for k in range(columns):
                accumulate(half_information, (j, k), with_one * load(regressors, (row, k)))


@inlined
def _move_mass(
    mass: Floats, flow: Floats, chance: Floats, step: int, fewest: int, most: int
) -> tuple[Lanes, Lanes]:
    """One period's move of the probabilities. Returns P(z_t = 1) and P(z_{t-1} = z_t = 1)."""
    one, pair, arriving = splat(0.0), splat(0.0), splat(0.0)
    for r in range(most, fewest - 1, -1):
        here = load(mass, (0, r + 1))
        leaving = here * load(chance, (step, 0, r - fewest))
        store(flow, (0, r + 1), leaving)
        if len(mass) == 1:
            store(mass, (0, r + 1), here - leaving + arriving)
        else:
            after_one = load(mass, (1, r + 1))
            repeating = after_one * load(chance, (step, 1, r - fewest))
            store(flow, (1, r + 1), repeating)
            store(mass, (0, r + 1), (here - leaving) + (after_one - repeating))
            store(mass, (1, r + 1), arriving)
            leaving += repeating
            pair += repeating
        one += leaving
        arriving = leaving
    store(mass, (len(mass) - 1, fewest), arriving)
    return one, pair


@inlined
def _move_static(
    moment: Floats,
    j: int,
    flow: Floats,
    chance: Floats,
    step: int,
    fewest: int,
    most: int,
    x: Lanes,
) -> Lanes:
    """One period's move of column ``j``. Returns E[partial sum * z_t]."""
    with_one, arriving = splat(0.0), splat(0.0)
    for r in range(most, fewest - 1, -1):
        here = load(moment, (j, 0, r + 1))
        leaving = here * load(chance, (step, 0, r - fewest))
        store(moment, (j, 0, r + 1), here - leaving + arriving)
        with_one += leaving
        arriving = leaving + load(flow, (0, r + 1)) * x
    store(moment, (j, 0, fewest), arriving)
    return with_one


@inlined
def _move_dynamic(
    moment: Floats,
    j: int,
    flow: Floats,
    chance: Floats,
    step: int,
    fewest: int,
    most: int,
    x: Lanes,
    bonus: float,
) -> tuple[Lanes, Lanes]:
    """The same with a memory. Returns E[partial sum * z_t] and E[partial sum * z_{t-1} z_t]."""
    with_switch, with_pair, arriving = splat(0.0), splat(0.0), splat(0.0)
    x_with_bonus = x + bonus
    for r in range(most, fewest - 1, -1):
        after_zero, after_one = load(moment, (j, 0, r + 1)), load(moment, (j, 1, r + 1))
        switching = after_zero * load(chance, (step, 0, r - fewest))
        repeating = after_one * load(chance, (step, 1, r - fewest))
        store(moment, (j, 0, r + 1), (after_zero - switching) + (after_one - repeating))
        store(moment, (j, 1, r + 1), arriving)
        with_switch += switching
        with_pair += repeating
        gained = load(flow, (0, r + 1)) * x + load(flow, (1, r + 1)) * x_with_bonus
        arriving = switching + repeating + gained
    store(moment, (j, 1, fewest), arriving)
    return with_switch + with_pair, with_pair
