"""How far a study has come, as text."""

from collections import Counter

import numpy as np
import pandas as pd
import xarray as xr

from ..estimators.errors import counted
from .cube import study_of
from .schema import CONVERGED_CODES, NOT_RUN, STATUS_NAMES

_REASONS_SHOWN = 8


def count_statuses(cube: xr.Dataset) -> pd.DataFrame:
    """How many fits of each estimator ended in each way."""
    status = cube["status"]
    others = [dim for dim in status.dims if dim != "estimator"]
    counts = {name: (status == code).sum(others) for code, name in STATUS_NAMES.items()}
    return xr.Dataset(counts).compute(scheduler="threads").to_dataframe()


def shown_statuses(cube: xr.Dataset) -> pd.DataFrame:
    """Those that occur."""
    counts = count_statuses(cube)
    return counts.loc[:, counts.any() | (counts.columns == "converged")].reset_index()


def format_status(cube: xr.Dataset) -> str:
    """What the study is, how far it has come, and why fits failed."""
    heading = "\n".join(f"{label + ':':<14}{fact}" for label, fact in describe_study(cube).items())
    counts, reasons = shown_statuses(cube).to_string(index=False), "\n".join(describe_reasons(cube))
    return "\n\n".join(filter(None, (heading, counts, reasons)))


def describe_study(cube: xr.Dataset) -> dict[str, str]:
    study = study_of(cube)
    source = study["source"]
    total, waiting = (
        cube["status"].size,
        int((cube["status"] == NOT_RUN).sum().compute(scheduler="threads")),
    )
    done = total - waiting
    facts = {
        "Study": study.get("description"),
        "Source": source.get("design") or f"{source['resample']} of {source['data']}",
        "Arguments": "; ".join(f"{name} = {value}" for name, value in study["arguments"].items()),
        "Grid": "; ".join(f"{name} = {values}" for name, values in study["grid"].items()),
        "Replications": f"{cube.sizes['replication']:,}, seed {study['seed']}",
        "Progress": f"{done:,} of {counted(total, 'fit')} ({done * 100 // total}%), "
        + ("incomplete: run the study again to resume" if waiting else "complete"),
    }
    return {label: fact for label, fact in facts.items() if fact}


def describe_reasons(cube: xr.Dataset) -> list[str]:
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
    return lines
