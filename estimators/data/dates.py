"""Dates and periods that are written as text."""

import re
from typing import Any, Literal

import pandas as pd

from ..errors import InputError
from .columns import Values, shown

DateOrder = Literal["dmy", "mdy", "ymd"]

_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec"
_MONTH_NAME = re.compile(rf"({_MONTHS.replace(' ', '|')})[a-z]*\.?")
_ISO_DATE = r"\d{4}-\d{2}-\d{2}([ t]\d{2}:\d{2}(:\d{2}(\.\d+)?)?(z|[-+]\d{2}:?\d{2})?)?"
_PERIODS = {
    "Q": (r"(?P<year>\d{4})[-: ]?q(?P<part>[1-4])", r"q(?P<part>[1-4])[-/ ]?(?P<year>\d{4})"),
    "M": (
        r"(?P<year>\d{4})[-/m ] ?(?P<part>\d\d?)",
        r"(?P<part>\d\d?)[-/ ]+(?P<year>\d{4})",
        r"(?P<part>[a-z]{3,9})\.?[-/ ]?(?P<year>\d{4})",
        r"(?P<year>\d{4})[-/ ]?(?P<part>[a-z]{3,9})",
    ),
}
_FIELD, _GAP = r"(\d+|[a-z]{3,9})", r"(?:[-/., ]+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d))"
_DATE = rf"{_FIELD}{_GAP}{_FIELD}{_GAP}{_FIELD}(?:,? (\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?))?"
_WORDS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


def parse_times(times: "pd.Series[str]", name: str, order: DateOrder | None) -> pd.Series:
    """Periods or dates. The order of day, month and year must be given, or be the only one."""
    codes, distinct = pd.factorize(times)
    written = pd.Series(distinct, times.drop_duplicates().index, dtype=object).str.strip()
    text = written.str.lower()
    try:
        parsed = _as_periods(text)
        if parsed is None and text.str.fullmatch(_ISO_DATE).all():
            parsed = pd.to_datetime(text.str.upper(), format="ISO8601")
    except ValueError as error:
        reason = str(error).partition(" You might")[0]
        raise InputError(f"Cannot read the times in '{name}': {reason}") from None
    if parsed is None:
        parsed = _as_dates(written, name, order)
    return parsed.take(codes)


def has_dates(values: Values) -> bool:
    """Whether some text spells a day, a month and a year, in whatever order."""
    date = rf"\d+([-/. ]\d+[-/. ]|[-/. ]?{_MONTH_NAME.pattern}[-/. ]?)\d+"
    return any(re.match(date, str(value).strip().lower()) for value in pd.unique(values))


def unreadable_time(name: str, times: pd.Series, row: Any) -> InputError:
    """``times`` are indexed by their positions in the table."""
    return InputError(
        f"Cannot read {shown(times[row])} in column '{name}' as a time, in row {row + 1}. "
        "Use numbers, dates, or text of one form, "
        "such as 2020-01-31, 31/01/2020, 2020-01 or 2020Q1."
    )


def _as_periods(text: pd.Series) -> pd.Series | None:
    for frequency, patterns in _PERIODS.items():
        for pattern in patterns:
            if text.str.fullmatch(pattern).all():
                fields = text.str.extract(f"^{pattern}$")
                year, part = fields["year"].astype(int), _month_numbers(fields["part"])
                if part.between(1, 12).all():
                    within = {"quarter" if frequency == "Q" else "month": part.astype(int)}
                    return pd.Series(
                        pd.PeriodIndex.from_fields(year=year, freq=frequency, **within)
                    )
    return None


def _month_numbers(text: pd.Series) -> pd.Series:
    """From digits or English names; NaN for anything else."""
    named = text.str.extract(f"^{_MONTH_NAME.pattern}$")[0]
    numbers = {month: number for number, month in enumerate(_MONTHS.split(), 1)}
    return pd.to_numeric(text, errors="coerce").fillna(named.map(numbers).astype(float))


def _as_dates(written: pd.Series, name: str, order: DateOrder | None) -> pd.Series:
    fields = written.str.lower().str.extract(f"^{_DATE}$")
    if (unmatched := fields[0].isna()).any():
        words = unmatched & pd.to_numeric(written, errors="coerce").isna()
        raise unreadable_time(name, written, (words if words.any() else unmatched).idxmax())
    readings = {key: _in_order(fields, key) for key in ([order] if order else _WORDS)}
    complete = {key: dates for key, dates in readings.items() if dates.notna().all()}
    if not complete:
        key = max(readings, key=lambda key: readings[key].count())
        raise InputError(
            f"'{written[readings[key].isna()].iloc[0]}' in column '{name}' is no date with the "
            f"{_WORDS[key]}, as {'date_order says' if order else 'others are'}."
        )
    (first, dates), *others = complete.items()
    for second, alternative in others:
        if (differs := dates != alternative).any():
            raise InputError(
                f"The dates in '{name}', such as '{written[differs].iloc[0]}', can be read with "
                f"the {_WORDS[first]} or the {_WORDS[second]}. Give the option "
                f"date_order='{first}' or date_order='{second}'."
            )
    return dates


def _in_order(fields: pd.DataFrame, order: str) -> pd.Series:
    """NaT where the fields are no date in this order."""
    day, month, year = (fields[order.index(letter)] for letter in "dmy")
    number = pd.to_numeric(year.where(year.str.len().isin([2, 4])), errors="coerce")
    number = number.mask(year.str.len() == 2, 1969 + (number - 69) % 100)  # as POSIX reads them
    day = pd.to_numeric(day.where(day.str.len() <= 2), errors="coerce")
    month = _month_numbers(month)
    digits = (number * 10_000 + month.where(month <= 12) * 100 + day).fillna(0).astype(int)
    dates = pd.to_datetime(digits.astype(str), format="%Y%m%d", errors="coerce")
    clock = pd.to_datetime(
        "2000-01-01 " + fields[3].fillna("0:00"), format="mixed", errors="coerce"
    )
    return dates + (clock - pd.Timestamp("2000-01-01"))
