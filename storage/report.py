"""One HTML page about a cube, which needs no other file."""

import base64
import io
import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure

from ..estimators.errors import InputError
from .cube import grid_axes, scheme_of, study_of
from .export import numeric_columns
from .plots import plot
from .published.comparison import AGREEMENT, compare_published, comparison_notes, comparison_text
from .schema import ROC_POINT
from .status import describe_reasons, describe_study, shown_statuses
from .summaries import summarize
from .tables import main_columns, summary_notes

_MOST_ROWS = 2000
_MOST_PLOTTED = 6  # parameters
_BANDS = "Bands are 95% Monte Carlo intervals."


def render_report(cube: xr.Dataset, name: str) -> str:
    summary, study = summarize(cube), study_of(cube)
    estimators = pd.DataFrame(
        [
            (label, ", ".join(f"{key} = {value}" for key, value in options.items()))
            for label, options in study["estimators"].items()
            if label in cube["estimator"]
        ],
        columns=["estimator", "settings"],
    )
    published, published_notes = None, []
    if "published" in cube.attrs:
        try:
            comparison = compare_published(cube)
        except InputError as error:  # a selection may hold none of the figures
            published_notes = [str(error)]
        else:
            far = (comparison["z"].abs() > AGREEMENT).tolist()
            published = _table(comparison_text(comparison), far)
            published_notes = comparison_notes(cube, comparison)
    statistics = summarize(cube, statistics=True) if "statistics" in cube else None
    figures, left_out = _figures(cube, summary, statistics)
    template = Path(__file__).with_name("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(template).render(
        name=name,
        facts=describe_study(cube),
        estimators=_table(estimators),
        statuses=_table(shown_statuses(cube)),
        reasons=describe_reasons(cube),
        summary=_table(main_columns(summary)),
        summary_notes=summary_notes(summary),
        statistics=None if statistics is None else _table(main_columns(statistics)),
        figures=figures,
        left_out=left_out,
        published=published,
        published_notes=published_notes,
        versions=json.loads(cube.attrs["versions"]),
    )


def _table(table: pd.DataFrame, marked: list[bool] | None = None) -> dict[str, Any]:
    return {
        "columns": list(table.columns),
        "numeric": numeric_columns(table),
        "rows": table.head(_MOST_ROWS).astype(str).to_numpy().tolist(),
        "marked": marked or [False] * len(table),
        "more": max(len(table) - _MOST_ROWS, 0),
    }


def _figures(
    cube: xr.Dataset, summary: xr.Dataset, statistics: xr.Dataset | None
) -> tuple[list[tuple[str, str]], list[str]]:
    """Captions with their pictures, and what could not be drawn."""
    figures, left_out = [], []
    others = [dim for dim in summary["mean_n"].dims if dim != "parameter"]
    fitted = summary["parameter"][(summary["mean_n"] > 0).any(others)].to_numpy()
    if len(fitted) > _MOST_PLOTTED:
        left_out.append(f"Only the first {_MOST_PLOTTED} of {len(fitted):,} parameters are drawn.")
    chosen = {"parameter": fitted[:_MOST_PLOTTED]}
    wanted = [] if statistics is None else list(_of_statistics(statistics))
    wanted += _wanted(cube.sel(chosen), summary.sel(chosen)) if len(fitted) else ()
    for caption, draw in wanted:
        try:
            figure, picture = draw(), io.BytesIO()
        except InputError as error:
            left_out.append(f"Not drawn: {caption.partition('.')[0]}. {error}")
            continue
        figure.savefig(picture, format="png", dpi=110)
        figures.append((caption, base64.b64encode(picture.getvalue()).decode()))
    return figures, left_out


def _of_statistics(summary: xr.Dataset) -> Iterator[tuple[str, Callable[[], Figure]]]:
    if summary["rejection_n"].any() and any(summary.sizes[dim] > 1 for dim in grid_axes(summary)):
        yield f"Rejection by the tests at 5%. {_BANDS}", partial(plot, summary, "power")
    if any(map(ROC_POINT.fullmatch, summary["statistic"].to_numpy())):
        yield f"Mean ROC curves. {_BANDS}", partial(plot, summary, "roc")


def _wanted(cube: xr.Dataset, summary: xr.Dataset) -> Iterator[tuple[str, Callable[[], Figure]]]:
    grid = [dim for dim in grid_axes(cube) if cube.sizes[dim] > 1]
    simulated = scheme_of(cube) is None
    if grid and simulated:
        for measure in ("bias", "rmse", "coverage", "rejection"):
            if summary[measure].notnull().any():
                caption = f"{measure.capitalize().replace('Rmse', 'RMSE')}."
                if len(grid) > 1:
                    yield caption, partial(plot, summary, "nested-loop", measure=measure)
                else:
                    caption += f" {_BANDS}"
                    yield caption, partial(plot, summary, "measure", measure=measure)
    else:
        yield "Estimates.", partial(plot, summary, "coefficients")
    last = cube.isel({dim: [-1] for dim in grid})
    where = " in the last cell" * bool(grid)
    caption = f"Distribution of the estimates{where}. Shown are their central 99% and quartiles."
    yield caption, partial(plot, last, "distribution")
    if simulated and summary["coverage"].notnull().any():
        yield f"The 95% intervals{where}. Orange ones miss the truth.", partial(plot, last, "zip")
