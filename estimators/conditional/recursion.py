"""The conditional log-likelihood of a binary panel, with its score and information.

One recursion serves the static logit and every quadratic exponential model. They differ only in
their sufficient statistic: see ``statistics``.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..numerics.blocks import Blocks
from ..numerics.jit import kernel
from ..numerics.lanes import LANES, Lanes, lane_sum, load, log, splat, store
from .backward import Shape, backward, backward_in_logs
from .forward import Chain, forward

# Transition probabilities are kept for this many periods at a time, and those of a longer spell
# are computed again from checkpoints. Keeping them all would take memory quadratic in its length.
SEGMENT = 256


class Sequences(NamedTuple):
    """Binary spells laid out in ``Blocks``. The last axis of each array is the lane."""

    outcome: Floats  # (row,)
    regressors: Floats  # (row, column)
    offset: Floats  # (row,)
    total: Floats  # (block,), ascending within a block
    weight: Floats  # (block,), zero in lanes that only fill a block
    pair_column: int  # the column that also counts consecutive ones; -1 in a static model
    pair_weight: float


class _Workspace(NamedTuple):
    """What the backward pass reads and writes for one block."""

    linear_predictor: Floats  # (period,)
    association: float
    value: Floats  # (v, r)
    checkpoints: Floats  # (segment, v, r): `value` at the end of each segment
    chance: Floats  # (period within the segment, v, r)


@kernel
def evaluate(
    blocks: Blocks, data: Sequences, coefficients: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """Log-likelihood, score, information, and unweighted scores as (block, column, lane)."""
    columns = len(coefficients)
    work, chain = _allocate(blocks, data, coefficients)
    scores = np.empty((len(blocks.periods), columns, LANES))
    score, llf = np.zeros((columns, LANES)), splat(0.0)
    half_information = chain.half_information

    for block in range(len(blocks.periods)):
        shape, first_row = _shape(blocks, data, block), blocks.first_row[block]
        weight = load(data.weight, block)
        numerator = _observe(data, first_row, shape.periods, coefficients, work, scores, block)
        llf += (numerator - _recurse(data, block, shape, first_row, work, chain)) * weight
        for j in range(columns):
            mean = load(chain.mean, j)
            deviation = load(scores, (block, j)) - mean
            store(scores, (block, j), deviation)
            store(score, j, load(score, j) + deviation * weight)
            for k in range(columns):
                square = 0.5 * weight * mean * load(chain.mean, k)
                store(half_information, (j, k), load(half_information, (j, k)) - square)

    total_score, information = np.empty(columns), np.empty((columns, columns))
    for j in range(columns):
        total_score[j] = lane_sum(load(score, j))
        for k in range(columns):
            halves = load(half_information, (j, k)) + load(half_information, (k, j))
            information[j, k] = lane_sum(halves)
    return lane_sum(llf), total_score, information, scores


@kernel
def _allocate(blocks: Blocks, data: Sequences, coefficients: Floats) -> tuple[_Workspace, Chain]:
    columns, longest = len(coefficients), blocks.periods[-1]
    dynamic = data.pair_column >= 0
    memory, slots = 2 if dynamic else 1, longest + 2
    work = _Workspace(
        np.empty((longest, LANES)),
        coefficients[data.pair_column] * data.pair_weight if dynamic else 0.0,
        np.empty((memory, slots, LANES)),
        np.empty((-(-longest // SEGMENT), memory, slots, LANES)),
        np.empty((min(longest, SEGMENT), memory, _widest(blocks, data), LANES)),
    )
    chain = Chain(
        np.empty((memory, slots, LANES)),
        np.empty((columns, memory, slots, LANES)),
        np.empty((memory, slots, LANES)),
        np.empty((columns, LANES)),
        np.zeros((columns, columns, LANES)),
    )
    return work, chain


@kernel
def _recurse(
    data: Sequences, block: int, shape: Shape, first_row: int, work: _Workspace, chain: Chain
) -> Lanes:
    """Both passes over one block. Returns the log of the sum over all sequences."""
    in_logs: np.bool_ = np.bool_(False)  # a literal would make numba compile the passes twice
    while not _sweep(shape, work, in_logs):
        in_logs = np.bool_(True)
    _reset(chain, shape)
    for lane in range(LANES):
        slot = int(data.total[block, lane]) + 1
        work.value[0, 0, lane] = work.value[0, slot, lane]  # slot 0 is free now
        chain.mass[0, slot, lane] = 1.0
    normalizer = load(work.value, (0, 0))

    weight, pairs = load(data.weight, block), (data.pair_column, data.pair_weight)
    for start in range(0, shape.periods, SEGMENT):
        if start:
            _backward_segment(shape, start, work, work.checkpoints[start // SEGMENT], in_logs)
        stop = min(start + SEGMENT, shape.periods)
        forward(shape, start, stop, work.chance, data.regressors, first_row, *pairs, weight, chain)
    return normalizer if in_logs else log(normalizer)


@kernel
def _shape(blocks: Blocks, data: Sequences, block: int) -> Shape:
    return Shape(blocks.periods[block], int(data.total[block, 0]), int(data.total[block, -1]))


@kernel
def _widest(blocks: Blocks, data: Sequences) -> int:
    """The most states that any period of any block reaches."""
    widest = 0
    for block in range(len(blocks.periods)):
        shape = _shape(blocks, data, block)
        widest = max(widest, min(shape.highest_total, shape.periods - shape.lowest_total) + 1)
    return widest


@kernel
def _observe(
    data: Sequences,
    first_row: int,
    periods: int,
    coefficients: Floats,
    work: _Workspace,
    statistic: Floats,
    block: int,
) -> Lanes:
    """Fill in a block's linear predictor and observed statistic. Returns the log of its weight."""
    for j in range(len(coefficients)):
        store(statistic, (block, j), splat(0.0))
    log_weight, pairs, previous = splat(0.0), splat(0.0), splat(0.0)
    for t in range(periods):
        y, eta = load(data.outcome, first_row + t), load(data.offset, first_row + t)
        for j in range(len(coefficients)):
            x = load(data.regressors, (first_row + t, j))
            eta += x * coefficients[j]
            store(statistic, (block, j), load(statistic, (block, j)) + y * x)
        store(work.linear_predictor, t, eta)
        log_weight += y * eta
        pairs += previous * y
        previous = y
    if data.pair_column >= 0:
        entry = (block, data.pair_column)
        store(statistic, entry, load(statistic, entry) + pairs * data.pair_weight)
    return log_weight + pairs * work.association


