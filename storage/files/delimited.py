"""CSV and other delimited text."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv as arrow_csv

from ...estimators.errors import InputError, counted
from ..text import CODE_PAGES, WESTERN, detect_encoding
from .grid import HEADER_ROWS, Block, Row, assemble, find_header, to_block
from .source import Mark, Source

# Each delimiter, with the decimal mark that usually goes with it.
_DELIMITERS: dict[str, Mark | None] = {",": ".", ";": ",", "\t": None, "|": None, " ": None}
_BLOCK_CHARACTERS = 2**22
_LINES_IN_A_CELL = 1000
_NUMBER = re.compile(r"[-+]?[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*")


class _Header(NamedTuple):
    line: int  # the last one that it takes, from 1
    names: Row
    delimiter: str


def read_delimited(open_bytes: Callable[[], IO[bytes]], source: Source) -> pd.DataFrame:
    source.options.allow(("encoding", "decimal", "missing"), "a text file")
    with open_bytes() as raw:
        start = raw.read(2**16)
    encoding = detect_encoding(start, source.options.encoding)
    before, nul, _ = start.decode(encoding, "ignore").rstrip("\0").partition("\0")
    if nul:
        line = before.count("\n") + 1
        raise InputError(
            f"'{source.path}' is not text, having a NUL character in line {line}, nor any other "
            "format that can be read."
        )
    try:
        return _read(open_bytes, encoding, "strict", source)
    except UnicodeError:
        if encoding != "utf-8-sig" or source.options.encoding:
            raise InputError(
                f"'{source.path}' is not valid {encoding.removesuffix('-sig')} text. Name its "
                "encoding with the option 'encoding'."
            ) from None
    source.facts.clear()
    source.warnings.clear()
    return _read_legacy(open_bytes, start, source)


def _read_legacy(open_bytes: Callable[[], IO[bytes]], start: bytes, source: Source) -> pd.DataFrame:
    """Nothing marks a code page, but a column name that the model uses may give it away."""

    def matches(page: str) -> int:
        text = start.decode(page, WESTERN if page == "utf-8-sig" else "replace")
        return source.matches(re.split(r'[,;\t|\r\n"]', text))

    page = max(("utf-8-sig", *CODE_PAGES), key=matches)
    table = _read(open_bytes, page, WESTERN, source)
    page = page.replace("utf-8-sig", "cp1252")
    source.facts.append(f"not Unicode, so read as {page}")
    for name, column in table.items():
        labels = map(str, column.dropna().unique()) if column.dtype.kind == "O" else ()
        if example := next((label for label in labels if not label.isascii()), None):
            source.warnings.append(
                f"'{source.path.name}' does not say what its encoding is. Read as {page}, '{name}' "
                f"holds '{example}'. Give the option encoding='{page}', or the right one."
            )
            break
    return table


def _read(
    open_bytes: Callable[[], IO[bytes]], encoding: str, errors: str, source: Source
) -> pd.DataFrame:
    with io.TextIOWrapper(open_bytes(), encoding, errors) as text:
        top = list(itertools.islice(text, HEADER_ROWS))
        if not any(line.strip() for line in top):
            raise InputError(f"'{source.path}' is empty.")
        header = _find_header(top, source)
        if any(line.strip() for line in top[: header.line - 1]):
            source.facts.append(f"names in line {header.line}")
        blocks = _Parser(header, source).blocks("".join(top[header.line :]), text)
        return assemble(header.names, blocks, source, _DELIMITERS[header.delimiter])


def _find_header(lines: list[str], source: Source) -> _Header:
    """The delimiter that shows the most of the model's columns, and then the most even table."""
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE)  # as Excel reads it
    best, best_score = _Header(1, lines[:1], ","), (-1, False, 0.0, 0)
    for delimiter in [declared[1]] if declared and declared[1] in _DELIMITERS else _DELIMITERS:
        rows = [_split(line, delimiter) for line in lines]
        at = find_header(rows, source)
        if lines[at].count('"') % 2 or (at and lines[at - 1].count('"') % 2):
            at, rows = _join_wrapped_names(lines, delimiter, source) or (at, rows)
        width, below = len(rows[at]), [row for row in rows[at:] if row]
        even = sum(len(row) == width for row in below) / max(len(below), 1)
        score = (
            source.matches(rows[at]),
            width > 1 and delimiter != " ",
            even * (width > 1),
            width,
        )
        if score > best_score:
            best, best_score = _Header(at + 1, rows[at], delimiter), score
    return best._replace(names=_without_comment_sign(best, lines[best.line :], source))


def _without_comment_sign(header: _Header, below: list[str], source: Source) -> Row:
    """NumPy writes # before the names. But # may also be a name, or the start of one."""
    if not header.names or not header.names[0].startswith("#"):
        return header.names
    first, *others = header.names
    if bare := first[1:].strip():
        return [bare, *others] if source.matches([bare]) > source.matches([first]) else header.names
    widest = max((len(_split(line, header.delimiter)) for line in below), default=0)
    return others if 0 < widest == len(others) else header.names


