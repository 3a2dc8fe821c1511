"""The unit of work: some consecutive replications of one cell of the grid."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from ..estimators.data.panel import Panel
from ..estimators.errors import InputError, listing
from ..estimators.estimate import Estimate
from ..estimators.method import Method
from ..estimators.model import Model
from ..estimators.numerics import threads
from ..estimators.status import STATUS_CODES, Status
from .own.packing import UnavailableError
from .seeds import estimator_seed
from .sources import Source
from .statistics import Fit, measure
from .units import Block, Chunk


@dataclass(frozen=True)
class Cell:
    """One point of the grid: its samples, and a model for each estimator."""

    index: tuple[int, ...]
    source: Source
    models: tuple[Model, ...]
    identified: tuple[tuple[str, ...], ...] = ()
    """For each model, the parameters of its fit to the full data, which a resample must keep."""


@dataclass(frozen=True)
class Job:
    """All that a worker needs for any chunk of a study. It is sent to each worker once."""

    seed: int
    cells: tuple[Cell, ...]
    parameters: tuple[str, ...]
    estimators: tuple[str, ...]  # their labels
    kinds: tuple[str, ...] = ()  # of the statistics to keep
    statistics: tuple[str, ...] = ()


Gate = Callable[[int, int], str | None]
"""Told the replication and the estimator before each fit, it may give a reason to pass it over."""
DRAWING = -1  # in place of an estimator, before the sample is drawn
UNFORESEEN = "The study's first sample had no parameter"


def run_chunk(job: Job, chunk: Chunk, gate: Gate = lambda replication, column: None) -> Block:
    """Fit every estimator to every sample of a chunk. A failure is recorded, never raised."""
    began = time.perf_counter()
    cell = job.cells[chunk.cell]
    shape = (chunk.stop - chunk.start, len(cell.models))
    arrays: dict[str, NDArray[Any]] = {
        "estimate": np.full((*shape, len(job.parameters)), np.nan),
        "se": np.full((*shape, len(job.parameters)), np.nan),
        "seconds": np.zeros(shape, dtype=np.float32),
        "message": np.full(shape, "", dtype=object),
        "status": np.full(shape, STATUS_CODES[Status.ERROR], dtype=np.uint8),
    }
    if job.statistics:
        arrays["statistics"] = np.full((*shape, len(job.statistics)), np.nan)
    position = {name: j for j, name in enumerate(job.parameters)}
    with one_thread():
        for row, replication in enumerate(range(chunk.start, chunk.stop)):
            if reason := gate(replication, DRAWING):
                arrays["message"][row] = reason
                continue
            sample = cell.source.sample(job.seed, replication)
            for column in chunk.estimators or range(len(cell.models)):
                model = cell.models[column]
                if reason := gate(replication, column):
                    arrays["message"][row, column] = reason
                    continue
                required = cell.identified[column] if cell.identified else ()
                method = seeded_method(job, cell, replication, column)
                at, clock = (row, column), time.perf_counter()
                status, message, estimate = _fit(
                    method,
                    partial(sample, model),
                    position,
                    required,
                    arrays["estimate"][at],
                    arrays["se"][at],
                )
                arrays["seconds"][at] = seconds = time.perf_counter() - clock
                if estimate is not None and job.statistics:
                    stream = (cell.source, job.seed, replication)
                    fit = Fit(model, sample(model), estimate, seconds, *stream)
                    message += _measure(job, fit, arrays["statistics"][at])
                arrays["status"][at], arrays["message"][at] = STATUS_CODES[status], message.strip()
    return Block(chunk, arrays, time.perf_counter() - began)


def seeded_method(job: Job, cell: Cell, replication: int, column: int) -> Any:
    """An estimator that simulates gets a seed for each sample, unless the study fixes one."""
    method: Any = cell.models[column].method
    if not method.simulates or method.seed is not None:
        return method
    stream = (job.seed, cell.source.key, replication, job.estimators[column])
    return replace(method, seed=estimator_seed(*stream))


def _fit(
    method: Method,
    panel: Callable[[], Panel],
    position: dict[str, int],
    required: tuple[str, ...],
    params: NDArray[Any],
    se: NDArray[Any],
) -> tuple[Status, str, Estimate | None]:
    """Fill ``params`` and ``se``, and give the estimate, if the fit converges."""
    try:
        estimate = method.estimate(panel())
    except UnavailableError:
        raise
    except Exception as error:
        return Status.ERROR, _describe(error), None
    if strangers := [name for name in estimate.names if name not in position]:
        message = f"{UNFORESEEN} {listing(strangers)}."
        return Status.ERROR, message, None
    if lost := [f"'{name}'" for name in required if name not in estimate.names]:
        # The rest may have changed their meaning too, as when a factor loses its base level.
        return Status.SINGULAR, f"This resample does not identify {listing(lost)}.", None
    if estimate.status.converged:
        columns = [position[name] for name in estimate.names]
        params[columns], se[columns] = estimate.params, estimate.se
    message = " ".join(filter(None, (estimate.message, *estimate.warnings)))
    return estimate.status, message, estimate if estimate.status.converged else None


def _measure(job: Job, fit: Fit, statistics: NDArray[Any]) -> str:
    """Fill ``statistics``. If some fail the fit stands, and this says why."""
    failures = ""
    for kind in job.kinds:
        try:
            for name, value in measure(kind, fit):
                statistics[job.statistics.index(name)] = value
        except Exception as error:
            failures += f" No statistics '{kind}': {_describe(error)}"
    return failures


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


@contextmanager
def one_thread() -> Iterator[None]:
    """For our kernels, for BLAS, and for whatever a user's estimator does through OpenMP."""
    with threads.using(1), _openmp().limit(limits=1):
        yield


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")
