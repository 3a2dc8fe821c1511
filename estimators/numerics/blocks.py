"""Spells laid side by side, so that a kernel handles ``LANES`` of them at once."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from . import threads
from .jit import routine
from .lanes import LANES
from .memory import aligned_empty, unsigned


class Blocks(NamedTuple):
    """Groups of ``LANES`` spells, shortest first.

    A packed array has one row for each period of each block, and the lane as its last axis. A
    spell that is shorter than its block is padded with zeros.
    """

    periods: Ints  # (block,)
    first_row: Ints  # (block,): where the block begins in a packed array
    spell: Ints  # (block, lane); the last spell repeats to fill a block
    source_row: Ints  # (block, lane): where that spell begins in an unpacked array
    length: Ints  # (block, lane)
    slot: Ints  # (spell,): block * LANES + lane

    def spread(self, per_spell: Floats) -> Floats:
        """Lay out one number for each spell as (block, lane), with zero in the filling lanes."""
        laid_out = np.zeros(self.spell.size)
        laid_out[self.slot] = per_spell
        return laid_out.reshape(self.spell.shape)

    def gather(self, per_lane: Floats) -> Floats:
        """Bring an array of (block, column, lane) back to (spell, column)."""
        return per_lane.transpose(0, 2, 1).reshape(self.spell.size, -1).take(self.slot, axis=0)

    def parts(self, cost: float = 1.0) -> list[tuple[int, int]]:
        """Ranges of blocks for threads, given the cost of a row."""
        return threads.divide(self.first_row + self.periods, LANES * cost)

    def rows(self, first: int, last: int) -> slice:
        """The packed rows of a range of blocks."""
        return slice(self.first_row[first], self.first_row[last - 1] + self.periods[last - 1])

    def part(self, first: int, last: int) -> "Blocks":
        """A range of blocks, whose packed rows count from zero."""
        periods, first_row, *by_lane = (values[first:last] for values in self[:-1])
        return Blocks._make((periods, first_row - first_row[0], *by_lane, self.slot))


def arrange(first: Ints, length: Ints, rank: Ints | None = None) -> Blocks:
    """Sort spells by length and cut them into blocks.

    With a ``rank``, which orders the spells of one length, no block mixes lengths.
    """
    order = _sort(length if rank is None else length * (rank.max() + 1) + rank)
    place = np.arange(len(order))
    if rank is not None:
        _start_blocks_at_new_lengths(length[order], place)
    slot = np.empty_like(place)
    slot[order] = place
    filled = np.zeros((place[-1] // LANES + 1) * LANES, dtype=np.int64)
    filled[place[1:]] = 1
    spell = order[filled.cumsum()].reshape(-1, LANES)
    lengths = length[spell]
    periods = lengths[:, -1].copy()
    return Blocks(periods, periods.cumsum() - periods, spell, first[spell], lengths, slot)


def _sort(keys: Ints) -> Ints:
    """NumPy sorts 16-bit numbers in linear time."""
    return (keys.astype(np.uint16) if keys.max() < 2**16 else keys).argsort(kind="stable")


@routine
def _start_blocks_at_new_lengths(length: Ints, place: Ints) -> None:
    for i in range(1, len(place)):
        place[i] = place[i - 1] + 1
        if length[i] != length[i - 1]:
            place[i] += -place[i] % LANES


def pack(blocks: Blocks, values: Floats) -> Floats:
    """Turn (row, column) into (packed row, column, lane)."""
    values = np.ascontiguousarray(values)
    packed = aligned_empty(blocks.first_row[-1] + blocks.periods[-1], values.shape[1], LANES)
    order = blocks.source_row[:, 0].argsort()  # so that reading runs forward through memory
    threads.each(lambda part: _pack(blocks, values, packed, order[slice(*part)]), blocks.parts())
    return packed


def pack_column(blocks: Blocks, values: Floats | None) -> Floats:
    """Turn (row,) into (packed row, lane). None stands for zeros."""
    if values is None:
        return np.zeros((blocks.first_row[-1] + blocks.periods[-1], LANES))
    return pack(blocks, values.reshape(-1, 1)).reshape(-1, LANES)


@routine
def _pack(blocks: Blocks, values: Floats, packed: Floats, order: Ints) -> None:
    for i in range(len(order)):
        block = order[i]
        target = unsigned(blocks.first_row[block])
        for lane in range(LANES):
            source, length = unsigned(blocks.source_row[block, lane]), blocks.length[block, lane]
            for j in range(values.shape[1]):
                for t in range(length):
                    packed[target + t, j, lane] = values[source + t, j]
                for t in range(length, blocks.periods[block]):
                    packed[target + t, j, lane] = 0.0
