"""Single columns: as numbers, as opaque labels, or as a two-valued outcome."""

from collections.abc import Iterator, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..errors import InputError, listing, unknown
from .names import find_name

Values = Any
"""A one-dimensional NumPy array, or a pandas extension array."""

Labels = tuple[Any, Any] | None
"""What stands for 0 and for 1 in a binary outcome; None if those numbers do."""

_NUMERIC_OBJECTS = ("boolean", "decimal", "empty", "floating", "integer", "mixed-integer-float")
_NO_AND_YES = {("no", "yes"), ("n", "y"), ("false", "true"), ("failure", "success"), ("0", "1")}
_SIGN, _GROUPING = "[-+\u2212]?", "[.,' \u00a0\u202f]"
_DIGITS = rf"(\d+({_GROUPING}\d+)*\.?|[.,]\d+)([eE][-+]?\d+)?"
# Also as accountants write them, and fractions with a unit. "10 mg" may well be a level.
_LOOKS_NUMERIC = (
    rf"\(?{_SIGN}([$€£¥] ?)?{_SIGN}{_DIGITS}( ?[%$€£¥])?[-)]?|{_SIGN}\d+[.,]\d+ ?[^\d\s]{{1,4}}"
)


class Table(Protocol):
    """Columns by name: a DataFrame, or a dict of arrays."""

    def __getitem__(self, name: str, /) -> Any: ...
    def __contains__(self, name: str, /) -> bool: ...
    def __iter__(self) -> Iterator[str]: ...


class Fetched:
    """A DataFrame that keeps the columns that were asked for, since pandas is slow to give one."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame, self.index, self.attrs = frame, frame.index, frame.attrs
        self._names: dict[Any, None] = dict.fromkeys(frame.columns.tolist())
        self._columns: dict[str, Values] = {}

    def __getitem__(self, name: str, /) -> Values:
        if name not in self._columns:
            self._columns[name] = _values(self._frame[name], name)
        return self._columns[name]

    def __contains__(self, name: str, /) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)


def fetch(table: Table, name: str) -> Values:
    """A column's values, to be read and never written. Empty text is a missing value."""
    found: Any = name if name in table else find_name(name, table)
    if found is None:
        raise unknown("column", name, table)
    return _values(table[found], name)


def _values(column: Any, name: str) -> Values:
    if not isinstance(column, pd.Series | pd.DataFrame):
        return column
    if column.ndim > 1:
        raise InputError(f"The data have more than one column named '{name}'.")
    is_text = column.dtype.kind in "OU" and pd.api.types.is_string_dtype(column.dtype)
    if is_text and (blank := column.isin([""])).any():
        column = column.mask(blank)
    native = isinstance(column.dtype, np.dtype) and column.dtype.kind not in "mM"
    return column.to_numpy() if native else column.array


def are_aligned(table: Mapping[str, Any]) -> bool:
    """Whether any Series among the columns share an index, so that a DataFrame moves no value."""
    indexes = [values.index for values in table.values() if isinstance(values, pd.Series)]
    return all(index.equals(indexes[0]) for index in indexes)


def count_rows(table: Table) -> int:
    return next((len(table[name]) for name in table), 0)


def shown(value: Any) -> str:
    """One cell, as a message quotes it."""
    if isinstance(value, float | np.floating):
        return f"{value:.15g}"
    return f"'{value}'" if isinstance(value, str) else str(value)


def missing(values: Values) -> Bools:
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return np.isnan(values) if values.dtype.kind == "f" else np.zeros(len(values), np.bool_)
    return np.asarray(pd.isna(values))


def erase(values: Values, where: Bools) -> Values:
    """A copy in which some entries are missing."""
    return fetch({"": pd.Series(values).mask(where).infer_objects()}, "")


def as_numbers(values: Values) -> Floats | None:
    """Doubles with NaN for missing, or None if the column is not numeric."""
    native = isinstance(values, np.ndarray)
    if native and values.dtype.kind in "biuf":
        return np.asarray(values, dtype=np.float64)
    if native and values.dtype.kind == "O":
        if pd.api.types.infer_dtype(values) not in _NUMERIC_OBJECTS:
            return None
        return np.where(missing(values), np.nan, values).astype(np.float64)
    if not native and pd.api.types.is_numeric_dtype(values.dtype):
        return np.asarray(values.to_numpy(dtype=np.float64, na_value=np.nan))
    return None


def numbers(values: Values, name: str) -> Floats:
    """Doubles with NaN for missing, from a column that must be numeric."""
    converted = as_numbers(values)
    if converted is None:
        reject_numbers_as_text(values, name)
        raise InputError(f"Column '{name}' must be numeric, but holds {values.dtype} values.")
    return converted