def _split(line: str, delimiter: str) -> Row:
    try:
        return next(csv.reader([line.strip(" \n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _join_wrapped_names(
    lines: list[str], delimiter: str, source: Source
) -> tuple[int, list[Row]] | None:
    """For names with line breaks inside quotes: each row stands at the last of its lines."""
    rows: list[Row] = [[] for _ in lines]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            rows[reader.line_num - 1] = row
    except csv.Error:
        return None
    at = find_header(rows, source)
    return (at, rows) if at < len(lines) - 1 else None


class _Parser:
    """Arrow splits each stretch of regular lines, and Python's slower parser takes the rest."""

    def __init__(self, header: _Header, source: Source) -> None:
        self._header, self._source = header, source
        self._width, self._line = len(header.names), header.line
        self._short: list[int] = []

    def blocks(self, text: str, file: IO[str]) -> Iterator[Block]:
        while text := text + file.read(_BLOCK_CHARACTERS) + file.readline():
            quotes = text.count('"') if '"' in text else 0  # searching is faster than counting
            more: list[str] = []
            while quotes % 2 and len(more) < _LINES_IN_A_CELL and (line := file.readline()):
                quotes += line.count('"')
                more.append(line)
            text += "".join(more)
            data = text.encode()
            lines = int(np.count_nonzero(np.frombuffer(data, np.uint8)[:-1] == ord("\n"))) + 1
            yield self._regular(data, lines, quotes > 0) or self._irregular(text)
            self._line, text = self._line + lines, ""
        if self._short:
            self._source.warnings.append(
                f"'{self._source.path.name}' has {counted(len(self._short), 'line')} with fewer "
                f"cells than names, the first being line {self._short[0]}. The last columns are "
                "taken for missing there; check that no cell has slipped."
            )

    def _regular(self, data: bytes, lines: int, quoted: bool) -> Block | None:
        delimiter, names = self._header.delimiter, list(map(str, range(self._width)))
        if delimiter == " " or (quoted and f'{delimiter} "'.encode() in data):
            return None
        try:
            table: Any = arrow_csv.read_csv(
                pa.py_buffer(data),
                arrow_csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=names
                ),
                arrow_csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                arrow_csv.ConvertOptions(
                    check_utf8=False, column_types=dict.fromkeys(names, pa.string())
                ),
            )
        except pa.ArrowInvalid:
            return None
        return [cells.combine_chunks() for cells in table.columns] if len(table) == lines else None

    def _irregular(self, text: str) -> Block:
        delimiter, path = self._header.delimiter, self._source.path
        lines = io.StringIO(text).readlines()
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        rows, line = [], self._line + 1
        unclosed = "A quotation mark in line {} of '{}' is not closed."
        try:
            for row in reader:
                # A cell may hold line breaks, but not whole rows of the table.
                taken = lines[line - self._line - 1 : reader.line_num]
                if (
                    len(taken) > 1
                    and any(map(self._could_hold_rows, row))
                    and self._are_rows(taken)
                ):
                    raise InputError(unclosed.format(line, path))
                rows.append(self._fit_width(row, line))
                line = self._line + reader.line_num + 1
        except csv.Error:
            raise InputError(unclosed.format(line, path)) from None
        return to_block(rows, self._width)

    def _could_hold_rows(self, cell: str) -> bool:
        return "\n" in cell and cell.count(self._header.delimiter) >= self._width - 1

    def _are_rows(self, lines: list[str]) -> bool:
        """Whether, quotes aside, two lines are as wide as the table and have numbers in the same
        column. If the first has no numbers, their width must do."""
        split = [_split(line.replace('"', ""), self._header.delimiter) for line in lines]
        wide = [row for row in split if len(row) >= self._width]
        if len(split[0]) >= self._width and not any(map(_NUMBER.fullmatch, split[0])):
            return len(wide) > 1
        numbers = Counter(
            j for row in wide for j, cell in enumerate(row) if _NUMBER.fullmatch(cell)
        )
        return max(numbers.values(), default=0) > 1

    def _fit_width(self, row: list[str], line: int) -> Row:
        if len(row) == self._width:
            return row
        if any(cell.strip() for cell in row[self._width :]):
            raise InputError(
                f"In line {line} of '{self._source.path}' there are more cells than the "
                f"{counted(self._width, 'name')} in line {self._header.line}. Name every column, "
                f"R's row names too, and quote cells that hold {self._header.delimiter!r}."
            )
        if len(row) > 1 and any(name.strip() for name in self._header.names[len(row) :]):
            self._short += [line] * any(cell.strip() for cell in row)
        return (row + [""] * self._width)[: self._width]
