"""From the rows of a text file or a sheet to a table: the header, blank rows and the foot."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...estimators.errors import InputError
from .collector import Collector
from .margins import Margins, check_for_sums
from .numbers import NumberReader
from .source import Mark, Source

HEADER_ROWS = 200
"""The names must be in one of this many rows at the top."""

Row = Sequence[str]
Block = list[Any]
"""Some consecutive rows, as an Arrow array of strings for each column."""

_SAMPLE_ROWS = 1000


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
    margins = Margins(names, set(wanted), source)
    for block in filter(lambda block: len(block[0]), map(_without_blank_rows, blocks)):
        for j, collector in wanted.items():
            collector.add(block[j])
        sample = sample or [pc.utf8_trim_whitespace(cells[:_SAMPLE_ROWS]) for cells in block]
        margins.add(block)
    if margins.size == 0:
        raise InputError(f"The data have no rows: '{source.path}' ends after its column names.")
    size = margins.count_data(sample)

    numbers, columns = NumberReader(source, sample, usual), {}
    for j, name in enumerate(names):
        if j in wanted:
            columns[j] = wanted.pop(j).finish(size, numbers)
            pa.default_memory_pool().release_unused()
        elif name:  # its name may serve as a suggestion for one that is misspelt
            columns[j] = np.broadcast_to(np.nan, size)
    table = pd.DataFrame(columns, copy=False)
    table.columns = [names[j] for j in columns]
    check_for_sums([column for name, column in table.items() if roles.get(name) == "value"], source)
    return table


def _without_blank_rows(block: Block) -> Block:
    blank = np.arange(len(block[0]))
    for cells in block:
        empty = pc.equal(pc.utf8_trim_whitespace(cells.take(blank)), "")
        blank = blank[empty.to_numpy(zero_copy_only=False)]
        if len(blank) == 0:
            return block
    return [cells.take(np.delete(np.arange(len(cells)), blank)) for cells in block]
