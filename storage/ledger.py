"""A writer's record of revisions, and the discarding of fits that a correction has outdated.

The record may claim an older revision than the fits have, but never a newer one. So it is marked
as mixed before a new fit joins old ones, and as current only once the last old fit is gone.
"""

import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from ..estimators.revisions import latest_revision
from .identity import read_attributes
from .layout import open_array, put
from .location import Location
from .locks import Confirm
from .revisions import Outdated, find_outdated, latest_record
from .schema import (
    NOT_RUN,
    REPLICATIONS_PER_CHUNK,
    REVISIONS,
    ROOT,
    SPARE_ROOT,
    VARIABLES,
    Layout,
)


class Ledger:
    """For a cube that exists, and that the caller has claimed."""

    def __init__(self, path: Location, confirm: Confirm) -> None:
        self._path = path
        self._store = path.store()
        self._confirm = confirm
        self._outdated = {one.label: one for one in find_outdated(read_attributes(path))}

    def outdated(self, stored: Layout) -> list[Outdated]:
        """The estimators that hold fits from before a correction."""
        return [one for one in self._outdated.values() if self._has_fits(stored, one.label)]

    def note_mixing(self, labels: Collection[str]) -> None:
        """Call this before storing anything that this release has computed for these estimators."""
        for label in self._outdated.keys() & set(labels):
            one = self._outdated[label]
            revisions = sorted({*one.revisions, latest_revision(one.method)})
            if revisions != one.revisions:
                self._record({label: revisions})
                self._outdated[label] = one._replace(revisions=revisions)

    def bring_up_to_date(self, stored: Layout, wanted: Layout, discard: Collection[str]) -> None:
        """Record the latest revision for each estimator of ``wanted`` that keeps no outdated fit.

        Those to ``discard`` first lose theirs. The cube's present layout is ``stored``.
        """
        kept = {}
        for label, one in self._outdated.items():
            if label in discard or not self._has_fits(stored, label):
                self._clear(stored, label)
            else:
                kept[label] = one
        latest = latest_record(wanted.study)
        self._record({label: latest[label] for label in latest if label not in kept})
        self._outdated = kept

    def _has_fits(self, stored: Layout, label: str) -> bool:
        if not (self._path / "status" / ROOT).exists():
            return False
        status = open_array(self._store, "status")
        return any((status[fits] != NOT_RUN).any() for fits in _blocks(status, stored, label))

    def _clear(self, stored: Layout, label: str) -> None:
        """Forget its fits, status first, and renew what it has found in the full data."""
        arrays = {name: open_array(self._store, name) for name in reversed(stored.per_fit())}
        for fits in _blocks(arrays["status"], stored, label):
            if (arrays["status"][fits] != NOT_RUN).any():
                self._confirm()
                for name, array in arrays.items():
                    array[fits] = VARIABLES[name].fill
        for name, values in stored.given.items():
            axis = len(stored.grid) + VARIABLES[name].dims.index("estimator")
            own: tuple[Any, ...] = (*[slice(None)] * axis, stored.estimators.index(label))
            self._confirm()
            open_array(self._store, name)[own] = values[own]

    def _record(self, changes: Mapping[str, list[int]]) -> None:
        root = json.loads((self._path / ROOT).read() or "")
        record = json.loads(root["attributes"].get(REVISIONS, "{}"))
        if record | changes == record:
            return
        root["attributes"][REVISIONS] = json.dumps(record | changes, sort_keys=True)
        self._confirm()
        for key in (SPARE_ROOT, ROOT):
            put(self._store, key, json.dumps(root, indent=2).encode())


def _blocks(status: Any, stored: Layout, label: str) -> Iterator[tuple[int | slice, ...]]:
    """Where an estimator's fits lie in each chunk."""
    *grid, room, _ = status.shape
    for cell in np.ndindex(*grid):
        for start in range(0, room, REPLICATIONS_PER_CHUNK):
            rows = slice(start, min(start + REPLICATIONS_PER_CHUNK, room))
            yield (*cell, rows, stored.estimators.index(label))
