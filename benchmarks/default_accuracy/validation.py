"""Checks of the oracle, wherever a second route reaches the same answer."""

from collections.abc import Iterator
from dataclasses import replace

import grids
import numpy as np
import oracle
import pandas as pd
import sampler
from designs import DESIGNS, FAMILIES, Design
from kernels import Rows
from scipy import special, stats
from search import Box

import panelcube as pc

Check = tuple[str, float, float]  # what is compared, the gap, and the gap that is allowed


def validate() -> bool:
    """Print each check. True if all hold."""
    holds = True
    for checks in (filter_against_sums, grid_against_agq, sampler_against_grid):
        for label, gap, allowed in checks():
            holds &= gap <= allowed
            print(f"{label}: {gap:.2g}", "" if gap <= allowed else f"> {allowed:.2g}", flush=True)
    return holds


def filter_against_sums() -> Iterator[Check]:
    """Series of three times, summed over a plain grid of innovations with scipy's densities."""
    nodes = np.linspace(-7, 7, 141)
    shocks = np.meshgrid(nodes, nodes, nodes, indexing="ij", sparse=True)
    log_weights = sum(stats.norm.logpdf(shock) + np.log(0.1) for shock in shocks)
    for family in FAMILIES:
        y = [0, 7, 2] if family == "poisson" else [0, 1, 1]
        table = pd.DataFrame({"y": y, "g": 0, "t": range(3)})
        index = np.array([-1.0, 0.3, -2.0])
        series = grids.Series(Rows.of(family, table), table)
        gaps = []
        for phi in (-1, -0.6, 0.9, 0.998):
            state = shocks[0]
            total = log_weights + _log_density(family, y[0], index[0] + 2 * state)
            for time in (1, 2):
                state = phi * state + np.sqrt(1 - phi**2) * shocks[time]
                total = total + _log_density(family, y[time], index[time] + 2 * state)
            llf = series.integral(index, 2.0, phi) + series.rows.saturated()
            gaps.append(abs(llf - special.logsumexp(total)))
        yield f"{family}, filter against a sum, llf", max(gaps), 1e-4


def _log_density(family: str, y: int, index: np.ndarray) -> np.ndarray:
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(index))
    link = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}[family]
    return link.logcdf(index) if y else link.logsf(index)


def grid_against_agq() -> Iterator[Check]:
    """The regular nested design of each family with the smallest variances."""
    stored = oracle.load()
    for family in FAMILIES:
        regular = [d for d in _nested(family) if stored[d.number].kind == "regular"]
        design = min(regular, key=lambda design: sum(design.sds))
        exact = stored[design.number]
        fit = pc.fit(design.formula, design.table(), "agq", family=family, nodes=41, threads=1)
        names = list(design.names)
        label = f"design {design.number}, grid against agq"
        yield f"{label}, distance", exact.distance(design, fit.params[names].to_numpy()), 0.02
        yield f"{label}, errors", np.abs(fit.bse[names] / exact.errors - 1).max(), 0.02
        yield f"{label}, llf", abs(fit.llf - exact.llf), 0.005


def sampler_against_grid() -> Iterator[Check]:
    """Nested designs, which the sampler takes for crossed ones."""
    stored = oracle.load()
    for design in (design for family in FAMILIES for design in _nested(family)[:5]):
        exact = stored[design.number]
        table, intercept = design.sample()
        box = Box(design)
        crossed = replace(design, structure="crossed", layout="two factors")
        renamed = table.rename(columns={"b": "g", "a": "h"})
        peak = sampler.maximum(crossed, renamed, box.truth(intercept))
        label = f"design {design.number} ({exact.kind}), sampler against grid"
        distance = exact.distance(design, box.reported(peak.expansion.point))
        yield f"{label}, distance", distance, 0.01 + 3 * peak.error
        if exact.kind == "regular":
            errors = oracle.standard_errors(box, peak.expansion)
            yield f"{label}, errors", np.abs(errors / exact.errors - 1).max(), 0.15
        if np.isfinite(peak.llf_error):
            yield f"{label}, llf", abs(peak.expansion.value - exact.llf), 0.01 + 3 * peak.llf_error


def _nested(family: str) -> list[Design]:
    return [d for d in DESIGNS if (d.structure, d.family) == ("nested", family) and d.rows < 3000]
