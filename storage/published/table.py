"""Reading a table of published figures, and keeping the rows that a study speaks to."""

import itertools
from collections import defaultdict
from collections.abc import Mapping
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

import pandas as pd

from ...estimators.errors import InputError, counted, listing, unknown
from ..cube import matches
from ..measures import MEASURES, SHARES
from ..readers import as_table
from ..schema import Layout
from . import TABLES
from .derived import factors
from .gap import GAP, ends_of_gap

REQUIRED = ("estimator", "parameter", "measure", "value")
_OPTIONAL = ("replications", "comparable", "note")
_OF_COMPARISON = ("ours", "theirs", "z", "their_n")
_VERDICTS = ("yes", "roughly", "no")
SYNONYMS = {"estimate": "mean", "se": "model_se", "sd over seeds": "empirical_se"}


def match_table(table: str, where: Mapping[str, Any], layout: Layout) -> dict[str, Any]:
    """The figures of a file or bundled table that belong to ``layout``, as JSON holds them.

    Its other columns are axes of the grid, fixed arguments of the design, or settled by ``where``.
    """
    for axis in layout.grid:
        if axis in (*REQUIRED, *_OPTIONAL, *_OF_COMPARISON):
            raise InputError(
                f"A comparison with published figures has its own '{axis}'; rename that axis."
            )
    frame = _read(table, [*layout.grid, *layout.study["arguments"], *where])
    conditions = [name for name in frame if name not in (*REQUIRED, *_OPTIONAL)]
    for name in where:
        if name not in (*conditions, *layout.grid):
            raise unknown("column", name, [*conditions, *layout.grid], " in [published] 'where'")
    allowed = {name: [value] for name, value in layout.study["arguments"].items()}
    allowed |= {**layout.grid, "estimator": list(layout.estimators)}
    for name, value in where.items():
        own = allowed[name] if name in layout.grid else [value]
        allowed[name] = [label for label in own if label == value]
    for name in conditions:
        if name not in allowed:
            raise InputError(
                f"The table '{table}' has a column '{name}' that is neither a grid axis nor an "
                f"argument of the design. Choose among {listing(frame[name].unique())} with "
                f"'where' in [published]."
            )

    rows: list[dict[str, Any]] = []
    absent: dict[str, list[Any]] = defaultdict(list)  # why each row is left out
    for number, row in enumerate(frame.to_dict("records"), start=1):
        labels = {
            name: [one for one in allowed[name] if name not in row or matches(one, row[name])]
            for name in (*conditions, *layout.grid, "estimator")
        }
        if strays := [name for name, found in labels.items() if not found]:
            absent[strays[0]].append(row.get(strays[0], where.get(strays[0])))
        elif not factors(row["parameter"], layout.parameters):
            absent["parameter"].append(row["parameter"])
        elif others := [end for end in ends_of_gap(row["measure"]) if end not in layout.estimators]:
            absent["estimator"].append(others[0])
        else:
            figure = _figure(row, f"Row {number} of '{table}'")
            for cell in itertools.product(*(labels[axis] for axis in layout.grid)):
                rows.append(dict(zip(layout.grid, cell, strict=True)) | figure)
    lacking = "; ".join(f"{name} {listing(dict.fromkeys(one))}" for name, one in absent.items())
    count = counted(sum(map(len, absent.values())), "figure")
    if not rows:
        raise InputError(
            f"None of the {count} in '{table}' is for this study, which lacks {lacking}."
        )
    left_out = f"Left out: {count}, since the study lacks {lacking}." if absent else ""
    return {"source": TABLES.get(table, Path(table).name), "rows": rows, "left_out": left_out}


def _read(table: str, conditions: list[str]) -> pd.DataFrame:
    """Every cell as text, since a figure's trailing zeros tell how it was rounded."""
    path = Path(__file__).with_name(f"{table}.csv") if table in TABLES else Path(table)
    if not path.suffix:
        raise unknown("published table", table, TABLES)
    typed = as_table(path)
    frame = as_table(path, dict.fromkeys(typed.columns, "id"))
    spelling = {name.lower(): name for name in (*conditions, *REQUIRED, *_OPTIONAL)}
    for name in typed.select_dtypes(
        "float"
    ):  # the reader knows whether a comma is the decimal mark
        pointed = frame[name].astype("string").str.replace(",", ".")
        same = pd.to_numeric(pointed, errors="coerce").eq(typed[name]).fillna(False)
        frame[name] = pointed.where(same, frame[name].astype("string"))
    frame = frame.dropna(how="all")
    frame.columns = [
        name if name in conditions else spelling.get(name.lower(), name) for name in map(str, frame)
    ]
    frame = frame.loc[:, frame.notna().any().to_numpy() | frame.columns.isin(REQUIRED)]
    for name in frame.columns[frame.columns.duplicated()]:
        raise InputError(f"The table '{table}' has two columns named '{name}'.")
    for name in REQUIRED:
        if name not in frame:
            raise InputError(f"The table '{table}' has no column '{name}', only {listing(frame)}.")
    if frame.empty:
        raise InputError(f"The table '{table}' has no rows.")
    return frame.astype(object).map(lambda cell: "" if pd.isna(cell) else str(cell).strip())


def _figure(row: Mapping[str, str], place: str) -> dict[str, Any]:
    measure, verdict = row["measure"].lower(), row.get("comparable", "").lower() or "yes"
    if ends := ends_of_gap(row["measure"]):
        measure = f"gap_closed({', '.join(ends)})"
    elif measure not in (*MEASURES, *SYNONYMS):
        raise unknown("measure", measure, [*MEASURES, *SYNONYMS, GAP], f" in r{place[1:]}")
    if verdict not in _VERDICTS:
        raise InputError(f"{place} has comparable '{verdict}', not one of {listing(_VERDICTS)}.")
    value = _number(row["value"], f"{place} has the value")
    if measure in SHARES and not 0 <= value <= 1:
        raise InputError(f"{place} has a {measure} of {value}. Give it as a share, from 0 to 1.")
    count = None
    if row.get("replications"):
        count = _number(row["replications"], f"{place} has the replications")
        if count < 1 or count % 1 or count.as_tuple().exponent == -3:  # 1.000 may be a thousand
            raise InputError(f"{place} has {count} replications. Give a count such as 1000.")
    return {
        "estimator": row["estimator"],
        "parameter": row["parameter"],
        "measure": measure,
        "value": str(value),
        "replications": count and int(count),
        "comparable": verdict,
    }


def _number(text: str, context: str) -> Decimal:
    try:
        number = Decimal(text.replace("\N{MINUS SIGN}", "-"))
    except InvalidOperation:
        number = Decimal("NaN")
    if not number.is_finite():
        raise InputError(f"{context} '{text}', which is not a plain number such as 1200 or -0.050.")
    return number
