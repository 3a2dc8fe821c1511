"""Where a cube lives: a local path, or any address that fsspec knows."""

import os
import posixpath
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import fsspec
from fsspec.implementations.local import LocalFileSystem
from zarr.abc.store import Store
from zarr.core.buffer import Buffer
from zarr.storage import FsspecStore, LocalStore

from ..estimators.errors import InputError
from .errors import RunError
from .paths import user_path

_PASSWORD = re.compile(r"(?<=://)[^/@:\s]*:[^@\s]*@")
# A listing that is remembered would hide what another process has written since.
_UNCACHED = {"use_listings_cache": False}


@dataclass(frozen=True)
class Location:
    """A folder or file. Its address never holds a secret, so it is safe to print."""

    address: str

    @classmethod
    def of(cls, given: Any) -> "Location":
        if isinstance(given, Location):
            return given
        if not isinstance(given, str | os.PathLike):
            raise InputError(f"A cube is at a path or an address, not {given!r}.")
        address = os.fspath(given)
        if address.startswith(("file://", "local://")):
            return cls(LocalFileSystem._strip_protocol(address))
        if "://" not in address:
            return cls(str(user_path(address)))
        if _PASSWORD.search(address) or "?" in address:
            raise InputError(
                "A cube's address may hold neither a password nor a query, since it is logged. "
                "Give credentials through the environment."
            )
        return cls(address.rstrip("/"))

    def __str__(self) -> str:
        return self.address

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.address.rstrip('/')}/{name}")

    @property
    def is_local(self) -> bool:
        return "://" not in self.address

    @property
    def name(self) -> str:
        return Path(self.address).name

    @cached_property
    def resolved(self) -> tuple[Any, str]:
        """The file system, which finds its own credentials, and the path within it."""
        if self.is_local:
            return LocalFileSystem(), str(Path(self.address).absolute())
        try:
            system, path = fsspec.url_to_fs(self.address, **_UNCACHED)
        except ImportError as error:
            advice = "Install panelcube's 's3' extra" if "s3fs" in str(error) else str(error)
            raise InputError(f"Cannot use '{self}'. {advice.rstrip('.')}.") from None
        except Exception as error:
            raise InputError(f"Cannot use '{self}': {reason(error)}.") from None
        return system, path

    def store(self) -> Store:
        if self.is_local:
            return LocalStore(Path(self.address).resolve())
        kind = FsspecStore if self.resolved[0].async_impl else _StoreWithFolders
        return kind.from_url(self.address, _UNCACHED)

    def exists(self) -> bool:
        system, path = self.resolved
        return bool(system.exists(path))

    def read(self) -> bytes | None:
        """A file's content, or None if there is no such file."""
        system, path = self.resolved
        try:
            return bytes(system.cat_file(path))
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None

    def names(self) -> list[str]:
        """What a folder holds: nothing if it is absent. A file lists itself."""
        system, path = self.resolved
        try:
            entries = system.ls(path, detail=False)
        except (FileNotFoundError, NotADirectoryError):
            return []
        return sorted(posixpath.basename(entry.rstrip("/")) for entry in entries)

    @contextmanager
    def explaining(self, verb: str, kind: type[Exception], advice: str = "") -> Iterator[None]:
        """Turn a failure of the storage into one line that names it."""
        try:
            yield
        except (InputError, RunError):
            raise
        except Exception as error:
            if self.is_local and not isinstance(error, OSError):
                raise  # only the remote file systems raise errors of their own kinds
            raise kind(f"Cannot {verb} '{self}': {reason(error)}. {advice}".strip()) from None


def reason(error: Exception) -> str:
    """An error as a clause, without the password of any address that it quotes."""
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return _PASSWORD.sub("", " ".join(text.split())).rstrip(".")


class _StoreWithFolders(FsspecStore):
    """For file systems such as SFTP, on which a file's folder must be made first."""

    async def set(self, key: str, value: Buffer, byte_range: Any = None) -> None:
        await self.fs._makedirs(posixpath.dirname(f"{self.path}/{key}"), exist_ok=True)
        await super().set(key, value, byte_range)
