"""The one writer of a cube.

Every step can be cut short and done again. Zarr replaces each file atomically; a block's status is
written after its results; and readers learn of new or longer arrays from the consolidated metadata,
which is written once they all agree.
"""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from ..estimators.arrays import Bools
from ..estimators.errors import DataWarning, InputError, counted
from ..estimators.status import STATUS_CODES, Status
from .damage import Promise, remove_damage
from .errors import RunError
from .identity import check_destination, package_versions, read_attributes
from .layout import create_or_extend, open_array
from .location import Location
from .locks import Confirm, claim
from .schema import NOT_RUN, PER_FIT, REPLICATIONS_PER_CHUNK, Layout

_ADVICE = "What it holds is safe: put that right, and run the study again to resume."
_READ_AT_ONCE = 32 * REPLICATIONS_PER_CHUNK


@contextmanager
def open_writer(
    path: Location, layout: Layout, say: Callable[[str], None] = lambda message: None
) -> Iterator["CubeWriter"]:
    """Claim ``path`` for a study. No new cube is stored there until ``lay_out``."""
    check_destination(path, layout.study)
    with claim(path, say) as confirm, ThreadPoolExecutor(len(PER_FIT)) as threads:
        yield CubeWriter(path, layout, confirm, threads)


class CubeWriter:
    """Creates, repairs or extends a cube, reports what it lacks, and stores blocks of fits."""

    def __init__(self, path: Location, layout: Layout, confirm: Confirm, threads: Executor) -> None:
        self.path, self._layout = path, layout
        self._confirm, self._threads = confirm, threads
        self._stored = check_destination(path, layout.study)
        self._store = path.store()
        self._arrays: dict[str, Any] = {}
        if self._stored is not None:
            self._warn_of_versions(json.loads(self._stored["versions"]))
            self._repair()

    def is_complete(self, redo: Callable[[str], bool]) -> bool:
        """Whether the cube already holds every replication asked for."""
        with self._storing():
            if not self._is_laid_out():
                return False
            self._open_arrays()
        return not any(self.missing(cell, redo).any() for cell in np.ndindex(self._grid_shape))

    def lay_out(self) -> None:
        """Create the cube, or lengthen it. It never shrinks, and no result is touched."""
        with self._storing():
            if not self._is_laid_out():
                self._create_or_extend()
            self._open_arrays()
            self._record_published()

    def missing(self, cell: tuple[int, ...], redo: Callable[[str], bool]) -> Bools:
        """For each replication asked for, whether a fit in this cell is still to run.

        So is one that ended in an error whose message ``redo`` accepts.
        """
        wanted, parts = self._layout.replications, []
        with self._storing():
            for start in range(0, wanted, _READ_AT_ONCE):
                region = (*cell, slice(start, min(start + _READ_AT_ONCE, wanted)))
                status = self._arrays["status"][region]
                waiting, failed = status == NOT_RUN, status == STATUS_CODES[Status.ERROR]
                if failed.any():
                    waiting[failed] = list(map(redo, self._arrays["message"][region][failed]))
                parts.append(waiting.any(axis=-1))
        return np.concatenate(parts)

    def write(self, cell: tuple[int, ...], start: int, block: Mapping[str, NDArray[Any]]) -> None:
        """Store the fits of consecutive replications, from ``start`` on."""
        region = (*cell, slice(start, start + len(block["status"])))

        def store(name: str) -> None:
            self._arrays[name][region] = block[name]

        with self._storing():
            # Together, since a bucket is far away. None may outlive a failure, or it could land on
            # top of what the next try writes.
            *results, status = self._arrays
            for write in wait([self._threads.submit(store, name) for name in results]).done:
                write.result()
            store(status)

    @contextmanager
    def _storing(self) -> Iterator[None]:
        with self.path.explaining("write the cube", RunError, _ADVICE):
            self._confirm()
            yield

    @property
    def _grid_shape(self) -> tuple[int, ...]:
        return tuple(map(len, self._layout.grid.values()))

    def _create_or_extend(self) -> None:
        exists = (self.path / "zarr.json").exists()
        create_or_extend(self._store, self._layout, exists)
        self._stored = read_attributes(self.path)

    def _repair(self) -> None:
        with self._storing():
            damaged = remove_damage(self._store, Promise.of(self.path))
            if damaged:  # what was lost may lie beyond the replications asked for now
                self._create_or_extend()
                stored = self._consolidated()["replication"].shape[0]
                self._layout = replace(self._layout, replications=stored)
        if damaged:
            warnings.warn(
                f"The cube '{self.path}' had {counted(len(damaged), 'damaged block')}, such as "
                f"{damaged[0]}. What they held is computed again.",
                DataWarning,
                stacklevel=2,
            )

    def _consolidated(self) -> Any:
        if self._stored is None:
            return None
        try:
            return zarr.open_group(self._store, mode="r+", zarr_format=3, use_consolidated=True)
        except ValueError:
            return None

    def _is_laid_out(self) -> bool:
        if (group := self._consolidated()) is None:
            return False
        recorded = json.loads(group.attrs["study"])["replications"]
        return bool(min(group["replication"].shape[0], recorded) >= self._layout.replications)

    def _record_published(self) -> None:
        """The figures are no part of the study's identity: the latest run's are kept."""
        attributes = self._consolidated().attrs
        text = self._layout.published and json.dumps(self._layout.published)
        if text and attributes.get("published") != text:
            attributes["published"] = text

    def _open_arrays(self) -> None:
        self._arrays = {name: open_array(self._store, name) for name in self._layout.per_fit()}
        labels = {"parameter": self._layout.parameters, "statistic": self._layout.statistics}
        for dim, wanted in labels.items():
            stored = tuple(np.asarray(open_array(self._store, dim)[:])) if wanted else ()
            if stored != wanted:
                raise InputError(
                    f"The cube '{self.path}' holds the {dim}s {', '.join(stored)}, but the study "
                    f"now gives {', '.join(wanted)}. Choose another output path."
                )

    def _warn_of_versions(self, stored: Mapping[str, str]) -> None:
        now = package_versions()
        changed = [
            f"{name} {stored[name]}" for name in ("panelcube", "numpy") if stored[name] != now[name]
        ]
        if changed:
            warnings.warn(
                f"The cube '{self.path}' was begun with {' and '.join(changed)}. Replications "
                "added now may not repeat exactly under that version.",
                DataWarning,
                stacklevel=2,
            )