def reject_numbers_as_text(values: Values, name: str, remedy: str = "") -> None:
    """Refuse text that is mostly numbers: a stray word must not turn them into a factor."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return
    codes, distinct = pd.factorize(values)
    text = pd.Series(distinct, dtype=object).astype(str).str.strip()
    numeric, rows = text.str.fullmatch(_LOOKS_NUMERIC).to_numpy(bool), codes[codes >= 0]
    # Most rows, or most values: a word for "not asked" may fill more rows than the numbers do.
    if len(rows) == 0 or (numeric[rows].mean() < 0.5 and numeric.mean() <= 0.5):
        return
    unreadable = text[pd.to_numeric(text, errors="coerce").isna()]
    if len(unreadable) == 0:
        raise InputError(f"Column '{name}' holds numbers as text. Convert it{remedy}.")
    raise InputError(
        f"Column '{name}' looks numeric, but row {(codes == unreadable.index[0]).argmax() + 1} "
        f"holds '{unreadable.iloc[0]}'. Correct it{remedy}. In a file, the option 'missing' "
        "can declare it a missing value."
    )


def labels(values: Values, name: str) -> Ints:
    """Ids as codes from 0 in sorted order, and -1 where missing."""
    if values.dtype.kind == "f":
        digits = 53 if values.dtype.itemsize >= 8 else 24
        if (np.abs(numbers(values, name)) > 2.0**digits).any():
            raise InputError(
                f"Column '{name}' holds ids above 2^{digits} as floating-point numbers, where "
                "different ids may have merged. Read it as text or as integers."
            )
    if isinstance(values, np.ndarray) and values.dtype.kind in "iu" and _is_sorted(values):
        return np.concatenate([[False], values[1:] != values[:-1]]).cumsum(dtype=np.int64)
    try:
        codes, _ = pd.factorize(values, sort=True)
    except TypeError:  # labels of kinds that have no common order
        codes, _ = pd.factorize(values)
    return np.asarray(codes, dtype=np.int64)


def _is_sorted(values: Ints) -> bool:
    return len(values) > 0 and bool((values[1:] >= values[:-1]).all())


def binary_outcome(values: Values, name: str) -> tuple[Floats, Labels]:
    """Zeros and ones from numbers, booleans or two labels."""
    converted = as_numbers(values)
    if converted is not None:
        reject(converted * (converted - 1) != 0, converted, name, "The outcome", "0 or 1")
        was_boolean = pd.api.types.infer_dtype(values) == "boolean"
        return converted, (False, True) if was_boolean else None

    if isinstance(values.dtype, pd.CategoricalDtype):
        coded = values.remove_unused_categories()
        if as_numbers(coded.categories.to_numpy()) is not None:
            return binary_outcome(np.asarray(coded, dtype=np.float64), name)
    else:
        found = pd.Series(values).dropna().unique()
        coded = pd.Categorical(values, sorted(found, key=lambda label: str(label).casefold()))
    found = [str(label) for label in coded.categories]
    if len(found) != 2 or found[0].strip().casefold() == found[1].strip().casefold():
        if not isinstance(values.dtype, pd.CategoricalDtype) and len(found) > 2:
            reject_numbers_as_text(values, name)
        raise InputError(
            f"The outcome '{name}' must have two labels, but has {len(found)}: "
            f"{listing(map(shown, found))}."
        )
    outcome = np.where(coded.codes < 0, np.nan, coded.codes).astype(np.float64)
    return outcome, (coded.categories[0], coded.categories[1])


def guessed_from(labels: Labels, codes: tuple[Any, ...]) -> str:
    """What decided which label is 1, if that may not be meant. ``codes`` are those of a file."""
    if labels is None or codes == (0, 1):
        return ""
    zero, one = (str(label).strip().casefold() for label in labels)
    if (zero, one) in _NO_AND_YES:
        return ""
    if codes:
        return f"its codes {listing(map(shown, codes))}"
    if zero < one:
        return "the alphabet"
    return "its categories" if (one, zero) in _NO_AND_YES else ""


def counts(values: Values, name: str, role: str) -> Floats:
    """Whole numbers from zero up."""
    converted = numbers(values, name)
    bad = (converted < 0) | (converted != np.floor(converted)) | np.isinf(converted)
    reject(bad, converted, name, role, "a whole number, zero or more")
    return converted


def reject(bad: Bools, values: Floats, name: str, role: str, wanted: str) -> None:
    """Raise for the first row that is ``bad`` and not merely missing."""
    if bad.any() and (bad := bad & ~np.isnan(values)).any():
        row = int(bad.argmax())
        raise InputError(
            f"{role} '{name}' must be {wanted}, but row {row + 1} holds {shown(values[row])}."
        )
