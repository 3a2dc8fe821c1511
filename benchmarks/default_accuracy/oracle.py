"""Each design's exact maximum-likelihood estimate, its store, and a fit's distance from it.

Nothing here comes from panelcube. `grids` solves the nested and serial designs and `sampler` the
crossed ones. A sample is of one of three kinds.

regular
    Every standard deviation is at least two standard errors from 0, and phi as far from 1 and -1.
    The distance is the largest |estimate - exact| / exact standard error.
irregular
    Some parameter is on or near a bound, or so weakly identified that its standard error means
    nothing. The distance is the root of twice the drop in the exact log-likelihood from its maximum
    to the fit's estimates. Where the likelihood is quadratic, this is never below the regular
    distance. For a crossed design the drop comes from the stored score and information in the
    coordinates of `search`, so it is accurate for small distances and rough for large ones.
infinite
    The likelihood still rises where an effect has 15 times the standard deviation of the link's
    error. There is no estimate to be near to, and a fit must warn.
"""

import csv
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, fields
from pathlib import Path

import grids
import numpy as np
import sampler
from designs import Design, checksum
from search import Box, Expansion

STORE = Path(__file__).with_name("exact.csv")


@dataclass(frozen=True)
class Exact:
    """One row of the store."""

    number: int
    checksum: str
    kind: str
    estimates: np.ndarray  # in the order of `Design.names`
    errors: np.ndarray  # NaN for a parameter on its bound
    llf: float  # NaN where the sampler cannot give it
    llf_error: float
    own_error: float  # of the estimates, in standard errors
    peaks: int
    seconds: float
    point: np.ndarray  # this and the next two are in the coordinates of `search`
    score: np.ndarray
    information: np.ndarray

    def distance(self, design: Design, estimates: np.ndarray) -> float:
        """How far a fit's estimates are from these, in standard errors."""
        if self.kind == "regular":
            distance = np.abs((estimates - self.estimates) / self.errors).max()
        else:
            distance = np.sqrt(2 * np.maximum(self._drop(design, estimates), 0))
        return math.inf if np.isnan(distance) else float(distance)

    def _drop(self, design: Design, estimates: np.ndarray) -> float:
        box = Box(design)
        parameters = estimates.copy()
        if design.structure == "serial":
            parameters[2:] = _marginal(*estimates[2:], box.parameters(self.point)[2])
        if not np.isfinite(parameters).all():
            return math.inf
        point = box.point(parameters)
        if design.structure != "crossed":
            function = grids.log_likelihood(design, design.table())
            return function(self.point) - function(point)
        # Along a bound the expansion may turn upwards far away, where it no longer holds.
        step = point - self.point
        information = self.information.reshape(len(step), -1)
        return abs(self.score @ step) + abs(step @ information @ step) / 2


def _marginal(innovation_sd: float, phi: float, exact_sd: float) -> tuple[float, float]:
    """A fit's marginal sd and phi. At phi = 1 or -1 its estimates leave that sd open."""
    if innovation_sd == 0 and abs(phi) != 1:
        return 0.0, 0.0
    if abs(phi) == 1:
        return exact_sd, phi
    return innovation_sd / math.sqrt(1 - phi**2), phi


def solve(design: Design) -> Exact:
    started = time.process_time()
    table, intercept = design.sample()
    box = Box(design)
    maximum = sampler.maximum if design.structure == "crossed" else grids.maximum
    peak = maximum(design, table, box.truth(intercept))
    point, llf, score, information = peak.expansion
    estimates = box.reported(point)
    errors = standard_errors(box, peak.expansion)
    room = estimates[2:].copy()
    if design.structure == "serial":
        room[1] = 1 - abs(room[1])
    if box.is_infinite(point):
        kind = "infinite"
    else:
        kind = "regular" if np.all(room >= 2 * errors[2:]) else "irregular"
    return Exact(
        design.number,
        checksum(table),
        kind,
        estimates,
        errors,
        llf,
        peak.llf_error,
        peak.error,
        peak.peaks,
        round(time.process_time() - started, 1),
        point,
        score,
        information.ravel(),
    )


def standard_errors(box: Box, peak: Expansion) -> np.ndarray:
    """By the delta method, with the parameters on a bound taken as known."""
    room = np.minimum(peak.point - box.bounds[0], box.bounds[1] - peak.point)
    free = room > 0
    if box.design.structure == "serial" and peak.point[2] == 0:
        free[3] = False
    steps = 1e-4 * np.minimum(room, 1)
    jacobian = np.column_stack(
        [
            (box.reported(peak.point + move) - box.reported(peak.point - move)) / (2 * move.sum())
            for move in np.diag(steps)[free]
        ]
    )
    covariance = np.linalg.inv(peak.information[np.ix_(free, free)])
    variances = np.diag(jacobian @ covariance @ jacobian.T)
    return np.sqrt(np.where(free & (variances > 0), variances, np.nan))


def load() -> dict[int, Exact]:
    """The stored results by design number."""
    if not STORE.exists():
        return {}
    with STORE.open(newline="") as file:
        rows = list(csv.DictReader(file))
    results = (
        Exact(*(_parsed(row[field.name], field.type) for field in fields(Exact))) for row in rows
    )
    return {exact.number: exact for exact in results}


def extend(designs: Iterable[Design], again: bool) -> None:
    """Solve the designs that the store lacks, the smallest first, and save after each."""
    for design in sorted(designs, key=lambda design: design.rows):
        stored = load().get(design.number)
        if stored and stored.checksum == checksum(design.table()) and not again:
            continue
        exact = solve(design)
        _save(load() | {design.number: exact})
        print(
            f"{design.number}: {design.family}, {design.layout}, {design.rows} rows: {exact.kind},",
            f"own error {exact.own_error:.3f}, {exact.seconds} s",
            flush=True,
        )


def _save(results: dict[int, Exact]) -> None:
    names = [field.name for field in fields(Exact)]
    draft = STORE.with_suffix(".draft")
    with draft.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(names)
        for number in sorted(results):
            writer.writerow(_cell(value) for value in vars(results[number]).values())
    draft.replace(STORE)


def _cell(value: object) -> str:
    if isinstance(value, np.ndarray):
        return " ".join(map(_cell, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _parsed(cell: str, kind: type) -> object:
    return np.array(cell.split(), float) if kind is np.ndarray else kind(cell)
