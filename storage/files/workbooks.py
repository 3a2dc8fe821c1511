"""Excel and OpenDocument workbooks."""

import datetime
from decimal import Decimal
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from ...estimators.data.names import find_name
from ...estimators.errors import InputError, listing, unknown
from .grid import HEADER_ROWS, assemble, find_header
from .source import Source

_EXACT = 1e15  # a spreadsheet keeps 15 digits


class _Sheet(NamedTuple):
    content: Any
    header: int  # from 0
    names: list[str]


def read_workbook(source: Source) -> pd.DataFrame:
    source.options.allow(("sheet", "decimal", "missing"), "a workbook")
    with source.path.open("rb") as file, CalamineWorkbook.from_filelike(file) as book:
        sheet = _choose_sheet(book, source)
    source.facts.append(f"sheet '{sheet.content.name}'")
    if sheet.header:
        source.facts.append(f"names in row {sheet.header + 1}")
    rows = sheet.content.to_python(skip_empty_area=False)
    for (top, left), (bottom, _) in sheet.content.merged_cell_ranges or ():
        for row in rows[top + 1 : bottom + 1] if top > sheet.header else ():
            if left < len(row):  # an empty range may lie beyond the last value
                row[left] = rows[top][left]  # an id that is written once beside its rows
    roles = source.wanted(sheet.names)
    block = []
    for j, name in enumerate(sheet.names):
        write = _as_label if roles.get(name) in ("id", "factor") else _as_value
        block.append(pa.array([write(row[j]) for row in rows[sheet.header + 1 :]], pa.string()))
    return assemble(sheet.names, [block], source, None)


def _choose_sheet(book: CalamineWorkbook, source: Source) -> _Sheet:
    """The one that is named, or else the only one that has the model's columns."""
    names = [
        sheet.name
        for sheet in book.sheets_metadata
        if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
    ]
    if (asked := source.options.sheet) is not None:
        if (found := find_name(asked, book.sheet_names, "sheet")) is None:
            raise unknown("sheet", asked, book.sheet_names, f" in '{source.path}'")
        names = [str(found)]
    sheets = [sheet for name in names if (sheet := _open(book, name, source))]
    if not sheets:
        raise InputError(f"{f'Sheet {asked!r} of ' if asked else ''}'{source.path}' is empty.")
    most = max(source.matches(sheet.names) for sheet in sheets)
    best = [sheet for sheet in sheets if source.matches(sheet.names) == most]
    if len(best) > 1:
        raise InputError(
            f"The data could be in any of these sheets of '{source.path}': "
            f"{listing(repr(sheet.content.name) for sheet in best)}. Give the option 'sheet'."
        )
    return best[0]


def _open(book: CalamineWorkbook, name: str, source: Source) -> _Sheet | None:
    content = book.get_sheet_by_name(name)
    top = content.to_python(skip_empty_area=False, nrows=HEADER_ROWS)
    rows = [[_as_label(cell).strip() for cell in row] for row in top]
    if not any(map(any, rows)):
        return None
    header = find_header(rows, source)
    return _Sheet(content, header, rows[header])


def _as_label(cell: Any) -> str:
    if isinstance(cell, float) and abs(cell) >= _EXACT:
        return f"{cell:.14e}"
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell.isoformat(" ", "seconds") if isinstance(cell, datetime.datetime) else str(cell)


def _as_value(cell: Any) -> str:
    """A stored number is written as 1234e-3, which reads the same with either decimal mark."""
    if isinstance(cell, float) and not (cell.is_integer() and abs(cell) < _EXACT):
        sign, digits, exponent = Decimal(repr(cell)).as_tuple()
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    return _as_label(cell)
