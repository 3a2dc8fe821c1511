"""The conditional log-likelihood of a binary panel, with its score and information.

One recursion serves the static logit and every quadratic exponential model. They differ only in
their sufficient statistic: see ``statistics``.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..numerics.blocks import Blocks
from ..numerics.elementary import log
from ..numerics.jit import inlined, routine
from ..numerics.lanes import LANES, Lanes, lane_sum, splat
from ..numerics.memory import accumulate, load, scratch, store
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
    value: Floats  # (v, r)
    checkpoints: Floats  # (segment, v, r): `value` at the end of each segment
    chance: Floats  # (period within the segment, v, r)


class Recursion:
    """Some blocks, and the room that their passes need."""

    def __init__(self, blocks: Blocks, data: Sequences) -> None:
        self.blocks, self.data = blocks, data
        longest, columns = int(blocks.periods[-1]), data.regressors.shape[1]
        memory, slots = 2 if data.pair_column >= 0 else 1, longest + 2
        states = np.minimum(data.total[:, -1], blocks.periods - data.total[:, 0]).max() + 1
        self._shapes = (
            *((longest,), (memory, slots), (-(-longest // SEGMENT), memory, slots)),
            (min(longest, SEGMENT), memory, int(states)),
            *((memory, slots), (columns, memory, slots), (memory, slots), (columns,)),
            (columns, columns),
        )

    def evaluate(self, coefficients: Floats, scores: Floats) -> tuple[float, Floats, Floats]:
        """Log-likelihood, score and information. Fills ``scores`` (block, column, lane) too."""
        room = scratch(*self._shapes)
        work, chain = _Workspace(*room[:4]), Chain(*room[4:])
        sums = np.zeros((len(coefficients) + 1, len(coefficients)))
        llf = _evaluate(self.blocks, self.data, coefficients, work, chain, scores, sums)
        return llf, sums[-1], sums[:-1]


@routine
def _evaluate(
    blocks: Blocks,
    data: Sequences,
    coefficients: Floats,
    work: _Workspace,
    chain: Chain,
    scores: Floats,
    sums: Floats,
) -> float:
    """``sums`` gets the information, and the score as its last row. ``scores`` are unweighted."""
    columns, llf, half_information = len(coefficients), splat(0.0), chain.half_information
    association = coefficients[data.pair_column] * data.pair_weight
    for j in range(columns):
        for k in range(columns):
            store(half_information, (j, k), splat(0.0))
    for block in range(len(blocks.periods)):
        shape, first_row = _shape(blocks, data, block), blocks.first_row[block]
        weight, observed = load(data.weight, block), scores[block]
        numerator = _observe(data, first_row, shape, coefficients, association, work, observed)
        llf += (
            numerator - _recurse(data, block, shape, first_row, association, work, chain)
        ) * weight
        for j in range(columns):
            mean = load(chain.mean, j)
            accumulate(observed, j, -mean)
            sums[columns, j] += lane_sum(load(observed, j) * weight)
            for k in range(columns):
                accumulate(half_information, (j, k), -0.5 * weight * mean * load(chain.mean, k))
    for j in range(columns):
        for k in range(columns):
            sums[j, k] = lane_sum(load(half_information, (j, k)) + load(half_information, (k, j)))
    return lane_sum(llf)


@inlined
def _recurse(
    data: Sequences,
    block: int,
    shape: Shape,
    first_row: int,
    association: float,
    work: _Workspace,
    chain: Chain,
) -> Lanes:
    """Both passes over one block. Returns the log of the sum over all sequences."""
    in_logs = False
    while not _sweep(shape, association, work, in_logs):
        in_logs = True
    _reset(chain, shape)
    for lane in range(LANES):
        slot = int(data.total[block, lane]) + 1
        work.value[0, 0, lane] = work.value[0, slot, lane]  # slot 0 is free now
        chain.mass[0, slot, lane] = 1.0
    normalizer = load(work.value, (0, 0))

    weight = load(data.weight, block)
    for start in range(0, shape.periods, SEGMENT):
        if start:
            checkpoint = work.checkpoints[start // SEGMENT]
            _backward_segment(shape, start, association, work, checkpoint, in_logs)
        stop, pairs = min(start + SEGMENT, shape.periods), (data.pair_column, data.pair_weight)
        forward(shape, start, stop, work.chance, data.regressors, first_row, pairs, weight, chain)
    return normalizer if in_logs else log(normalizer)


@inlined
def _shape(blocks: Blocks, data: Sequences, block: int) -> Shape:
    return Shape(blocks.periods[block], int(data.total[block, 0]), int(data.total[block, -1]))


@inlined
def _observe(
    data: Sequences,
    first_row: int,
    shape: Shape,
    coefficients: Floats,
    association: float,
    work: _Workspace,
    statistic: Floats,
) -> Lanes:
    """Fill in a block's linear predictor and observed statistic. Returns the log of its weight."""
    for j in range(len(coefficients)):
        store(statistic, j, splat(0.0))
    log_weight, pairs, previous = splat(0.0), splat(0.0), splat(0.0)
    for t in range(shape.periods):
        y, eta = load(data.outcome, first_row + t), load(data.offset, first_row + t)
        for j in range(len(coefficients)):
            x = load(data.regressors, (first_row + t, j))
            eta += x * coefficients[j]
            accumulate(statistic, j, y * x)
        store(work.linear_predictor, t, eta)
        log_weight += y * eta
        pairs += previous * y
        previous = y
    if data.pair_column >= 0:
        accumulate(statistic, data.pair_column, pairs * data.pair_weight)
    return log_weight + pairs * association


@inlined
def _sweep(shape: Shape, association: float, work: _Workspace, in_logs: bool) -> bool:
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
        if not _backward_segment(shape, segment * SEGMENT, association, work, value, in_logs):
            return False
    return True


@inlined
def _backward_segment(
    shape: Shape, start: int, association: float, work: _Workspace, value: Floats, in_logs: bool
) -> bool:
    stop, predictor = min(start + SEGMENT, shape.periods), work.linear_predictor
    if in_logs:
        backward_in_logs(shape, start, stop, predictor, association, value, work.chance)
        return True
    return backward(shape, start, stop, predictor, association, value, work.chance)


@inlined
def _reset(chain: Chain, shape: Shape) -> None:
    zero = splat(0.0)
    for v in range(len(chain.mass)):
        for slot in range(shape.highest_total + 2):
            store(chain.mass, (v, slot), zero)
            for j in range(len(chain.mean)):
                store(chain.moment, (j, v, slot), zero)
    for j in range(len(chain.mean)):
        store(chain.mean, j, zero)
