"""Finding stored chunks that are corrupt or gone. Zarr would read a lost one as its fill value."""

import asyncio
import json
from collections.abc import Iterable
from typing import Any

import numpy as np
from numcodecs import zstd
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype, default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import WrapperStore

from .errors import RunError
from .location import Location
from .schema import PER_FIT, VARIABLES

_READS_AT_ONCE = 32


class CheckedStore(WrapperStore[Store]):
    """A cube's store, on which reading a damaged chunk is an error that names it."""

    def __init__(self, store: Store, location: Location, dense: bool) -> None:
        """A ``dense`` cube stores even those chunks that hold nothing but the fill value."""
        super().__init__(store)
        self._location, self._dense = location, dense

    def _with_store(self, store: Store) -> "CheckedStore":
        return CheckedStore(store, self._location, self._dense)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        with self._location.explaining("read the cube", RunError):
            content = await self._store.get(key, prototype, byte_range)
            if byte_range is not None or not _is_chunk(key):
                return content
            if content is None:
                status = _status_key(key)
                if not _is_required(key, self._dense) or (
                    status and not await self._store.exists(status)
                ):
                    return None
                content = await self._store.get(key, prototype)  # it may have just been written
        if not _is_sound(key, content):
            raise RunError(
                f"The cube '{self._location}' is damaged: its block {key} is "
                f"{'missing' if content is None else 'corrupt'}. Run the study again to repair it."
            )
        return content


def remove_damage(store: Store, dense: bool, group: Any) -> list[str]:
    """Delete whatever cannot be trusted, so that it counts as not yet written. Returns its keys.

    ``group`` is the cube as its consolidated metadata describe it, or None before it has any.
    """
    promised = []
    for name, array in () if group is None else group.arrays():
        promised.append(f"{name}/zarr.json")
        if dense and name not in PER_FIT:
            chunks = np.ndindex(array.cdata_shape)
            promised += ["/".join([name, "c", *map(str, index)]) for index in chunks]
    return sync(_remove_damage(store, dense, promised))


async def _remove_damage(store: Store, dense: bool, promised: list[str]) -> list[str]:
    stored = {key async for key in store.list()}
    for key in stored:
        if key.endswith(".partial"):  # Zarr's temporary file, from a writer that was killed
            await store.delete(key)
    readable = sorted(key for key in stored if _is_chunk(key) or key.endswith("/zarr.json"))
    damaged = [key for key in promised if key not in stored]
    for first in range(0, len(readable), _READS_AT_ONCE):
        keys = readable[first : first + _READS_AT_ONCE]
        contents = await asyncio.gather(*(store.get(k, default_buffer_prototype()) for k in keys))
        damaged += [key for key, one in zip(keys, contents, strict=True) if not _is_sound(key, one)]
    for status in filter(lambda key: key.startswith("status/c/"), readable):
        damaged += [k for k in _block(status) if k not in stored and _is_required(k, dense)]
    for key in damaged:
        status_key = _status_key(key)
        for one in reversed(list(_block(status_key))) if status_key else [key]:  # status first
            await store.delete(one)
    return damaged


def _is_chunk(key: str) -> bool:
    return key.split("/")[1:2] == ["c"] and key.rpartition("/")[2].isdigit()


def _is_sound(key: str, content: Buffer | None) -> bool:
    """Decompressing verifies the checksum, where the chunk has one."""
    if content is None:
        return False
    decode: Any = zstd.decompress if _is_chunk(key) else json.loads
    try:
        return bool(decode(content.to_bytes()))
    except (RuntimeError, ValueError, MemoryError, OverflowError):
        return False


def _is_required(key: str, dense: bool) -> bool:
    """Whether a chunk must exist, given that its fits have run. Every fit takes some seconds."""
    return not key.startswith("status/") if dense else key.startswith("seconds/")


def _status_key(key: str) -> str | None:
    """The chunk that says which fits in this chunk are done; None if it holds no fits."""
    name, _, *index = key.split("/")
    if name not in PER_FIT or not _is_chunk(key):
        return None
    return "/".join(["status", "c", *index[: len(index) - _further_dimensions(name)]])


def _block(status_key: str) -> Iterable[str]:
    """The chunks of the same fits, in the order of writing."""
    index = status_key.removeprefix("status")
    return (name + index + "/0" * _further_dimensions(name) for name in PER_FIT)


def _further_dimensions(name: str) -> int:
    return len(VARIABLES[name].dims) - len(VARIABLES["status"].dims)
