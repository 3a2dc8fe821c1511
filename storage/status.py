"""How far a study has come, as text."""

from collections import Counter

import numpy as np
import pandas as pd
import xarray as xr

from ..estimators.errors import counted
from .cube import study_of
from .precision import describe_capped, has_target, unneeded, waiting
from .revisions import revision_notes
from .schema import CONVERGED_CODES, NEEDED, NOT_RUN, STATUS_NAMES

_REASONS_SHOWN = 8


def count_statuses(cube: xr.Dataset) -> pd.DataFrame:
    """How many fits of each estimator ended in each way."""
    status = cube["status"]
    others = [dim for dim in status.dims if dim != "estimator"]
    counts = {name: (status == code).sum(others) for code, name in STATUS_NAMES.items()}
    if has_target(cube):
        counts[STATUS_NAMES[NOT_RUN]] = waiting(cube).sum(others)
        counts["not-needed"] = unneeded(cube).sum(others)
    return xr.Dataset(counts).compute(scheduler="threads").to_dataframe()


def shown_statuses(cube: xr.Dataset) -> pd.DataFrame:
    """Those that occur."""
    counts = count_statuses(cube)
    return counts.loc[:, counts.any() | (counts.columns == "converged")].reset_index()


def format_status(cube: xr.Dataset) -> str:
    """What the study is, how far it has come, and why fits failed."""
    heading = "\n".join(f"{label + ':':<14}{fact}" for label, fact in describe_study(cube).items())
    counts, reasons = shown_statuses(cube).to_string(index=False), "\n".join(describe_reasons(cube))
    return "\n\n".join(filter(None, (heading, *revision_notes(cube), counts, reasons)))


def describe_study(cube: xr.Dataset) -> dict[str, str]:
    study = study_of(cube)
    source = study["source"]
    left, done = (
        int(mask.sum().compute(scheduler="threads"))
        for mask in (waiting(cube), cube["status"] != NOT_RUN)
    )
    total, bound = done + left, "up to " * has_target(cube)
    fits = (bound if left else "") + counted(total, "fit")
    facts = {
        "Study": study.get("description"),
        "Source": source.get("design") or f"{source['resample']} of {source['data']}",
        "Arguments": "; ".join(f"{name} = {value}" for name, value in study["arguments"].items()),
        "Grid": "; ".join(f"{name} = {values}" for name, values in study["grid"].items()),
        "Replications": f"{bound}{cube.sizes['replication']:,}, seed {study['seed']}",
        "Target": _describe_target(cube) if has_target(cube) else None,
        "Progress": f"{done:,} of {fits} ({done * 100 // total}%), "
        + ("incomplete: run the study again to resume" if left else "complete"),
    }
    return {label: fact for label, fact in facts.items() if fact}


def _describe_target(cube: xr.Dataset) -> str:
    targets = study_of(cube)["target_mcse"].items()
    text = ", ".join(f"{measure}_mcse at most {target:g}" for measure, target in targets)
    needed = cube[NEEDED].compute(scheduler="threads").to_numpy()
    met = needed[needed > 0]
    text += f"; met in {met.size:,} of {counted(needed.size, 'cell')}"
    if met.size:
        counts = " to ".join(f"{count:,}" for count in sorted({met.min(), met.max()}))
        text += f", with {counts} replications"
    return f"{text}. {describe_capped(cube)}".strip()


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
