"""Numbers written as text, with either decimal mark and any separator of thousands."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from ...estimators.errors import InputError
from .source import Mark, Source

Text = Any
"""A chunked Arrow array of trimmed strings, null where a value is missing."""

_SPACES = " '\u2019\u00a0\u202f\u2009"
_OTHER: dict[Mark, Mark] = {".": ",", ",": "."}
_NAMES = {".": "point", ",": "comma"}
_REMEDY = "Give the decimal mark: decimal='.' or decimal=','."


def _pattern(mark: Mark) -> str:
    # Groups of two come before the last three in India: 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER[mark]}{_SPACES}]\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"
    grouped = grouped if mark == "." else grouped.partition("|")[0]
    digits = rf"(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d+)?"
    return rf"^[-+\x{{2212}}]?({digits}|(?i:inf|infinity))$"


def is_number(text: Text, mark: Mark) -> Any:
    return pc.match_substring_regex(text, _pattern(mark))


def to_numbers(text: Text, mark: Mark) -> Any:
    """Null where the text is no number."""
    text = pc.if_else(is_number(text, mark), text, None)
    text = pc.replace_substring_regex(text, f"[{_OTHER[mark]}{_SPACES}+]", "")
    return cast_plain(pc.replace_substring(pc.replace_substring(text, mark, "."), "\u2212", "-"))


def cast_plain(text: Text) -> Any:
    """Integers or doubles from numbers as programs write them; None if some are not."""
    for kind in (pa.int64(), pa.float64()):
        try:
            text[:100].cast(kind)  # a cast that fails goes on to the end of its chunk, slowly
            return text.cast(kind)
        except pa.ArrowInvalid:
            continue
    return None


def count(flags: Any) -> int:
    return int(pc.sum(flags).as_py() or 0)


def _first(text: Text, one: Any, other: Any) -> tuple[int, str] | None:
    """The row, from 1, and the text of the first cell for which both flags hold."""
    at = pc.index(pc.and_(one, other), True).as_py()
    return None if at < 0 else (at + 1, text[at].as_py())


def _votes(text: Text) -> dict[Mark, int]:
    """For each mark, the cells that are numbers with it and not with the other."""
    point, comma = is_number(text, "."), is_number(text, ",")
    return {".": count(pc.and_not(point, comma)), ",": count(pc.and_not(comma, point))}


def shows_mark(text: Text, mark: Mark) -> bool:
    """Whether one of the first cells is a number with this mark only."""
    return _votes(text[:100])[mark] > 0


def _doubt(name: str, row: int, example: str) -> str:
    return (
        f"Row {row} of column '{name}' holds '{example}', where the "
        f"{_NAMES['.' if '.' in example else ',']} may mark decimals or thousands"
    )


class NumberReader:
    """Reads a column by its own cells where they show the mark, and else by the other columns'."""

    def __init__(self, source: Source, samples: Iterable[Text], usual: Mark | None) -> None:
        """``usual`` is the mark that goes with the file's delimiter."""
        self._source, self._samples, self._usual = source, samples, usual

    def can_read(self, text: Text) -> bool:
        """Whether one decimal mark makes a number of every cell."""
        given = self._source.options.decimal
        marks = [given] if given else list(_OTHER)
        return any(count(is_number(text, mark)) + text.null_count == len(text) for mark in marks)

    def read(self, text: Text, name: str) -> Any:
        """The column's numbers, null where a cell is none."""
        mark = self._source.options.decimal
        plain = None if mark == "," else cast_plain(text)
        if plain is not None and (mark or pa.types.is_integer(plain.type) or shows_mark(text, ".")):
            return plain
        mark = mark or self._choose(text, name)
        if plain is not None and mark == ".":
            return plain
        values, other = to_numbers(text, mark), _OTHER[mark]
        with_other = pc.match_substring(text, other)
        if stray := _first(text, pc.and_(values.is_null(), with_other), is_number(text, other)):
            raise InputError(
                f"Column '{name}' has the decimal {_NAMES[mark]}, but row {stray[0]} holds "
                f"'{stray[1]}'. Correct it."
            )
        if mark == "," and count(pc.match_substring(text, mark)):
            self._source.state("decimal comma")
        if grouped := _first(text, values.is_valid(), with_other):
            self._source.state(f"'{grouped[1]}' in '{name}' has a separator of thousands")
        return values

    def _choose(self, text: Text, name: str) -> Mark:
        votes = _votes(text)
        if any(votes.values()):
            mark = max(votes, key=votes.__getitem__)
            other = _OTHER[mark]
            grouped = pc.and_(is_number(text, mark), pc.match_substring(text, other))
            # One cell such as 1.234,5 proves that thousands are separated; 0,5 does not.
            doubtful = _first(text, grouped, is_number(text, other)) if count(grouped) else None
            if doubtful and not count(pc.and_not(grouped, is_number(text, other))):
                self._warn(name, doubtful, mark)
            return mark
        marked = _first(text, is_number(text, "."), pc.match_substring_regex(text, "[.,]"))
        if marked is None:
            return "."
        example, shown = marked[1], self._marks_elsewhere
        # Other columns are weak evidence: 1,3 may be a list of answers.
        if len(shown) == 1 and not ("." in example and self._usual == "."):
            [mark] = shown
            sure = mark in example and self._usual in (mark, None)
        elif "." in example and self._usual != ",":
            mark, sure = ".", self._usual == "." and "," not in shown
        else:
            raise InputError(f"{_doubt(name, *marked)}. {_REMEDY}")
        if not sure:
            self._warn(name, marked, mark)
        return mark

    def _warn(self, name: str, cell: tuple[int, str], mark: Mark) -> None:
        meaning = "decimals" if mark in cell[1] else "thousands"
        self._source.warnings.append(f"{_doubt(name, *cell)}; it is taken for {meaning}. {_REMEDY}")

    @cached_property
    def _marks_elsewhere(self) -> set[Mark]:
        return {
            mark
            for sample in self._samples
            for mark, votes in _votes(sample).items()
            if votes and 2 * count(is_number(sample, mark)) > count(pc.not_equal(sample, ""))
        }
