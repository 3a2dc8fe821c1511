"""Finding stored chunks that are corrupt or gone. Zarr would read a lost one as its fill value."""

import asyncio
import json
import math
import re
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numcodecs import zstd
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import WrapperStore

from ..estimators.errors import InputError
from .errors import RunError
from .identity import arrangement
from .location import Location
from .schema import DENSE_MARK, PER_FIT, ROOT, VARIABLES

SECONDS_TRUSTED = 0.2
"""How long a reader goes without checking that fits have not moved, and so a writer waits."""
_READS_AT_ONCE = 32
_TEMPORARY = re.compile(r"\.[0-9a-f]{32}\.partial$")  # Zarr's, from a writer that was killed


class Promise(NamedTuple):
    """What a cube's metadata say that it holds. Arrays that a user has added are left alone."""

    chunks: dict[str, tuple[int, ...]]
    """For each array that can be checked, its number of chunks along each dimension."""
    dense: bool
    arrangement: list[Any]

    @classmethod
    def of(cls, location: Location) -> "Promise":
        with location.explaining("read", InputError):
            root = json.loads((location / ROOT).read() or "{}")
            dense = (location / DENSE_MARK).exists()
        chunks = {}
        for name, array in (root.get("consolidated_metadata") or {}).get("metadata", {}).items():
            ours = name in VARIABLES or array.get("dimension_names") == [name]
            if ours and array["codecs"][-1]["name"] == "zstd":
                sizes = zip(
                    array["shape"], array["chunk_grid"]["configuration"]["chunk_shape"], strict=True
                )
                chunks[name] = tuple(math.ceil(size / step) for size, step in sizes)
        return cls(chunks, dense, _arrangement(root))

    def covers(self, key: str) -> bool:
        """Whether the key is a chunk of one of these arrays."""
        name, _, rest = key.partition("/")
        return name in self.chunks and bool(re.fullmatch(r"c(/\d+)*", rest))

    def layout_keys(self) -> Iterator[str]:
        """What must exist before any fit has run."""
        for name, counts in self.chunks.items():
            yield f"{name}/zarr.json"
            if self.dense and name not in PER_FIT:
                yield from ("/".join([name, "c", *map(str, index)]) for index in np.ndindex(counts))


class CheckedStore(WrapperStore[Store]):
    """A cube's store, on which reading a damaged chunk is an error that names it."""

    def __init__(self, store: Store, location: Location, promise: Promise) -> None:
        super().__init__(store)
        self._location, self._promise = location, promise
        self._checked = 0.0

    def _with_store(self, store: Store) -> "CheckedStore":
        return CheckedStore(store, self._location, self._promise)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        with self._location.explaining("read the cube", RunError):
            content = await self._store.get(key, prototype, byte_range)
            if byte_range is not None or not self._promise.covers(key):
                return content
            if content is None:
                if not await self._must_exist(key):
                    await self._check_arrangement()
                    return None
                content = await self._store.get(key, prototype)  # it may have just been written
            await self._check_arrangement()
        if not _is_sound(key, content):
            raise RunError(
                f"The cube '{self._location}' is damaged: its block {key} is "
                f"{'missing' if content is None else 'corrupt'}. Run the study again to repair it."
            )
        return content

    async def _check_arrangement(self) -> None:
        """After a cube has grown, the same key holds the fits of another cell or estimator."""
        if abs((now := time.time()) - self._checked) < SECONDS_TRUSTED:
            return
        root, found = await self._store.get(ROOT, default_buffer_prototype()), None
        with suppress(ValueError):  # a damaged root moves nothing
            found = root and _arrangement(json.loads(root.to_bytes()))
        if found and found != self._promise.arrangement:
            raise RunError(
                f"The cube '{self._location}' has grown since it was opened. Open it again."
            )
        self._checked = now

    async def _must_exist(self, key: str) -> bool:
        if not self._promise.dense or (status := _status_key(key)) == key:
            return False
        return status is None or await self._store.exists(status)


def _arrangement(root: dict[str, Any]) -> list[Any]:
    return arrangement(json.loads(root.get("attributes", {}).get("study", "{}")))


def remove_damage(store: Store, promise: Promise) -> list[str]:
    """Delete whatever cannot be trusted, so that it counts as not yet written. Returns its keys."""
    return sync(_remove_damage(store, promise))


async def _remove_damage(store: Store, promise: Promise) -> list[str]:
    stored = {key async for key in store.list()}
    for key in stored:
        if _TEMPORARY.search(key):
            await store.delete(key)
    expected = set(filter(promise.covers, stored)) | set(promise.layout_keys())
    if promise.dense:
        done = [key for key in expected if key.startswith("status/c/")]
        expected.update(*(_block(key, promise) for key in done))
    damaged, present = sorted(expected - stored), sorted(expected & stored)
    for first in range(0, len(present), _READS_AT_ONCE):
        keys = present[first : first + _READS_AT_ONCE]
        contents = await asyncio.gather(*(store.get(k, default_buffer_prototype()) for k in keys))
        damaged += [key for key, one in zip(keys, contents, strict=True) if not _is_sound(key, one)]
    for key in damaged:
        status = _status_key(key)
        for one in reversed(_block(status, promise)) if status else [key]:  # status first
            await store.delete(one)
    return damaged


def _is_sound(key: str, content: Buffer | None) -> bool:
    """Decompressing verifies the checksum, where the chunk has one."""
    if content is None:
        return False
    decode: Any = json.loads if key.endswith(".json") else zstd.decompress
    try:
        return bool(decode(content.to_bytes()))
    except (RuntimeError, ValueError, MemoryError, OverflowError):
        return False


def _status_key(key: str) -> str | None:
    """The chunk that says which fits in this chunk are done; None if it holds no fits."""
    name, _, *index = key.split("/")
    if name not in PER_FIT or not index:
        return None
    return "/".join(["status", "c", *index[: len(index) - _further_dimensions(name)]])


def _block(status_key: str, promise: Promise) -> list[str]:
    """The chunks of the same fits, in the order of writing."""
    index = status_key.removeprefix("status")
    held = (name for name in PER_FIT if name in promise.chunks or not VARIABLES[name].optional)
    return [name + index + "/0" * _further_dimensions(name) for name in held]


def _further_dimensions(name: str) -> int:
    return len(VARIABLES[name].dims) - len(VARIABLES["status"].dims)
