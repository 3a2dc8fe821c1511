"""Which rows a formula can use, and the values that it reads in them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import ALL, Bools, Floats, Ints
from ..errors import InputError, counted
from . import columns
from .columns import Values
from .formula import Formula, Variable
from .index import PanelIndex
from .names import name_key

# Text with more levels than this, all with digits in them, is probably numbers with their units.
_MOST_LEVELS = 50


@dataclass(frozen=True)
class Gathered(Mapping[Variable, Values]):
    """Each variable's values in some rows, copied only when asked for, to keep the peak low."""

    sources: Mapping[Variable, Values]
    rows: Mapping[int, Ints]  # by lag
    formula: Formula

    def __getitem__(self, variable: Variable) -> Values:
        return self.part(variable, ALL)

    def part(self, variable: Variable, rows: slice) -> Values:
        values = self.sources[variable].take(self.rows[variable.lag][rows])
        return _tidy_levels(values, variable in self.formula.declared_factors)

    def __iter__(self) -> Iterator[Variable]:
        return iter(self.formula.variables)

    def __len__(self) -> int:
        return len(self.formula.variables)


class Selection(NamedTuple):
    """The complete rows for one formula."""

    keep: Bools | slice  # of the index
    rows: Ints  # positions in the table
    values: Gathered
    note: str


class RowSelector:
    """Applies the one row mask, for a formula and for any other that uses fewer of its terms."""

    def __init__(
        self,
        formula: Formula,
        raw: Mapping[str, Values],
        outcome: Floats | None,
        index: PanelIndex,
        unusable: Mapping[str, Bools],
    ) -> None:
        """``unusable`` maps a reason to the table's rows that it rules out, whatever the terms."""
        self._index, self._unusable = index, unusable
        self._sources: dict[Variable, Values] = {
            variable: outcome
            if variable.column == formula.outcome
            else _read_regressor(variable, formula, raw[variable.column])
            for variable in formula.variables
        }
        lags = {variable.lag for variable in formula.variables} - {0}
        self._earlier = {lag: index.earlier(lag) for lag in lags}

    def select(self, formula: Formula) -> Selection:
        index = self._index
        keep, dropped = self._mask(formula)
        listed = "; ".join(f"{counted(count, 'row')} {why}" for why, count in dropped.items())
        rows = index.rows[keep]
        if len(rows) == 0:
            raise InputError(f"No row is left to use. Dropped: {listed}. {index.note}".strip())
        lags = {variable.lag for variable in formula.variables} - {0}
        by_lag = {0: rows} | {lag: index.rows[self._earlier[lag][keep]] for lag in lags}
        values = Gathered(self._sources, by_lag, formula)
        return Selection(keep, rows, values, f"Dropped: {listed}." if dropped else "")

    def _mask(self, formula: Formula) -> tuple[Bools | slice, dict[str, int]]:
        """The rows of the index to keep, and how many rows each reason removed."""
        index = self._index
        unindexed = index.size - len(index.rows)
        dropped = {"with a missing unit or time": unindexed} if unindexed else {}
        keep = np.ones(len(index.rows), dtype=np.bool_)

        def drop(reason: str, mask: Bools) -> None:
            if count := int(np.count_nonzero(mask & keep)):
                dropped[reason] = count
                keep[mask] = False

        for reason, mask in self._unusable.items():
            if mask.any():
                drop(reason, mask[index.rows])
        for variable in sorted(formula.variables, key=lambda variable: variable.lag):
            absent = columns.missing(self._sources[variable])
            if variable.lag:
                source = self._earlier[variable.lag]
                drop(f"without {variable}", (source < 0) | absent[index.rows[source]])
            elif absent.any():
                drop(f"with '{variable}' missing", absent[index.rows])
        return slice(None) if keep.all() else keep, dropped


def _read_regressor(variable: Variable, formula: Formula, values: Values) -> Values:
    """Doubles for a numeric column, and a pandas Categorical for a factor."""
    name, declared = variable.column, variable in formula.declared_factors
    if declared and isinstance(values, np.ndarray) and values.dtype.kind in "biu":
        # Exact levels, and names such as C(t)[T.2]. Narrow integers would overflow in I(t^2).
        return values if values.dtype in (np.bool_, np.uint64) else values.astype(np.int64)
    if (converted := columns.as_numbers(values)) is not None:
        return converted
    factor = pd.Categorical(values)
    if declared or isinstance(values.dtype, pd.CategoricalDtype):
        return factor
    if pd.api.types.infer_dtype(values) in ("date", "datetime", "datetime64", "timedelta64"):
        raise InputError(f"Column '{name}' holds dates. Use a number, or C({name}).")
    columns.reject_numbers_as_text(values, name, f", or write C({name}) if it is a factor")
    levels = factor.categories
    if len(levels) > _MOST_LEVELS and levels.astype(str).str.contains(r"\d").all():
        raise InputError(
            f"Column '{name}' is text with {len(levels):,} different values, such as "
            f"'{levels[0]}'. Make it numeric, or write C({name}) if it is a factor."
        )
    return factor


def describe_twin_levels(values: Mapping[Variable, Values]) -> tuple[str, ...]:
    """Warnings of levels that were probably meant to be one."""
    warnings = {}
    for variable, factor in values.items():
        seen: dict[str, object] = {}
        for level in factor.categories if isinstance(factor, pd.Categorical) else ():
            if (twin := seen.setdefault(name_key(level), level)) != level:
                warnings[variable.column] = (
                    f"'{variable.column}' has both '{twin}' and '{level}', which count as "
                    "different levels."
                )
    return tuple(warnings.values())


def _tidy_levels(values: Values, declared: bool) -> Values:
    """Drop levels that no row has. 2.0 becomes 2, so a missing value renames no parameter."""
    if isinstance(values, pd.Categorical):
        return values.remove_unused_categories()
    if declared and values.dtype.kind == "f" and (np.abs(values) < 2.0**53).all():
        whole = values.astype(np.int64)
        return whole if (whole == values).all() else values
    return values
