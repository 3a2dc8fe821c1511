"""The one writer of a cube.

Every step can be cut short and done again. Zarr replaces each file atomically; a block's status is
written after its results; and readers learn of new or longer arrays from the consolidated metadata,
which is written once they all agree.
"""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import zarr
from numpy.typing import NDArray

from ..estimators.arrays import Bools
from ..estimators.errors import DataWarning, InputError
from .identity import check_destination, package_versions, read_attributes
from .layout import create_or_extend
from .schema import NOT_RUN, VARIABLES, Layout


@contextmanager
def open_writer(path: Path, layout: Layout) -> Iterator["CubeWriter"]:
    """Claim ``path`` for a study. Nothing is stored there until ``lay_out``."""
    check_destination(path, layout.study)
    # The system releases this lock when its holder dies, however that happens.
    target = path.resolve()
    new_folders = [folder for folder in target.parents if not folder.exists()]
    lock = filelock.FileLock(target.with_name(f".{target.name}.panelcube-lock"), blocking=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another run is writing the cube '{path}'.") from None
    except OSError as error:
        raise InputError(f"Cannot write a cube at '{path}': {error.strerror}.") from None
    try:
        yield CubeWriter(path, layout)
    finally:
        with suppress(OSError):  # while still held: filelock rejects a lock on an unlinked file
            Path(lock.lock_file).unlink()
        lock.release()
        with suppress(OSError):  # unless the cube is in them
            for folder in new_folders:
                folder.rmdir()


class CubeWriter:
    """Creates or extends a cube, reports what it lacks, and stores blocks of fits."""

    def __init__(self, path: Path, layout: Layout) -> None:
        self.path, self._layout = path, layout
        self._stored = check_destination(path, layout.study)
        self._arrays: dict[str, Any] = {}
        if self._stored is not None:
            self._warn_of_versions(json.loads(self._stored["versions"]))

    def is_complete(self) -> bool:
        """Whether the cube already holds every replication asked for."""
        if not self._is_laid_out():
            return False
        self._open_arrays()
        return not any(self.missing(cell).any() for cell in np.ndindex(self._grid_shape))

    def lay_out(self) -> None:
        """Create the cube, or lengthen it. It never shrinks, and no result is touched."""
        if not self._is_laid_out():
            create_or_extend(self.path, self._layout, exists=self._stored is not None)
            self._stored = read_attributes(self.path)
        self._open_arrays()

    def missing(self, cell: tuple[int, ...]) -> Bools:
        """For each replication asked for, whether a fit in this cell has not run."""
        status = self._arrays["status"][(*cell, slice(self._layout.replications))]
        return np.asarray((status == NOT_RUN).any(axis=-1))

    def write(self, cell: tuple[int, ...], start: int, block: Mapping[str, NDArray[Any]]) -> None:
        """Store the fits of consecutive replications, from ``start`` on."""
        region = (*cell, slice(start, start + len(block["status"])))
        for name, array in self._arrays.items():
            array[region] = block[name]

    @property
    def _grid_shape(self) -> tuple[int, ...]:
        return tuple(map(len, self._layout.grid.values()))

    def _is_laid_out(self) -> bool:
        if self._stored is None:
            return False
        try:
            published: Any = zarr.open_group(self.path, mode="r", use_consolidated=True)
        except ValueError:
            return False
        recorded = json.loads(published.attrs["study"])["replications"]
        return bool(min(published["replication"].shape[0], recorded) >= self._layout.replications)

    def _open_arrays(self) -> None:
        per_fit = [name for name, variable in VARIABLES.items() if not variable.given]
        self._arrays = {name: zarr.open_array(self.path / name, mode="r+") for name in per_fit}
        stored = tuple(np.asarray(zarr.open_array(self.path / "parameter", mode="r")[:]))
        if stored != self._layout.parameters:
            raise InputError(
                f"The cube '{self.path}' holds the parameters {', '.join(stored)}, but the study "
                f"now gives {', '.join(self._layout.parameters)}. Choose another output path."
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
