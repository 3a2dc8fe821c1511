"""Giving a cube more grid values or estimators, which moves nearly every chunk.

An object store cannot rename, and a run may be killed at any moment. So the larger cube is first
built in a folder within the old one, and marked as ready. Only then is it copied over the old one,
which can be done any number of times. At each moment one of the two is whole.
"""

import asyncio
import json
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from zarr.abc.store import Store
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from ..estimators.errors import InputError, listing
from . import damage
from .layout import create_or_extend, open_array, put
from .location import Location
from .locks import Confirm
from .schema import (
    NEEDED,
    NOT_RUN,
    READY,
    REPLICATIONS_PER_CHUNK,
    ROOT,
    SPARE_ROOT,
    STAGE,
    VARIABLES,
    Layout,
)

_COPIED_AT_ONCE = 32


def stage(
    path: Location, old: Layout, new: Layout, stale: Callable[[str], bool], confirm: Confirm
) -> None:
    """Build the cube of ``new`` with the fits of ``old``, but for those with a stale message."""
    root = json.loads((path / ROOT).read() or "")
    foreign = _foreign_members(path, root, old, new)
    source, target = path.store(), (path / STAGE).store()
    new = replace(new, replications=max(old.replications, new.replications))
    create_or_extend(target, new, exists=False)
    _copy_fits(source, target, old, new, stale, confirm)
    staged = json.loads((path / STAGE / ROOT).read() or "")
    staged["attributes"] = root["attributes"] | {"study": staged["attributes"]["study"]}
    staged["consolidated_metadata"]["metadata"].update(foreign)
    confirm()
    put(target, READY, json.dumps(staged, indent=2).encode())


def settle(path: Location, confirm: Confirm) -> None:
    """Put a staged cube in place if it is ready, and otherwise throw it away."""
    if not (path / STAGE).exists():
        return
    store, staged = path.store(), (path / STAGE).store()
    if (root := (path / STAGE / READY).read()) is not None:
        # Without consolidated metadata no reader opens it, and those that have it open notice.
        put(store, ROOT, json.dumps(json.loads(root) | {"consolidated_metadata": None}).encode())
        time.sleep(damage.SECONDS_TRUSTED)
        keys = [key for key in sync(_keys(staged)) if "/" in key and key != SPARE_ROOT]
        for name in sorted({NEEDED, *(key.partition("/")[0] for key in keys)}):
            confirm()
            sync(store.delete_dir(name))
        for first in range(0, len(keys), _COPIED_AT_ONCE):
            confirm()
            sync(_copy(staged, store, keys[first : first + _COPIED_AT_ONCE]))
        confirm()
        put(store, SPARE_ROOT, root)
        put(store, ROOT, root)
        sync(staged.delete(READY))  # first, since what is left is no longer whole
    sync(store.delete_dir(STAGE))


def _foreign_members(
    path: Location, root: dict[str, Any], old: Layout, new: Layout
) -> dict[str, Any]:
    """Arrays that a user has added stay as they are, so they must not lie along what changes."""
    before, after = old.coordinates(), new.coordinates()
    changed = {dim for dim in before if before[dim] != after[dim]}
    members = root["consolidated_metadata"]["metadata"]
    foreign = {name: one for name, one in members.items() if name not in (*VARIABLES, *before)}
    for name, member in foreign.items():
        if dims := changed.intersection(member.get("dimension_names") or ()):
            raise InputError(
                f"The cube '{path}' cannot grow along {listing(sorted(dims))}, since it holds an "
                f"array '{name}' of your own there. Nothing was changed. Move that array elsewhere."
            )
    return foreign


def _copy_fits(
    source: Store,
    target: Store,
    old: Layout,
    new: Layout,
    stale: Callable[[str], bool],
    confirm: Confirm,
) -> None:
    before, after = old.coordinates(), new.coordinates()
    moved = {
        dim: [after[dim].index(label) for label in labels]
        for dim, labels in before.items()
        if dim != "replication"
    }
    reading = {name: open_array(source, name) for name in old.per_fit()}
    writing = {name: open_array(target, name) for name in old.per_fit()}
    for cell in np.ndindex(reading["status"].shape[:-2]):
        place = [moved[axis][position] for axis, position in zip(old.grid, cell, strict=True)]
        for start in range(0, old.replications, REPLICATIONS_PER_CHUNK):
            rows = slice(start, min(start + REPLICATIONS_PER_CHUNK, old.replications))
            if (reading["status"][*cell, rows] == NOT_RUN).all():
                continue
            block = {name: array[*cell, rows] for name, array in reading.items()}
            said = block["message"] != ""
            block["status"][said] *= ~np.array(list(map(stale, block["message"][said])), bool)
            confirm()
            for name, values in block.items():
                labels = [moved[dim] for dim in VARIABLES[name].dims[1:]]
                shape = (len(values), *writing[name].shape[len(place) + 1 :])
                wider = np.full(shape, VARIABLES[name].fill, values.dtype)
                wider[np.ix_(range(len(values)), *labels)] = values
                writing[name][*place, rows] = wider


async def _keys(store: Store) -> list[str]:
    return sorted([key async for key in store.list()])


async def _copy(source: Store, target: Store, keys: list[str]) -> None:
    async def copy(key: str) -> None:
        content = await source.get(key, default_buffer_prototype())
        if content is None:
            raise FileNotFoundError(f"{STAGE}/{key} has gone")
        await target.set(key, content)

    for error in await asyncio.gather(*map(copy, keys), return_exceptions=True):
        if error is not None:  # only now, so that no write outlives the failure
            raise error
