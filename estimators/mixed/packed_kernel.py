"""The likelihood of one grouping and its exact gradient, eight groups at a time.

A group's standardised effects u have the log-integrand

    f(u) = sum_t weight_t log p(y_t | predictor_t + loading_t . u) - u . u / 2.

With its mode m and curvature L L' there, the likelihood is |L|^-1 sum_k w_k e^f(m + L^-T z_k). This
is what ``mode``, ``integrate`` and ``adjoint`` compute for any layout, without their indexing.
"""

import math
from typing import NamedTuple

from ..arrays import Floats, Ints
from ..numerics.elementary import exp, log
from ..numerics.jit import inlined, routine
from ..numerics.lanes import Lanes, absolute, all_greater, if_greater, larger, splat
from ..numerics.memory import accumulate, load, scratch, store
from ..numerics.small import apply, factorize, multiply
from .mode import EXACT, LAST_STEP, MOST_STEPS, NEAR
from .packed_rows import Block, Groups, load_block, log_integrand


class Grid(NamedTuple):
    """The z_k and log w_k of each block, or of all blocks at once. The last axis is the lane."""

    points: Floats  # (block, point, effect)
    log_weight: Floats  # (block, point)
    adaptive: bool  # if not, m = 0 and L = I


class Room(NamedTuple):
    """Working arrays for one block. The last axis is the lane."""

    vectors: Floats  # (6, effect)
    matrices: Floats  # (6, effect, effect)
    slopes: Floats  # (point, period)
    moments: Floats  # (point, 1 + effect): a point's share, times one and times u - m
    pull: Floats  # (1 + effect, period): derivatives in a row's predictor and loadings

    @staticmethod
    def in_scratch(periods: int, effects: int, points: int) -> "Room":
        small, both = ((6, effects), (6, effects, effects)), 1 + effects
        return Room._make(scratch(*small, (points, periods), (points, both), (both, periods)))


_MODE, _POINT, _BASE, _STEP, _GRADIENT, _NEWTON = range(6)
_ROOT, _INVERSE, _COVARIANCE, _CROSS, _FIRST, _SECOND = range(6)


@routine
def integrate_groups(
    groups: Groups,
    grid: Grid,
    parameters: tuple[Floats, Floats, Ints],
    block: Block,
    room: Room,
    modes: Floats,
    found: Floats,
    span: tuple[int, int],
) -> bool:
    """Fill ``found`` (block, column) with log-likelihoods and, in any further columns, scores.

    ``parameters`` are the coefficients, the root, and its free entries. ``modes`` (2, block,
    effect) holds the starts and gets the modes. False if a search failed.
    """
    coefficients, root, entries = parameters
    mode, effects = room.vectors[_MODE], root.shape[1]
    for number in range(span[0], span[1]):
        load_block(groups, number, coefficients, root, block)
        for a in range(effects):
            store(mode, a, load(modes, (0, number, a)) if grid.adaptive else splat(0.0))
            for b in range(effects):
                store(room.matrices, (_INVERSE, a, b), splat(a == b))
        if grid.adaptive and not _find_mode(groups, number, block, room):
            return False
        for a in range(effects):
            store(modes, (1, number, a), load(mode, a))
        store(found, (number, 0), _sum_over_points(groups, grid, number, block, room))
        if found.shape[1] > 1:
            periods = groups.periods[number]
            _through_points(block, room, periods)
            if grid.adaptive:
                _through_mode(block, room, periods)
            _through_rows(groups, number, entries, room.pull, found[number])
    return True


@inlined
def _find_mode(groups: Groups, number: int, block: Block, room: Room) -> bool:
    """Newton's method. A lane whose step overflows or goes downhill halves it."""
    vectors, matrices = room.vectors, room.matrices
    u, effects, best, decrement = (
        vectors[_MODE],
        vectors.shape[1],
        splat(-math.inf),
        splat(math.inf),
    )
    for a in range(effects):
        store(vectors, (_BASE, a), splat(0.0))  # where to go if the start is no guide
        store(vectors, (_STEP, a), splat(0.0))
    for _ in range(MOST_STEPS):
        value = log_integrand(groups, number, block, u, block.slope, True)
        _differentiate(block, groups.periods[number], u, vectors[_GRADIENT], matrices[_ROOT])
        factorize(matrices[_ROOT], matrices[_INVERSE])
        multiply(matrices[_INVERSE], True, matrices[_INVERSE], False, matrices[_COVARIANCE])
        left = apply(matrices[_COVARIANCE], vectors[_GRADIENT], vectors[_NEWTON])
        good = if_greater(
            value, best - 1e-12 * absolute(best), 1.0, if_greater(NEAR, decrement, 1, 0)
        )
        good = if_greater(math.inf, left, good, 0.0)
        if all_greater(if_greater(LAST_STEP, decrement, good, if_greater(EXACT, left, good, 0)), 0):
            return True
        for a in range(effects):
            base = if_greater(good, 0.0, load(u, a), load(vectors, (_BASE, a)))
            halved = 0.5 * load(vectors, (_STEP, a))
            step = if_greater(good, 0.0, load(vectors, (_NEWTON, a)), halved)
            store(vectors, (_BASE, a), base)
            store(vectors, (_STEP, a), step)
            store(u, a, base + step)
        best, decrement = if_greater(good, 0.0, value, best), if_greater(good, 0.0, left, decrement)
    return False


@inlined
def _differentiate(
    block: Block, periods: int, u: Floats, gradient: Floats, hessian: Floats
) -> None:
    """The gradient of f, and the lower triangle of minus its Hessian."""
    for a in range(len(u)):
        total = -load(u, a)
        for t in range(periods):
            total += load(block.slope, t) * load(block.loading, (a, t))
        store(gradient, a, total)
        for b in range(a + 1):
            total = splat(a == b)
            for t in range(periods):
                product = load(block.loading, (a, t)) * load(block.loading, (b, t))
                total += load(block.curvature, t) * product
            store(hessian, (a, b), total)


