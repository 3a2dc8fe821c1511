"""Rows of a table that are no observations: notes, totals and subtotals."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from ...estimators.errors import counted
from .source import Source

_FOOT_ROWS, _EDGE_ROWS = 30, 3
_SUMS = "((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|somme|gesamt|insgesamt)"
_TOTAL = re.compile(rf"({_SUMS}|(grand )?(mean|average)) ?:?", re.IGNORECASE)
_SUM = re.compile(rf"{_SUMS} ?:?", re.IGNORECASE)  # "average" may well be somebody's answer
_SUBTOTAL = r"(?i)^\s*sub[ -]?totals?\b"


class Margins:
    """Sees each block of rows, and then says where the data end."""

    def __init__(self, names: Sequence[str], used: set[int], source: Source) -> None:
        self._used, self._source = used, source
        self._first = next((j for j, name in enumerate(names) if name), 0)
        self._foot: list[list[str]] = []
        self._subtotals: list[tuple[int, str]] = []  # the first in each block and column
        self.size = 0

    def add(self, block: list[Any]) -> None:
        for cells in block:
            # Searching the bytes is many times faster than matching each cell.
            if b"total" in bytes(cells.buffers()[2] or b"").lower():
                at = pc.index(pc.match_substring_regex(cells, _SUBTOTAL), True).as_py()
                if at >= 0:
                    self._subtotals.append((self.size + at, cells[at].as_py().strip()))
        last = [cells[-min(_FOOT_ROWS, len(cells)) :].to_pylist() for cells in block]
        rows = ([cell.strip() for cell in row] for row in zip(*last, strict=True))
        self._foot = [*self._foot, *rows][-_FOOT_ROWS:]
        self.size += len(block[0])

    def count_data(self, sample: list[Any]) -> int:
        """The number of rows above the foot. ``sample`` holds the first cells of each column."""
        size = self.size - self._count_foot(sample)
        top = zip(*(cells[:_EDGE_ROWS].to_pylist() for cells in sample), strict=True)
        above_foot = list(enumerate(self._foot, self.size - len(self._foot)))
        edges = [*enumerate(top), *[pair for pair in above_foot if pair[0] < size][-_EDGE_ROWS:]]
        suspects = [(at, label) for at, row in edges if (label := self._label(row, _SUM, sample))]
        at, label = min([*suspects, *self._subtotals], default=(size, ""))
        if at < size:
            self._source.warnings.append(
                f"Row {at + 1} of '{self._source.path.name}' is labelled '{label}', and is used as "
                "data. Remove any rows that sum up others."
            )
        return size

    def _count_foot(self, sample: list[Any]) -> int:
        """A row with nothing in the used columns belongs to the foot if one above it does."""
        length = totals = 0
        for depth, row in enumerate(reversed(self._foot[1:]), 1):
            if self._is_note(row):
                length = depth
            elif label := self._label(row, _TOTAL, sample):
                length, totals = depth, totals + 1
                self._source.warnings.append(
                    f"Left out the row '{label}' at the foot of '{self._source.path.name}', "
                    "which sums up the others."
                )
            elif any(row[j] for j in self._used):
                break
        if length > totals:
            self._source.facts.append(
                f"{counted(length - totals, 'line')} of notes below the table"
            )
        return length

    def _is_note(self, row: Sequence[str]) -> bool:
        """Text in one cell only, in the table's first column or to the left of it."""
        filled = [j for j, cell in enumerate(row) if cell]
        edge = min(self._first, len(row) - 2)  # in a table of one column, text is data
        return len(filled) == 1 and filled[0] <= edge and _is_text(row[filled[0]])

    def _label(self, row: Sequence[str], pattern: re.Pattern[str], sample: list[Any]) -> str:
        """The cell that marks a row as a total. A label that other rows have too is a category."""
        for j, cell in enumerate(row):
            if pattern.fullmatch(cell):
                above = sample[j][: self.size - len(self._foot)].to_pylist()
                if [*above, *(other[j] for other in self._foot)].count(cell) == 1:
                    return cell
        return ""


def _is_text(cell: str) -> bool:
    return bool(re.search(r"[^\d\s.,+-]", cell))


def check_for_sums(columns: list[pd.Series], source: Source) -> None:
    """A row of totals whose label is absent, or in a language that we do not know. Beside its
    sums it may hold means."""
    telling = False
    for values in (column.to_numpy() for column in columns if column.dtype.kind in "if"):
        if values.dtype.kind == "O" or not np.isfinite(last := values[-1]):
            continue
        with np.errstate(all="ignore"):
            total = np.nansum(values[:-1])
            mean = total / np.count_nonzero(~np.isnan(values[:-1]))
            is_sum = np.isclose(last, total, rtol=1e-3)
            if not is_sum and not np.isclose(last, mean, rtol=1e-2):
                return
        telling |= bool(is_sum and last != 0 and np.count_nonzero(np.nan_to_num(values[:-1])) >= 5)
    if telling:
        source.warnings.append(
            f"The last row of '{source.path.name}' equals the sum of the others. If it is a total, "
            "remove it."
        )
