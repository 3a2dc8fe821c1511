"""Spells laid side by side, so that a kernel handles ``LANES`` of them at once."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from .jit import kernel
from .lanes import LANES


class Blocks(NamedTuple):
    """Groups of ``LANES`` spells of one length, shortest first.

    A packed array has one row for each period of each block, and the lane as its last axis.
    """

    periods: Ints  # (block,)
    first_row: Ints  # (block,): where the block begins in a packed array
    spell: Ints  # (block, lane); the last spell of a length repeats to fill its block
    source_row: Ints  # (block, lane): where that spell begins in an unpacked array
    slot: Ints  # (spell,): block * LANES + lane

    def spread(self, per_spell: Floats) -> Floats:
        """Lay out one number for each spell as (block, lane), with zero in the filling lanes."""
        laid_out = np.zeros(self.spell.size)
        laid_out[self.slot] = per_spell
        return laid_out.reshape(self.spell.shape)

    def gather(self, per_lane: Floats) -> Floats:
        """Bring an array of (block, ..., lane) back to (spell, ...)."""
        return per_lane[self.slot // LANES, ..., self.slot % LANES]


def arrange(first: Ints, length: Ints, rank: Ints) -> Blocks:
    """Sort spells by length, and by ``rank`` within a length, and cut them into blocks."""
    order = np.argsort(length * (rank.max() + 1) + rank, kind="stable")
    spell, slot = _fill_blocks(order, length)
    periods = length[spell[:, 0]]
    return Blocks(periods, np.cumsum(periods) - periods, spell, first[spell], slot)


@kernel
def _fill_blocks(order: Ints, length: Ints) -> tuple[Ints, Ints]:
    slot = np.empty(len(order), np.int64)
    used = 0
    for i in range(len(order)):
        if i and length[order[i]] != length[order[i - 1]]:
            used += -used % LANES
        slot[order[i]] = used
        used += 1
    spell = np.empty((-(-used // LANES), LANES), np.int64)
    for member in order:
        for lane in range(slot[member] % LANES, LANES):
            spell[slot[member] // LANES, lane] = member
    return spell, slot


@kernel
def pack(blocks: Blocks, values: Floats) -> Floats:
    """Turn (row, column) into (packed row, column, lane)."""
    packed = np.empty((blocks.first_row[-1] + blocks.periods[-1], values.shape[1], LANES))
    for block in range(len(blocks.periods)):
        for lane in range(LANES):
            source, target = blocks.source_row[block, lane], blocks.first_row[block]
            for t in range(blocks.periods[block]):
                for j in range(values.shape[1]):
                    packed[target + t, j, lane] = values[source + t, j]
    return packed


def pack_column(blocks: Blocks, values: Floats | None) -> Floats:
    """Turn (row,) into (packed row, lane). None stands for zeros."""
    if values is None:
        return np.zeros((blocks.periods.sum(), LANES))
    return pack(blocks, values.reshape(-1, 1)).reshape(-1, LANES)
