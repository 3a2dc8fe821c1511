"""One column, block by block. Plain numbers are converted at once, so their text is never held."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...estimators.data.panel import Role
from .numbers import NumberReader, cast_plain, count, shows_mark
from .source import Mark, Source
from .values import convert, whole_numbers, without_codes

_LEADING_ZERO = r"^\s*0\d+\s*$"


class Collector:
    def __init__(self, name: str, role: Role, source: Source) -> None:
        self._name, self._role, self._source = name, role, source
        self._undeclared = not source.matches([name])  # so only its cells can tell what it is
        self._numbers = bytearray()  # grows in place, where a list of arrays would be copied
        self._dtype: Any = np.int64
        self._mark = source.options.decimal
        self._text: list[Any] = []  # from the first block that is not plain numbers

    def add(self, cells: Any) -> None:
        if self._undeclared and count(pc.match_substring_regex(cells, _LEADING_ZERO)):
            self._role, self._undeclared = "id", False
        values = None if self._text or self._source.options.missing else self._plain(cells)
        if values is None:
            text = without_codes(
                pc.utf8_trim_whitespace(cells), self._source.missing_codes(self._role)
            )
            if self._text or (values := self._plain(text)) is None:
                self._text.append(text)
                return
        if values.dtype != self._dtype and values.dtype.kind == "f":
            self._numbers, self._dtype = bytearray(self._array().astype(float)), np.float64
        self._numbers += values.astype(self._dtype, copy=False).data.cast("B")

    def finish(self, size: int, reader: NumberReader) -> Any:
        """The values of the first ``size`` rows."""
        done = len(self._numbers) // 8
        if len(self._text) == 1 and done < size:  # perhaps only the foot was not plain
            self.add(self._text.pop()[: size - done].fill_null(""))
        if len(self._numbers) // 8 < size:
            text = pa.chunked_array([self._as_text(), *self._text])[:size]
            self._numbers, self._text = bytearray(), []
            values = convert(text, self._name, self._role, reader)
        else:
            values = self._array()[:size]
            if self._mark == "," and values.dtype.kind == "f":
                self._source.state("decimal comma")
        if self._source.options.missing and self._role != "id":  # -99 is also -99.0
            values = pd.Series(values, copy=False)
            return values.mask(self._source.is_missing(values, self._role))
        return values

    def _array(self) -> Any:
        return np.frombuffer(self._numbers, self._dtype)

    def _plain(self, text: Any) -> Any:
        """The numbers, if no other cell of the file could change their meaning."""
        if self._role in ("id", "factor"):
            values = None if text.null_count else whole_numbers(text)
            return None if values is None else values.to_numpy()
        values = cast_plain(text)
        if values is None or not pa.types.is_integer(values.type):
            mark: Mark = "," if values is None else "."
            if self._mark != mark and (self._mark or not shows_mark(text, mark)):
                return None
            if mark == ",":
                if pc.any(pc.match_substring(text, ".")).as_py():
                    return None
                if (values := cast_plain(pc.replace_substring(text, ",", "."))) is None:
                    return None
            self._mark = mark
        return values.to_numpy(zero_copy_only=False)

    def _as_text(self) -> Any:
        """The numbers so far, written so that they read the same again."""
        text = pa.array(self._array(), from_pandas=True).cast(pa.string())
        text = pc.replace_substring_regex(text, r"(\.\d{3})(e|$)", r"\10\2")  # not thousands
        return pc.replace_substring(text, ".", self._mark or ".")
