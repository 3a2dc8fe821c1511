"""Summaries as tables for people."""

from typing import Any

import pandas as pd
import xarray as xr

from ..estimators.errors import InputError, counted
from ..estimators.summary import format_number
from .cube import grid_axes, scheme_of, study_of, with_labels
from .revisions import revision_notes
from .schema import NEEDED, ROC_POINT

_COUNTS = {"failure_rate": "failure_rate", "n": "mean_n"}
_SIMULATION = (
    "truth",
    "bias",
    "bias_mcse",
    "rmse",
    "empirical_se",
    "model_se",
    "coverage",
    "coverage_mcse",
)


def summary_frame(summary: xr.Dataset) -> pd.DataFrame:
    """One row for each cell, estimator and parameter or statistic, less what an estimator lacks."""
    summary = with_labels(summary)
    fitted = summary["mean_n"] > 0
    grid, last = grid_axes(summary), "statistic" if "statistic" in summary.dims else "parameter"
    keep = fitted.any(grid)
    if last == "parameter" or not keep.any():  # an estimator that always fails is shown too
        keep |= ~fitted.any([*grid, last])
    frame = summary.assign({"to keep": keep}).to_dataframe([*grid, "estimator", last])
    frame = frame[frame.pop("to keep")]
    return frame[sorted(frame, key=lambda name: name != "truth")]


def _columns(summary: xr.Dataset, interval: str | None) -> dict[str, str]:
    """The measures that fit on a screen, by their headings."""
    if "percentile_lower" in summary:
        kind = interval or "percentile"
        bounds = {"2.5%": f"{kind}_lower", "97.5%": f"{kind}_upper"}
        return {"estimate": "truth", "bootstrap_se": "empirical_se", **bounds, "bias": "bias"}
    if interval is not None:
        raise InputError("Only a bootstrap has a choice of intervals.")
    if "statistic" in summary.coords:
        tests = ("rejection", "rejection_mcse") * bool(summary["rejection_n"].any())
        return {name: name for name in ("mean", "mean_mcse", "median", *tests)}
    if scheme_of(summary) == "none":
        return {"estimate": "mean", "sd_over_seeds": "empirical_se", "se": "model_se"}
    if "combined" in summary:
        return {"uncorrected": "truth", "combined": "combined", "se": "combined_se"}
    compared = ("relative_precision",) * ("relative_precision" in summary)
    return {name: name for name in (*_SIMULATION, *compared)}


def main_columns(summary: xr.Dataset, interval: str | None = None) -> pd.DataFrame:
    """The main measures, as text. The points of ROC curves are left to plots."""
    if "statistic" in summary.dims:
        others = [name for name in summary["statistic"].to_numpy() if not ROC_POINT.fullmatch(name)]
        summary = summary.sel(statistic=others) if others else summary
    columns = _columns(summary, interval) | _COUNTS
    frame = summary_frame(summary)[list(columns.values())].set_axis(list(columns), axis=1)
    return flattened(frame.map(format_number).assign(n=frame["n"])).astype(str)


def flattened(table: pd.DataFrame) -> pd.DataFrame:
    """With its labels as columns. The count of fits makes way for a grid axis named ``n``."""
    return table.rename(columns={"n": "n_fits"} if "n" in table.index.names else {}).reset_index()


def format_summary_table(summary: xr.Dataset, interval: str | None = None) -> str:
    """The main measures, with a line on whatever makes them rest on fewer fits than expected."""
    table = main_columns(summary, interval).to_string(index=False)
    return "\n".join([table, *summary_notes(summary, interval)])


def summary_notes(summary: xr.Dataset, interval: str | None = None) -> list[str]:
    lines = revision_notes(summary)
    if "percentile_lower" in summary:
        lines += _describe_intervals(summary_frame(summary), interval or "percentile")
    counts = summary["failure_rate_n"]
    planned = study_of(summary).get("replications", 0)
    if NEEDED in summary:  # a cell that has met its target lacks nothing
        counts = counts.where((summary[NEEDED] == 0) | (counts < summary[NEEDED]), planned)
    if (run := int(counts.min())) < planned:
        lines.append(f"Incomplete: some cells have {run:,} of {counted(planned, 'replication')}.")
    elif "combined" in summary and summary_frame(summary)["combined"].isna().any():
        lines.append(
            "A combined estimate needs one from every sub-panel; 'status' says what failed."
        )
    if "model_se" in summary and (summary["model_se_n"] < summary["mean_n"]).any():
        lines.append("Some fits have no standard error: they count for bias, but not for coverage.")
    return lines


def _describe_intervals(frame: pd.DataFrame, kind: str) -> list[str]:
    lines = [f"Intervals: {kind}."]
    if kind == "bca" and frame[["bca_lower", "bca_upper"]].isna().any(axis=None):
        lines.append("A bound that is missing lies beyond all the resamples.")
    if kind == "percentile" and (frame["bias"].abs() > frame["empirical_se"] / 2).any():
        lines.append(
            "A bias exceeds half the error. These intervals double it; basic ones remove it."
        )
    return lines


def resampling_json(summary: xr.Dataset, interval: str | None = None) -> dict[str, Any]:
    """The resampling results of a single estimator, by parameter."""
    keys = {"estimate": "params", "combined": "params", "bootstrap_se": "se"}
    keys |= {"2.5%": "lower", "97.5%": "upper"}
    frame = summary_frame(summary).droplevel("estimator")
    columns = _columns(summary, interval) | _COUNTS
    return {keys.get(heading, heading): frame[name].to_dict() for heading, name in columns.items()}
