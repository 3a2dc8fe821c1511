"""The text of a fit's summary."""

import math
import textwrap
from collections.abc import Iterable

import pandas as pd

from .errors import counted
from .estimate import Estimate
from .model import Model
from .registry import METHODS

_WIDTH = 88


class Text(str):
    """Text that a notebook or a prompt shows as it would be printed."""

    def __repr__(self) -> str:
        return str(self)


def format_number(value: float) -> str:
    """Four decimals, or scientific notation where those would say too little or too much."""
    if math.isnan(value):
        return "-"
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e6 else f"{value:.3e}"


def format_table(table: pd.DataFrame) -> str:
    """A table with the columns of ``Result.tidy``, and perhaps some text after them."""
    cells = table.map(lambda cell: cell if isinstance(cell, str | int) else format_number(cell))
    cells["z"] = ["-" if math.isnan(z) else f"{z:.2f}" for z in table["z"]]
    cells["pvalue"] = ["<0.001" if p < 0.001 else format_number(p) for p in table["pvalue"]]
    headings = {"pvalue": "p", "lower": "2.5%", "upper": "97.5%"}
    return str(cells.rename(columns=headings).rename_axis(None).to_string(col_space=9))


def describe_use(estimate: Estimate) -> str:
    units = "" if estimate.units is None else f" of {counted(estimate.units, 'unit')}"
    return counted(estimate.nobs, "row") + units


def _describe_llf(estimate: Estimate) -> str:
    if estimate.llf_error < 5e-5:
        return f"{estimate.llf:.4f}"
    return f"{estimate.llf:.4f} (standard error of integration {estimate.llf_error:.4f})"


def format_remarks(remarks: Iterable[str]) -> str:
    return "\n".join(textwrap.fill(remark, _WIDTH, subsequent_indent="  ") for remark in remarks)


def format_summary(
    model: Model,
    estimate: Estimate,
    table: pd.DataFrame,
    notes: tuple[str, ...],
    warnings: tuple[str, ...],
) -> str:
    method = model.method
    chosen = METHODS[estimate.method or method.name]
    facts = {
        "Method": f"{chosen.name}: {chosen.title}",
        "Formula": model.formula,
        "Selection": getattr(method, "selection", None),
        "Effects": "unit and time" if getattr(method, "time_effects", False) else None,
        "Family": getattr(method, "family", None),
        "Used": describe_use(estimate),
        "Errors": estimate.covariance.description,
        "Log-likelihood": _describe_llf(estimate),
        "Status": f"{estimate.status} after {counted(estimate.iterations, 'iteration')}",
    }
    heading = [f"{label + ':':<16}{fact}" for label, fact in facts.items() if fact]

    if estimate.simulation is not None:
        table = table.assign(**dict(zip(("sim. error", "tau"), estimate.simulation.T, strict=True)))
    tests = [
        f"Test of {test.null}: {test.distribution} = {test.statistic:.3f}, p = {test.pvalue:.4g}."
        for test in estimate.tests.values()
    ]
    alerts = [f"Warning: {message}" for message in (estimate.message, *warnings) if message]
    remarks = format_remarks((*tests, *notes, *alerts))
    sections = ("\n".join(heading), format_table(table), remarks)
    return Text("\n\n".join(filter(None, sections)))
