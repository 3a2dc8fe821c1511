"""Fit a design by the default and by `laplace`, and measure each against the exact estimate.

A fit counts as warned if it raises any warning but the message of the status ``boundary``, or if it
is refused. Times are CPU seconds of a warm `pc.fit` on one thread, from a DataFrame to standard
errors. With a thousand crossed levels `laplace` can take many minutes, so it is stopped after 30
seconds, and that design is left out of its columns.
"""

import math
import signal
import time
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from designs import Design, checksum
from oracle import Exact

import panelcube as pc

METHODS = {"default": None, "laplace": "laplace"}
LIMITS = {None: 0, "laplace": 30}  # CPU seconds; zero for none
WARM_UP_ROWS = 300

_warm: set[tuple[str, str | None]] = set()


def compare(design: Design, exact: Exact) -> dict[str, Any]:
    """One design's row of the results."""
    table = design.table()
    if checksum(table) != exact.checksum:
        raise SystemExit(f"The sample of design {design.number} has changed. Run with --oracle.")
    row = vars(design) | {
        "kind": exact.kind,
        "own_error": exact.own_error,
        "exact": _listed(exact.estimates),
        "exact_errors": _listed(exact.errors),
        "exact_llf": exact.llf,
        "exact_llf_error": exact.llf_error,
    }
    for label, method in METHODS.items():
        measures = _measures(design, table, exact, method)
        row |= {f"{label}_{name}": value for name, value in measures.items()}
    return row


def _measures(
    design: Design, table: pd.DataFrame, exact: Exact, method: str | None
) -> dict[str, Any]:
    if (route := (design.layout, method)) not in _warm:  # load or compile the kernels
        _warm.add(route)
        with suppress(pc.InputError, TimeoutError):
            _timed(design, table.head(WARM_UP_ROWS), method)
    try:
        fit, caught, seconds = _timed(design, table, method)
    except pc.InputError as error:
        return {"distance": math.inf, "warned": True, "status": "refused", "warnings": str(error)}
    except TimeoutError:
        return {"distance": math.nan, "warned": False, "status": "stopped"}
    estimates = fit.params.reindex(design.names).to_numpy()
    ratios = fit.bse.reindex(design.names).to_numpy() / exact.errors
    is_boundary = fit.status == "boundary"
    return {
        "distance": math.nan if exact.kind == "infinite" else exact.distance(design, estimates),
        "warned": any(not (is_boundary and w.category is pc.ConvergenceWarning) for w in caught),
        "status": fit.status,
        "route": fit.method,
        "seconds": seconds,
        "estimates": _listed(estimates),
        "error_ratio": ratios[np.abs(ratios - 1).argmax()] if exact.kind == "regular" else math.nan,
        "llf_gap": fit.llf - exact.llf,
        "llf_error": fit.llf_error,
        "warnings": " | ".join(str(warning.message) for warning in caught),
    }


def _timed(
    design: Design, table: pd.DataFrame, method: str | None
) -> tuple[pc.Result, list[warnings.WarningMessage], float]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        started = time.process_time()
        signal.signal(signal.SIGPROF, _stop)
        signal.setitimer(signal.ITIMER_PROF, LIMITS[method])
        try:
            fit = pc.fit(design.formula, table, method, family=design.family, threads=1)
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)
        return fit, caught, time.process_time() - started


def _stop(*_: object) -> None:
    raise TimeoutError


def _listed(values: np.ndarray) -> str:
    return " ".join(f"{value:.5g}" for value in values)