@kernel
def _sweep(shape: Shape, work: _Workspace, in_logs: np.bool_) -> bool:
    """The whole backward pass, which leaves the first segment's chances. False on overflow."""
    value, slots = work.value, shape.highest_total + 2
    for v in range(len(value)):
        for slot in range(slots):
            store(value, (v, slot), splat(-np.inf if in_logs else 0.0))
        store(value, (v, 1), splat(0.0 if in_logs else 1.0))
    for segment in range((shape.periods - 1) // SEGMENT, -1, -1):
        if segment:
            for v in range(len(value)):
                for slot in range(slots):
                    store(work.checkpoints, (segment, v, slot), load(value, (v, slot)))
        if not _backward_segment(shape, segment * SEGMENT, work, value, in_logs):
            return False
    return True


@kernel
def _backward_segment(
    shape: Shape, start: int, work: _Workspace, value: Floats, in_logs: np.bool_
) -> bool:
    stop = min(start + SEGMENT, shape.periods)
    predictor, association = work.linear_predictor, work.association
    if in_logs:
        backward_in_logs(shape, start, stop, predictor, association, value, work.chance)
        return True
    return backward(shape, start, stop, predictor, association, value, work.chance)


@kernel
def _reset(chain: Chain, shape: Shape) -> None:
    zero = splat(0.0)
    for v in range(len(chain.mass)):
        for slot in range(shape.highest_total + 2):
            store(chain.mass, (v, slot), zero)
            for j in range(len(chain.mean)):
                store(chain.moment, (j, v, slot), zero)
    for j in range(len(chain.mean)):
        store(chain.mean, j, zero)
