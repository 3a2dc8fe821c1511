"""A cube's measures beside the published ones."""

import json
import math
import os
from decimal import Decimal
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ...estimators.errors import InputError, counted, listing
from ...estimators.summary import format_number
from ..cube import check_labels, open_cube, scheme_of
from ..measures import SHARES
from ..revisions import revision_notes
from ..summaries import check_cube, summarize
from .derived import factors, with_parameters
from .gap import ends_of_gap, gap_closed
from .table import SYNONYMS

_OF_FULL_DATA = {"estimate": "truth", "se": "full_se"}
AGREEMENT = 3
_FEW = 30  # replications


def compare_published(cube: xr.Dataset | str | os.PathLike[str]) -> pd.DataFrame:
    """A cube's measures beside the published figures that its study names, one row for each.

    ``z`` is ``ours`` less ``theirs``, over ``se``, which counts our Monte Carlo error, theirs and
    their rounding. ``n`` and ``their_n`` are the replications. ``cube`` may be a selection.
    """
    if not isinstance(cube, xr.Dataset):
        cube = open_cube(cube)
    check_cube(cube)
    figures = _published(cube)["rows"]
    keys = _keys(figures)
    check_labels(cube, [*keys, "parameter"])
    rows, lacking = _rows_of(cube, figures)
    if not rows:
        raise InputError(lacking or "No published figure belongs to this part of the cube.")
    cube = cube.expand_dims([key for key in (*keys, "parameter") if key not in cube.dims])
    named = {key: list(dict.fromkeys(row[key] for row in rows)) for key in (*keys, "parameter")}
    derived = with_parameters(cube, named.pop("parameter"))
    summary = summarize(derived.sel(named))
    if scheme_of(cube) not in (None, "none"):
        summary["full_se"] = derived["full_se"].sel(named).compute(scheduler="threads")
    labels, records = [*keys, "parameter", "measure"], []
    for row in rows:
        place = {key: row[key] for key in labels[:-1]}
        if gap := ends_of_gap(row["measure"]):
            ours = gap_closed(derived.sel(place | {"estimator": [row["estimator"], *gap]}))
        else:
            ours = _measured(summary.sel(place), row["measure"])
        records.append(_compare(*ours, row))
    index = pd.MultiIndex.from_frame(pd.DataFrame(rows)[labels])
    return pd.DataFrame(records, index).astype({"their_n": "Int64"})


def _rows_of(cube: xr.Dataset, figures: list[dict[str, Any]]) -> tuple[list[dict[str, Any]], str]:
    """The figures that a selection can be compared with, and a line on any that need more of it."""
    held = {key: set(np.atleast_1d(cube[key]).tolist()) for key in _keys(figures)}
    parameters = np.atleast_1d(cube["parameter"]).tolist()
    rows, lacking = [], set()
    for row in figures:
        if all(row[key] in held[key] for key in held) and factors(row["parameter"], parameters):
            if ends := set(ends_of_gap(row["measure"])) - held["estimator"]:
                lacking |= ends
            else:
                rows.append(row)
    line = (
        f"Left out: figures that measure against the estimator {listing(sorted(lacking))}, which "
        "this part of the cube lacks. Keep it in the selection."
    )
    return rows, line if lacking else ""


def _keys(figures: list[dict[str, Any]]) -> list[str]:
    """The grid's axes, as every row names them, and the estimator."""
    return [*takewhile(lambda key: key != "parameter", figures[0])]


def _published(cube: xr.Dataset) -> dict[str, Any]:
    if "published" not in cube.attrs:
        raise InputError(
            "The study of this cube names no published figures. Add 'published' to it and run it "
            "again, which computes nothing anew."
        )
    published: dict[str, Any] = json.loads(cube.attrs["published"])
    return published


def _measured(summary: xr.Dataset, measure: str) -> tuple[float, float, int]:
    """Its value, its Monte Carlo error and its replications."""
    if "full_se" in summary and measure in _OF_FULL_DATA:
        return float(summary[_OF_FULL_DATA[measure]]), 0.0, 1
    name = SYNONYMS.get(measure, measure)
    return float(summary[name]), float(summary[f"{name}_mcse"]), int(summary[f"{name}_n"])


def _compare(ours: float, mcse: float, n: int, row: dict[str, Any]) -> dict[str, Any]:
    printed, their_n, measure = Decimal(row["value"]), row["replications"], row["measure"]
    # If both sides run the same experiment, one replication varies as much there as here.
    theirs, one_draw = float(printed), mcse**2 * n
    if measure in SHARES:  # pooled, since a share of 0 or 1 would claim to have no error
        share = (ours * n + theirs * (their_n or n)) / max(n + (their_n or n), 1)
        one_draw = share * (1 - share)
    rounding = 10.0 ** int(printed.as_tuple().exponent) / math.sqrt(12)
    se = math.sqrt(one_draw * (1 / max(n, 1) + (1 / their_n if their_n else 0)) + rounding**2)
    return {
        "ours": ours,
        "theirs": theirs,
        "se": se,
        "z": (ours - theirs) / se,
        "n": n,
        "their_n": their_n,
        "comparable": row["comparable"],
    }


def comparison_text(comparison: pd.DataFrame) -> pd.DataFrame:
    """The columns that fit on a screen, as text."""
    shown = comparison[["ours", "theirs", "se"]].map(format_number)
    shown["z"] = ["-" if math.isnan(z) else f"{z:+.1f}" for z in comparison["z"]]
    return shown.assign(comparable=comparison["comparable"].array).reset_index().astype(str)


def comparison_notes(cube: xr.Dataset, comparison: pd.DataFrame) -> list[str]:
    published = _published(cube)
    lines = [*revision_notes(cube), f"Theirs: {published['source']}."]
    for verdict, noun in (("yes", "comparable figure"), ("roughly", "roughly comparable figure")):
        if len(z := comparison["z"][comparison["comparable"] == verdict]):
            near = int((z.abs() <= AGREEMENT).sum())
            lines.append(
                f"Within {AGREEMENT} standard errors: {near:,} of {counted(len(z), noun)} "
                f"({near / len(z):.1%})."
            )
    simulated = comparison["their_n"].fillna(0) > 1
    if (comparison["n"][simulated] < _FEW).any():
        lines.append(
            f"Errors from fewer than {_FEW} replications are themselves uncertain, so expect more "
            "large values of z than a normal distribution has."
        )
    if comparison["their_n"].isna().any():
        lines.append("Where the table gives no replications, its Monte Carlo error is not counted.")
    if unknown := int(comparison["z"].isna().sum()):
        lines.append(
            f"No z for {counted(unknown, 'figure')}, so no agreement: too few fits converged, or a "
            "gap to be closed cannot be told from zero."
        )
    _, lacking = _rows_of(cube, published["rows"])
    return list(filter(None, [*lines, published["left_out"], lacking]))
