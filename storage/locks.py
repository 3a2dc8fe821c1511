"""One writer at a time, without a dead one blocking the next.

On a disk the system holds the lock, and releases it however its holder ends. An object store has
no locks, so there the writer keeps renewing a lease. Either is a hidden file beside the cube.
"""

import posixpath
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path

import filelock

from ..estimators.errors import InputError
from .errors import RunError
from .location import Location

LEASE_SECONDS = 30.0
_RENEWALS_PER_LEASE = 10

Confirm = Callable[[], None]
"""Raises ``RunError`` unless the claim still holds. To be called before each write."""


def claim(location: Location, say: Callable[[str], None]) -> AbstractContextManager[Confirm]:
    """Be the only writer at ``location``, or raise ``InputError``."""
    return _lock(location) if location.is_local else _Lease(location).held(say)


def _lock_name(name: str) -> str:
    return f".{name}.panelcube-lock"


def _taken(location: Location) -> InputError:
    return InputError(f"Another run is writing '{location}'.")


@contextmanager
def _lock(location: Location) -> Iterator[Confirm]:
    target = Path(location.address).resolve()
    with location.explaining("write a cube at", InputError):
        new_folders = [folder for folder in target.parents if not folder.exists()]
        lock = filelock.FileLock(target.with_name(_lock_name(target.name)), blocking=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise _taken(location) from None
    try:
        yield lambda: None
    finally:
        with suppress(OSError):  # while still held: filelock rejects a lock on an unlinked file
            Path(lock.lock_file).unlink()
        lock.release()
        with suppress(OSError):  # unless the cube is in them
            for folder in new_folders:
                folder.rmdir()


class _Lease:
    """A file that its holder keeps changing. One that stands still belongs to the dead.

    Each side reads only its own clock, so the machines need not agree on the time.
    """

    def __init__(self, location: Location) -> None:
        self._location = location
        folder, name = posixpath.split(location.address)
        if folder.endswith(":"):
            raise InputError(f"Name a folder within '{location}', such as '{location}/study.zarr'.")
        self._file = Location(folder) / _lock_name(name)
        self._holder = uuid.uuid4().hex.encode()
        self._pause = LEASE_SECONDS / _RENEWALS_PER_LEASE
        self._renewed, self._renewing = 0.0, threading.Lock()

    @contextmanager
    def held(self, say: Callable[[str], None]) -> Iterator[Confirm]:
        with self._location.explaining("write a cube at", InputError):
            self._acquire(say)
        ended = threading.Event()
        keeper = threading.Thread(target=self._keep, args=(ended,), daemon=True)
        keeper.start()
        try:
            yield self._confirm
        finally:
            ended.set()
            with suppress(Exception), self._renewing:  # a lease that is left behind will lapse
                if self._is_mine():
                    system, path = self._file.resolved
                    system.rm_file(path)

    def _acquire(self, say: Callable[[str], None]) -> None:
        system, path = self._file.resolved
        if not system.async_impl:
            system.makedirs(posixpath.dirname(path), exist_ok=True)
        if (seen := self._file.read()) is not None:
            say(f"'{self._location}' is locked. Waiting up to {LEASE_SECONDS:g} s for its writer.")
            seen = self._watch(seen)
        try:
            self._write("create" if seen is None else "overwrite")
        except FileExistsError:
            raise _taken(self._location) from None
        if seen is not None:
            time.sleep(self._pause)  # of two that take over together, the later one stays
        if not self._is_mine():
            raise _taken(self._location)

    def _watch(self, seen: bytes) -> bytes | None:
        """The lease once it has lapsed, or None if it was given up."""
        deadline = time.monotonic() + LEASE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(self._pause / 3)
            if (now := self._file.read()) is None:
                return None
            if now != seen:
                raise _taken(self._location)
        return seen

    def _keep(self, ended: threading.Event) -> None:
        while not ended.wait(self._pause):
            with suppress(Exception):  # if this lasts, the next write finds out
                self._renew()

    def _confirm(self) -> None:
        # The calendar's time, since a laptop's monotonic clock stands still while it sleeps.
        if abs(time.time() - self._renewed) > LEASE_SECONDS / 2:
            self._renew()

    def _renew(self) -> None:
        with self._renewing:
            if not self._is_mine():
                self._renewed = 0.0
                raise RunError(f"Another run took over '{self._location}' while this one stalled.")
            self._write("overwrite")

    def _is_mine(self) -> bool:
        return (self._file.read() or b"").startswith(self._holder)

    def _write(self, mode: str) -> None:
        system, path = self._file.resolved
        began = time.time()
        system.pipe_file(path, b"%s %f\n" % (self._holder, began), mode=mode)
        self._renewed = began
