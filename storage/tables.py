"""Summaries and progress as tables for people."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..estimators.errors import counted
from ..estimators.summary import format_number
from .cube import scheme_of, study_of
from .schema import CONVERGED_CODES, NOT_RUN, STATUS_NAMES

_SIMULATION_COLUMNS = {
    name: name
    for name in (
        "truth",
        "bias",
        "bias_mcse",
        "rmse",
        "empirical_se",
        "model_se",
        "coverage",
        "coverage_mcse",
        "failure_rate",
    )
} | {"mean_n": "n"}
_BOOTSTRAP_COLUMNS = {
    "truth": "estimate",
    "empirical_se": "bootstrap_se",
    "percentile_lower": "2.5%",
    "percentile_upper": "97.5%",
    "bias": "bias",
    "failure_rate": "failure_rate",
    "mean_n": "n",
}
_JSON_KEYS = {
    "params": "truth",
    "se": "empirical_se",
    "lower": "percentile_lower",
    "upper": "percentile_upper",
    "n": "mean_n",
}
_REASONS_SHOWN = 8


def summary_frame(summary: xr.Dataset) -> pd.DataFrame:
    """One row for each cell, estimator and parameter, less the parameters an estimator lacks."""
    fitted = summary["mean_n"] > 0
    grid = [dim for dim in fitted.dims if dim not in ("estimator", "parameter")]
    keep = fitted.any(grid) | ~fitted.any([*grid, "parameter"])
    frame = summary.assign(keep=keep).to_dataframe([*grid, "estimator", "parameter"])
    frame = frame[frame.pop("keep")]
    return frame[["truth", *frame.columns.drop("truth")]]


def main_columns(summary: xr.Dataset) -> pd.DataFrame:
    """The measures that fit on a screen, as text."""
    columns = _BOOTSTRAP_COLUMNS if scheme_of(summary) else _SIMULATION_COLUMNS
    frame = summary_frame(summary)[list(columns)].rename(columns=columns)
    text = frame.map(format_number).assign(n=frame["n"].astype(str))
    return text.reset_index().astype(str)


def format_summary_table(summary: xr.Dataset) -> str:
    """The main measures, with a line on whatever makes them rest on fewer fits than expected."""
    lines = [main_columns(summary).to_string(index=False)]
    run = int(summary["failure_rate_n"].min())
    planned = study_of(summary).get("replications", run)
    if run < planned:
        lines.append(f"Incomplete: some cells have {run:,} of {counted(planned, 'replication')}.")
    if (summary["model_se_n"] < summary["mean_n"]).any():
        lines.append("Some fits have no standard error: they count for bias, but not for coverage.")
    return "\n".join(lines)


def resampling_json(summary: xr.Dataset) -> dict[str, Any]:
    """The resampling results of a single estimator, by parameter."""
    frame = summary_frame(summary).droplevel("estimator")
    return {key: frame[name].to_dict() for key, name in _JSON_KEYS.items()}


def count_statuses(cube: xr.Dataset) -> pd.DataFrame:
    """How many fits of each estimator ended in each way."""
    status = cube["status"]
    others = [dim for dim in status.dims if dim != "estimator"]
    counts = {name: (status == code).sum(others) for code, name in STATUS_NAMES.items()}
    return xr.Dataset(counts).compute(scheduler="threads").to_dataframe()


def format_status(cube: xr.Dataset) -> str:
    """What the study is, how far it has come, and why fits failed."""
    study, counts = study_of(cube), count_statuses(cube)
    source = study["source"]
    total, waiting = int(counts.to_numpy().sum()), int(counts["not-run"].sum())
    done = total - waiting
    facts = {
        "Study": study.get("description"),
        "Source": source.get("design") or f"{source['resample']} of {source['data']}",
        "Grid": "; ".join(f"{name} = {values}" for name, values in study["grid"].items()),
        "Replications": f"{cube.sizes['replication']:,}, seed {study['seed']}",
        "Progress": f"{done:,} of {counted(total, 'fit')} ({done * 100 // total}%), "
        + ("incomplete: run the study again to resume" if waiting else "complete"),
    }
    heading = "\n".join(f"{label + ':':<14}{fact}" for label, fact in facts.items() if fact)
    shown = counts.loc[:, counts.any() | (counts.columns == "converged")]
    sections = [heading, shown.reset_index().to_string(index=False), _format_reasons(cube)]
    return "\n\n".join(filter(None, sections))


def _format_reasons(cube: xr.Dataset) -> str:
    reasons: Counter[tuple[bool, str, str]] = Counter()
    estimators = cube["estimator"].to_numpy()
    for cell in np.ndindex(cube["status"].shape[:-2]):
        part = cube[["status", "message"]].isel(dict(zip(cube["status"].dims, cell, strict=False)))
        part = part.compute(scheduler="threads")
        status, message = part["status"].to_numpy(), part["message"].to_numpy()
        for index in zip(*np.nonzero((message != "") & (status != NOT_RUN)), strict=True):
            reasons[status[index] in CONVERGED_CODES, estimators[index[1]], message[index]] += 1
    ranked = sorted(reasons.items(), key=lambda item: (item[0][0], -item[1]))
    lines = [
        f"{counted(count, 'fit')} of {estimator} {'warned' if converged else 'failed'}: {message}"
        for (converged, estimator, message), count in ranked[:_REASONS_SHOWN]
    ]
    if len(ranked) > _REASONS_SHOWN:
        lines.append(f"The variable 'message' holds {len(ranked) - _REASONS_SHOWN} more reasons.")
    return "\n".join(lines)
