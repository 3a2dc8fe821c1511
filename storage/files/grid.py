"""From the rows of a text file or a sheet to a table: the header, blank rows and the foot."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...estimators.errors import InputError, counted
from .collector import Collector
from .numbers import NumberReader
from .source import Mark, Source

HEADER_ROWS = 200
"""The names must be in one of this many rows at the top."""

Row = Sequence[str]
Block = list[Any]
"""Some consecutive rows, as an Arrow array of strings for each column."""

_SAMPLE_ROWS, _FOOT_ROWS = 1000, 30
_TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|sum|summe|somme|gesamt|insgesamt|mean|average) ?:?"
)


def find_header(rows: Sequence[Row], source: Source) -> int:
    """The first row that names the most columns of the model, and is not just a title."""
    matches = []
    for row in rows:
        matches.append(source.matches(row) if source.roles else 0)
        if matches[-1] == len(source.roles) > 1 and 2 * _filled(row) > len(rows[-1]):
            break
    most = max(matches)
    filled = [_filled(row) * (found == most) for row, found in zip(rows, matches, strict=False)]
    widest = max(filled)
    return next((at for at, cells in enumerate(filled) if 2 * cells > widest), 0)


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row)


def to_block(rows: Sequence[Row], width: int) -> Block:
    return [pa.array([row[j] for row in rows], pa.string()) for j in range(width)]


def assemble(
    header: Row, blocks: Iterable[Block], source: Source, usual: Mark | None
) -> pd.DataFrame:
    """Only the wanted columns are kept and converted. ``usual`` is the likely decimal mark."""
    names = [name.strip() for name in header]
    roles = source.wanted(names)
    wanted = {j: Collector(n, roles[n], source) for j, n in enumerate(names) if n in roles}
    sample: Block = []
    foot: list[Row] = []
    size = 0
    for block in filter(lambda block: len(block[0]), map(_without_blank_rows, blocks)):
        for j, collector in wanted.items():
            collector.add(block[j])
        sample = sample or [pc.utf8_trim_whitespace(cells[:_SAMPLE_ROWS]) for cells in block]
        last = [cells[-min(_FOOT_ROWS, len(cells)) :].to_pylist() for cells in block]
        foot = [*foot, *zip(*last, strict=True)][-_FOOT_ROWS:]
        size += len(block[0])
    if size == 0:
        raise InputError(f"The data have no rows: '{source.path}' ends after its column names.")
    size -= _count_foot(foot, sample, size, source)

    numbers, columns = NumberReader(source, sample, usual), {}
    for j, name in enumerate(names):
        if j in wanted:
            columns[j] = wanted.pop(j).finish(size, numbers)
            pa.default_memory_pool().release_unused()
        elif name:  # its name may serve as a suggestion for one that is misspelt
            columns[j] = np.broadcast_to(np.nan, size)
    table = pd.DataFrame(columns, copy=False)
    table.columns = [names[j] for j in columns]
    _check_for_sums(
        [column for name, column in table.items() if roles.get(name) == "value"], source
    )
    return table


def _without_blank_rows(block: Block) -> Block:
    blank = np.arange(len(block[0]))
    for cells in block:
        empty = pc.equal(pc.utf8_trim_whitespace(cells.take(blank)), "")
        blank = blank[empty.to_numpy(zero_copy_only=False)]
        if len(blank) == 0:
            return block
    return [cells.take(np.delete(np.arange(len(cells)), blank)) for cells in block]


def _count_foot(foot: list[Row], sample: Block, size: int, source: Source) -> int:
    """The number of last rows that are notes, with text in their first cell only, or totals."""
    notes = totals = 0
    for row in reversed(foot[1:]):
        labels = [(j, cell) for j, cell in enumerate(row) if _TOTAL.fullmatch(cell.strip().lower())]
        if len(row) > 1 and not _filled(row[1:]) and re.search(r"[^\d\s.,+-]", row[0]):
            notes += 1
        elif labels and _is_alone(*labels[0], foot, sample, size):
            totals += 1
            source.warnings.append(
                f"Left out the row '{labels[0][1].strip()}' at the foot of '{source.path.name}', "
                "which sums up the others."
            )
        else:
            break
    if notes:
        source.facts.append(f"{counted(notes, 'line')} of notes below the table")
    return notes + totals


def _is_alone(column: int, label: str, foot: list[Row], sample: Block, size: int) -> bool:
    """A label that other rows have too is a category."""
    above = sample[column][: size - len(foot)].to_pylist()
    return [*above, *(row[column].strip() for row in foot)].count(label.strip()) == 1


def _check_for_sums(columns: list[pd.Series], source: Source) -> None:
    """A row of totals whose label is absent, or in a language that we do not know."""
    telling = False
    for values in (column.to_numpy() for column in columns if column.dtype.kind in "if"):
        if values.dtype.kind == "O" or not np.isfinite(last := values[-1]):
            continue
        with np.errstate(all="ignore"):
            if not np.isclose(last, np.nansum(values[:-1]), rtol=1e-3):
                return
        telling |= bool(last != 0 and np.count_nonzero(np.nan_to_num(values[:-1])) >= 5)
    if telling:
        source.warnings.append(
            f"The last row of '{source.path.name}' equals the sum of the others. If it is a total, "
            "remove it."
        )
