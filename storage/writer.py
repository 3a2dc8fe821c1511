"""The one writer of a cube.

Every step can be cut short and done again. Zarr replaces each file atomically; a block's status is
written after its results; and readers learn of new or longer arrays from the consolidated metadata,
which is written once they all agree.
"""

import json
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from ..estimators.errors import DataWarning, InputError, counted
from ..estimators.status import STATUS_CODES, Status
from .damage import Promise, remove_damage
from .errors import RunError
from .growth import settle, stage
from .identity import check_destination, spare_root, warn_of_versions
from .layout import create_or_extend, open_array, put
from .ledger import Ledger
from .location import Location
from .locks import Confirm, claim
from .revisions import Outdated
from .schema import (
    CONVERGED_CODES,
    NEEDED,
    NOT_RUN,
    PER_FIT,
    REPLICATIONS_PER_CHUNK,
    ROOT,
    SPARE_ROOT,
    Layout,
)

_ADVICE = "What it holds is safe: put that right, and run the study again to resume."
_READ_AT_ONCE = 32 * REPLICATIONS_PER_CHUNK


Index = tuple[int, ...]
Verdict = Callable[[str], bool]  # on the message of a fit


@contextmanager
def open_writer(
    path: Location, layout: Layout, say: Callable[[str], None] = lambda message: None
) -> Iterator["CubeWriter"]:
    """Claim ``path`` for a study. No new cube is stored there until ``lay_out``."""
    check_destination(path, layout)
    with claim(path, say) as confirm, ThreadPoolExecutor(len(PER_FIT)) as threads:
        yield CubeWriter(path, layout, confirm, threads)