@inlined
def _sum_over_points(groups: Groups, grid: Grid, number: int, block: Block, room: Room) -> Lanes:
    """The log-likelihood. Leaves each point's slopes, its share, and its distance from the mode."""
    own, moments = min(number, len(grid.points) - 1), room.moments
    u, inverse, peak = room.vectors[_POINT], room.matrices[_INVERSE], splat(-math.inf)
    for k in range(len(moments)):
        for a in range(len(u)):
            distance = splat(0.0)
            for b in range(a, len(u)):
                distance += load(inverse, (b, a)) * load(grid.points, (own, k, b))
            store(moments, (k, 1 + a), distance)
            store(u, a, load(room.vectors, (_MODE, a)) + distance)
        mass = log_integrand(groups, number, block, u, room.slopes[k], False)
        mass += load(grid.log_weight, (own, k))
        store(moments, (k, 0), mass)
        peak = larger(mass, peak)
    total = splat(0.0)
    for k in range(len(moments)):
        share = exp(load(moments, (k, 0)) - peak)
        store(moments, (k, 0), share)
        total += share
    scale = 1.0 / total
    for k in range(len(moments)):
        store(moments, (k, 0), load(moments, (k, 0)) * scale)
    for a in range(len(u)):
        total *= load(inverse, (a, a))
    return peak + log(total)


@inlined
def _through_points(block: Block, room: Room, periods: int) -> None:
    """Derivatives in the rows at still points, and E[g] and E[(u - m) g] of f's gradient."""
    moments, mode, effects = room.moments, room.vectors[_MODE], room.vectors.shape[1]
    gradient, cross = room.vectors[_GRADIENT], room.matrices[_CROSS]
    for a in range(effects):
        mean = splat(0.0)
        for k in range(len(moments)):
            mean += load(moments, (k, 0)) * load(moments, (k, 1 + a))
        store(gradient, a, -(mean + load(mode, a)))
        for b in range(effects):
            total = mean * load(mode, b)
            for k in range(len(moments)):
                square = load(moments, (k, 1 + a)) * load(moments, (k, 1 + b))
                total += load(moments, (k, 0)) * square
            store(cross, (a, b), -total)
    for k in range(len(moments)):
        for a in range(effects):
            store(moments, (k, 1 + a), load(moments, (k, 0)) * load(moments, (k, 1 + a)))
    for c in range(1 + effects):
        for t in range(periods):
            total = splat(0.0)
            for k in range(len(moments)):
                total += load(room.slopes, (k, t)) * load(moments, (k, c))
            store(room.pull, (c, t), total)
        for b in range(effects):
            total = splat(0.0)
            for t in range(periods):
                total += load(room.pull, (c, t)) * load(block.loading, (b, t))
            accumulate(cross[c - 1] if c else gradient, b, total)


@inlined
def _through_mode(block: Block, room: Room, periods: int) -> None:
    """Add what acts through L and m, which follow the rows' predictors and loadings."""
    vectors, matrices, pull, effects = room.vectors, room.matrices, room.pull, room.vectors.shape[1]
    first, second, inverse = matrices[_FIRST], matrices[_SECOND], matrices[_INVERSE]
    multiply(matrices[_ROOT], True, matrices[_CROSS], False, first)
    multiply(first, False, inverse, True, second)
    for a in range(effects):  # the derivative of a Cholesky factor takes the lower triangle
        for b in range(a + 1):
            store(first, (a, b), -0.5 * (load(second, (a, b)) + splat(a == b)))
            store(first, (b, a), load(first, (a, b)))
    multiply(inverse, True, first, False, second)
    multiply(second, False, inverse, False, first)  # the derivative in the curvature matrix
    for t in range(periods):
        bending = splat(0.0)
        for a in range(effects):
            along = splat(0.0)
            for b in range(effects):
                along += load(first, (a, b)) * load(block.loading, (b, t))
            bending += along * load(block.loading, (a, t))
            accumulate(pull, (1 + a, t), 2.0 * load(block.curvature, t) * along)
        bending *= load(block.third, t)
        accumulate(pull, (0, t), bending)
        for a in range(effects):
            accumulate(vectors, (_GRADIENT, a), bending * load(block.loading, (a, t)))
    response = vectors[_NEWTON]
    apply(matrices[_COVARIANCE], vectors[_GRADIENT], response)
    for a in range(effects):
        for t in range(periods):
            moved = load(block.loading, (a, t)) * load(response, a)
            accumulate(pull, (0, t), -(load(block.curvature, t) * moved))
    for a in range(effects):
        for t in range(periods):
            direct = load(pull, (0, t)) * load(vectors, (_MODE, a))
            accumulate(pull, (1 + a, t), direct + load(block.slope, t) * load(response, a))


@inlined
def _through_rows(groups: Groups, number: int, entries: Ints, pull: Floats, found: Floats) -> None:
    """From the rows to the parameters."""
    first, periods = groups.first_row[number], groups.periods[number]
    coefficients = groups.regressors.shape[1]
    for j in range(len(found) - 1):
        total = splat(0.0)
        for t in range(periods if j < coefficients else 0):
            total += load(pull, (0, t)) * load(groups.regressors, (first + t, j))
        store(found, 1 + j, total)
    for entry in range(len(entries)):
        column, slot, total = entries[entry, 0], entries[entry, 1], splat(0.0)
        for t in range(periods):
            total += load(pull, (1 + slot, t)) * load(groups.design, (first + t, column))
        accumulate(found, 1 + coefficients + entries[entry, 2], total)
