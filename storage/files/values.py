"""A column of text cells, as the numbers, truth values or labels that it holds."""

import string
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...estimators.data.panel import Role
from ...estimators.errors import InputError
from .numbers import NumberReader, Text, cast_plain, count

_MISSING = ["", ".", "NA", "N/A", "#N/A", "NaN", "nan", "NULL"]
# Among labels these could be labels. The letters are Stata's.
_MISSING_NUMBERS = pa.array(
    ["na", "n/a", "nan", "null", "<na>", "#null!", *(f".{a}" for a in string.ascii_lowercase)]
)
_TRUE, _FALSE = ["True", "TRUE", "true"], ["False", "FALSE", "false"]
_ROUNDED_ID = r"^\d[.,]\d+[eE]\+?\d+$"


def without_codes(text: Text, codes: list[str]) -> Text:
    """Null where a cell says that its value is missing."""
    absent = pc.is_in(text, pa.array([*_MISSING, *codes]))
    return pc.if_else(absent, None, text) if count(absent) else text


def convert(text: Text, name: str, role: Role, numbers: NumberReader) -> Any:
    """The values of a pandas column. Text that is numbers only in part is left for the model to
    refuse, since it alone knows whether those rows count."""
    if role == "id":
        return _ids(text, name)
    if _all_in(text, _TRUE + _FALSE):
        return _to_pandas(pc.if_else(text.is_null(), None, pc.is_in(text, pa.array(_TRUE))))
    if role == "factor":
        return _levels(text, name, numbers)
    values = numbers.read(text, name)
    if values.null_count < len(text) and values.null_count > text.null_count:
        text = pc.if_else(pc.is_in(pc.utf8_lower(text), _MISSING_NUMBERS), None, text)
    if values.null_count == text.null_count:
        return _to_pandas(values, exact=False)
    if 2 * (len(text) - values.null_count) < len(text) - text.null_count:
        return _to_pandas(text)
    mixed = values.to_numpy().astype(object)
    words = pc.and_not(values.is_null(), text.is_null())
    mixed[words.to_numpy()] = text.filter(words).to_numpy()
    return mixed


def _all_in(text: Text, words: list[str]) -> bool:
    return text.null_count < len(text) and all(
        count(pc.is_in(part, pa.array(words))) + part.null_count == len(part)
        for part in (text[:100], text)
    )


def whole_numbers(text: Text) -> Any:
    """Integers, if they would be written back just so: 01 and 1 must stay apart."""
    values = cast_plain(text)
    if values is None or not pa.types.is_integer(values.type):
        return None
    return None if count(pc.not_equal(values.cast(pa.string()), text)) else values


def _ids(text: Text, name: str) -> Any:
    if (whole := whole_numbers(text)) is not None:
        return _to_pandas(whole)
    for label in (distinct := text.unique()).filter(
        pc.match_substring_regex(distinct, _ROUNDED_ID)
    ):
        digits, _, exponent = label.as_py().lower().partition("e")
        if int(exponent[:9]) > max(len(digits) - 2, 10):
            raise InputError(
                f"Column '{name}' holds the id '{label}', which has lost its last digits, so "
                "different ids may have merged. Save the ids as text."
            )
    return _to_pandas(text)


def _levels(text: Text, name: str, numbers: NumberReader) -> Any:
    """Numbers, so that they sort as such, if that merges no two levels."""
    if (whole := whole_numbers(text)) is not None:
        return _to_pandas(whole)
    distinct = text.unique()
    values = numbers.read(text, name) if numbers.can_read(distinct) else None
    if values is not None and len(values.unique()) == len(distinct):
        return _to_pandas(values, exact=False)
    return _to_pandas(text)


def _to_pandas(values: Any, exact: bool = True) -> Any:
    """Numbers are copied out of Arrow's memory, which then goes back to the system."""
    if pa.types.is_string(values.type):
        return values.to_pandas()
    if exact and values.null_count:
        nullable = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}
        return values.to_pandas(types_mapper=nullable.get)
    return np.concatenate([chunk.to_numpy(zero_copy_only=False) for chunk in values.chunks])