class CubeWriter:
    """Creates, repairs or grows a cube, reports what it lacks, and stores blocks of fits."""

    def __init__(self, path: Location, layout: Layout, confirm: Confirm, threads: Executor) -> None:
        self.path, self._layout = path, layout
        self._confirm, self._threads = confirm, threads
        found = check_destination(path, layout)
        self._store, self._smaller = path.store(), found and found.smaller
        self._arrays: dict[str, Any] = {}
        self._needed: Any = None
        self._ledger: Ledger | None = None  # a new cube has nothing outdated
        self.replications = layout.replications
        """How many the run is to fill."""
        if found is not None:
            warn_of_versions(path, json.loads(found.attributes["versions"]))
            self._repair()

    @property
    def room(self) -> int:
        """How many replications the cube has room for."""
        return int(self._arrays["status"].shape[-2])

    def is_laid_out(self) -> bool:
        """Whether the cube has a place for every fit, and knows the study's target."""
        with self._storing():
            if self._smaller or (group := self._consolidated()) is None:
                return False
        study = json.loads(group.attrs["study"])
        room = min(group["replication"].shape[0], study["replications"])
        target = self._layout.study.get("target_mcse")
        return bool(room >= self.replications and study.get("target_mcse") == target)

    def outdated(self) -> list[Outdated]:
        """The estimators with fits from before a correction of their method."""
        with self._storing():
            return self._ledger.outdated(self._smaller or self._layout) if self._ledger else []

    def revise(self, discard: Collection[str] = ()) -> None:
        """Update the record of revisions, before ``lay_out``.

        The fits of the outdated estimators to ``discard`` count as missing again.
        """
        if self._ledger is None:
            return
        stored = self._smaller or self._layout
        with self._storing():
            if self._consolidated() is None:  # it was cut short before it could hold a fit
                create_or_extend(self._store, stored, exists=True)
            self._check_labels(stored)
            self._ledger.bring_up_to_date(stored, self._layout, discard)
            if discard:
                self._refill()

    def lay_out(self, stale: Verdict = lambda message: False) -> None:
        """Create the cube, or grow it. It never shrinks, and no result is changed.

        If it gains parameters, the fits whose message is ``stale`` count as missing again.
        """
        with self._storing():
            settle(self.path, self._confirm)  # an earlier try may have been cut short
            found = self._smaller and check_destination(self.path, self._layout)
            if found and found.smaller:
                self._grow(found.smaller, stale)
            self._smaller = None
            if not self.is_laid_out():
                create_or_extend(self._store, self._layout, (self.path / ROOT).exists())
            self._open_arrays(self._layout)
            self._record_published()
            if (root := (self.path / ROOT).read()) and root != (self.path / SPARE_ROOT).read():
                put(self._store, SPARE_ROOT, root)

    def missing(
        self, cell: Index, start: int, stop: int, redo: Verdict
    ) -> list[tuple[int, int, Index]]:
        """Stretches of replications, each with the estimators that are still to run in them.

        So are fits that ended in an error whose message ``redo`` accepts.
        """
        gaps = []
        with self._storing():
            for first in range(start, stop, _READ_AT_ONCE):
                region = (*cell, slice(first, min(first + _READ_AT_ONCE, stop)))
                status = self._arrays["status"][region]
                waiting, failed = status == NOT_RUN, status == STATUS_CODES[Status.ERROR]
                if failed.any():
                    waiting[failed] = list(map(redo, self._arrays["message"][region][failed]))
                changes = np.flatnonzero(np.diff(waiting, axis=0).any(axis=1)) + 1
                for begin, end in pairwise([0, *changes.tolist(), len(waiting)]):
                    if columns := tuple(np.flatnonzero(waiting[begin]).tolist()):
                        gaps.append((first + begin, first + end, columns))
        return gaps

    def count_fits(self) -> tuple[int, int]:
        """How many have run, and how many of those failed."""
        counts, status = np.zeros(256, np.int64), self._arrays["status"]
        with self._storing():
            for cell in np.ndindex(status.shape[:-2]):
                for first in range(0, self.room, _READ_AT_ONCE):
                    codes = status[*cell, first : first + _READ_AT_ONCE]
                    counts += np.bincount(codes.ravel(), minlength=len(counts))
        run = counts.sum() - counts[NOT_RUN]
        return int(run), int(run - counts[CONVERGED_CODES].sum())

    def read(self, cell: Index, count: int, column: int) -> dict[str, NDArray[Any]]:
        """The numbers of one estimator's first fits in a cell, with the replications last."""
        names = [name for name in self._arrays if name not in ("seconds", "message")]
        with self._storing():
            return {name: self._arrays[name][*cell, :count, column].T.copy() for name in names}

    def write(
        self,
        cell: Index,
        start: int,
        block: Mapping[str, NDArray[Any]],
        columns: Index | None = None,
    ) -> None:
        """Store consecutive replications from ``start`` on: these estimators' fits, or all."""
        region = (*cell, slice(start, start + len(block["status"])))

        def store(name: str) -> None:
            array, values = self._arrays[name], block[name]
            if columns is not None and len(columns) < values.shape[1]:
                values = array[region]
                values[:, columns] = block[name][:, columns]
            array[region] = values

        with self._storing():
            if self._ledger is not None:
                labels = self._layout.estimators
                self._ledger.note_mixing([labels[j] for j in columns or range(len(labels))])
            # Together, since a bucket is far away. None may outlive a failure, or it could land on
            # top of what the next try writes.
            *results, status = self._arrays
            for write in wait([self._threads.submit(store, name) for name in results]).done:
                write.result()
            store(status)

    def note_needed(self, cell: Index, count: int) -> None:
        """Record at how many replications a cell met the study's target; 0 if it has not."""
        with self._storing():
            if self._needed is not None and self._needed[cell] != count:
                self._needed[cell] = count

    @contextmanager
    def _storing(self) -> Iterator[None]:
        with self.path.explaining("write the cube", RunError, _ADVICE):
            self._confirm()
            yield

    def _grow(self, smaller: Layout, stale: Verdict) -> None:
        if self._consolidated() is None:  # it was cut short before it could hold a fit
            create_or_extend(self._store, smaller, exists=True)
        self._open_arrays(smaller)
        old = replace(smaller, replications=self._consolidated()["replication"].shape[0])
        gains = set(self._layout.parameters) > set(old.parameters)
        self._note_new_baselines()
        stage(self.path, old, self._layout, lambda text: gains and stale(text), self._confirm)
        settle(self.path, self._confirm)

    def _repair(self) -> None:
        with self._storing():
            restored = spare_root(self.path)
            if restored:
                put(self._store, ROOT, restored)
            settle(self.path, self._confirm)
            found = check_destination(self.path, self._layout)  # settling may have grown it
            self._smaller = found and found.smaller
            self._ledger = Ledger(self.path, self._confirm)
            damaged = remove_damage(self._store, Promise.of(self.path))
            if any(key.partition("/")[0] in self._layout.given for key in damaged):
                self._note_new_baselines()
            if damaged:
                create_or_extend(self._store, self._smaller or self._layout, exists=True)
                self._refill()
        if restored:
            message = f"The cube '{self.path}' had a damaged {ROOT}, which has been restored."
            warnings.warn(message, DataWarning, stacklevel=2)
        if damaged:
            warnings.warn(
                f"The cube '{self.path}' had {counted(len(damaged), 'damaged block')}, such as "
                f"{damaged[0]}. What they held is computed again.",
                DataWarning,
                stacklevel=2,
            )

    def _refill(self) -> None:
        """What was lost may lie beyond the replications asked for now."""
        self.replications = max(self.replications, self._consolidated()["replication"].shape[0])

    def _note_new_baselines(self) -> None:
        """In a cube of resampled data, the given variables are fits too: those to the full data."""
        if self._ledger is not None and "full_se" in self._layout.given:
            self._ledger.note_mixing(self._layout.estimators)

    def _consolidated(self) -> Any:
        if not (self.path / ROOT).exists():
            return None
        try:
            return zarr.open_group(self._store, mode="r+", zarr_format=3, use_consolidated=True)
        except ValueError:
            return None

    def _record_published(self) -> None:
        """The figures are no part of the study's identity: the latest run's are kept."""
        attributes = self._consolidated().attrs
        text = self._layout.published and json.dumps(self._layout.published)
        if text and attributes.get("published") != text:
            attributes["published"] = text

    def _open_arrays(self, layout: Layout) -> None:
        self._arrays = {name: open_array(self._store, name) for name in layout.per_fit()}
        if "target_mcse" in layout.study and layout is self._layout:
            self._needed = open_array(self._store, NEEDED)
        self._check_labels(layout)

    def _check_labels(self, layout: Layout) -> None:
        labels = {"parameter": layout.parameters, "statistic": layout.statistics}
        for dim, wanted in labels.items():
            stored = tuple(np.asarray(open_array(self._store, dim)[:])) if wanted else ()
            if stored != wanted:
                raise InputError(
                    f"The cube '{self.path}' holds the {dim}s {', '.join(stored)}, but the study "
                    f"now gives {', '.join(wanted)}. Choose another output path."
                )
