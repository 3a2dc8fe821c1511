"""Stretches of consecutive rows."""

import itertools
from typing import Any, NamedTuple

import numpy as np

from ..arrays import ALL, BATCH_ROWS, Floats, Ints


class Runs(NamedTuple):
    """Stretches of consecutive rows: units, or spells within units."""

    first: Ints
    length: Ints

    def sum(self, values: Floats) -> Floats:
        """Add up each run's rows. The runs must cover all rows."""
        return np.asarray(np.add.reduceat(values, self.first))

    def spread(self, per_run: Any) -> Any:
        """Repeat each run's entry for each of its rows."""
        return np.repeat(per_run, self.length, axis=0)

    def where(self, keep: Any) -> "Runs":
        return Runs(self.first[keep], self.length[keep])

    def position(self) -> Ints:
        """Each row's place in its run, from zero."""
        begins = np.cumsum(self.length) - self.length
        return np.asarray(np.arange(self.length.sum()) - self.spread(begins))

    def batches(self, rows: int = BATCH_ROWS) -> list[tuple[slice, "Runs"]]:
        """Stretches of whole runs, each counted from its first row. They must cover all rows."""
        size = int(self.first[-1] + self.length[-1])
        if size <= rows:
            return [(ALL, self)]
        cuts = np.unique(np.searchsorted(self.first, [*range(0, size, rows), size]))
        parts = (self.where(slice(*pair)) for pair in itertools.pairwise(cuts))
        return [
            (slice(first[0], first[-1] + length[-1]), Runs(first - first[0], length))
            for first, length in parts
        ]

    def rows(self) -> Ints:
        """The rows of the runs, one run after another."""
        return np.asarray(self.position() + self.spread(self.first))
