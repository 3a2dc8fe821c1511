"""The schedule file: which studies run when, where, and into which cubes."""

import os
import re
import zoneinfo
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated

from dask.utils import parse_timedelta
from pydantic import Field

from ...estimators.errors import InputError, unknown
from ...estimators.options import configure
from ...storage.location import Location
from ...storage.paths import beside, user_path
from ..plan import Plan, make_plan
from ..runner import Resources
from ..study import load_study
from ..toml_files import read_toml

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]*")


@dataclass(frozen=True)
class Entry:
    """One table under [studies]."""

    study: str = ""
    cron: str | None = None
    interval: str | None = None
    timezone: str = "UTC"
    out: str = "cubes"
    standing: bool = False
    recompute: bool = False
    false_alarm: Annotated[float, Field(gt=0, lt=1)] = 0.01
    reps: int | None = None
    seed: int | None = None
    data: str | None = None
    workers: int | None = None
    scheduler: str | None = None

    @property
    def folder(self) -> Location:
        return Location.of(self.out)

    @property
    def resources(self) -> Resources:
        return Resources(self.workers, self.scheduler)

    @property
    def period(self) -> timedelta | None:
        if self.interval is None:
            return None
        try:
            period = timedelta(seconds=parse_timedelta(self.interval))
        except (ValueError, KeyError, IndexError, OverflowError):
            period = timedelta(0)
        if period < timedelta(seconds=1) or not self.interval[-1].isalpha():
            raise InputError(
                f"'interval' should be a time such as '90 s', '6 hours' or '7 days', not "
                f"'{self.interval}'."
            )
        return period

    def plan(self, reps: int | None = None) -> Plan:
        study = load_study(self.study, reps or self.reps, self.seed, self.data)
        plan = make_plan(study, isolated=self.workers != 0)
        if self.standing and "weight" in plan.layout.given:
            raise InputError(
                "A jackknife has a fixed number of sub-panels, so it cannot be 'standing'."
            )
        return plan


def read_entries(file: str | os.PathLike[str]) -> dict[str, Entry]:
    """The file's entries by name, with their paths made absolute."""
    path = user_path(file).absolute()
    content = read_toml(path, str(file))
    if "source" in content:
        raise InputError(
            f"'{file}' is a study. A schedule file names it, in a table such as [studies.nightly] "
            f"with study = '{path.name}' and cron = '0 2 * * *'."
        )
    for key in content.keys() - {"studies"}:
        raise unknown("key", key, ["studies"], f" in '{file}'")
    tables = content.get("studies")
    if not (tables and isinstance(tables, dict) and all(type(t) is dict for t in tables.values())):
        raise InputError(f"'{file}' needs a table for each study, such as [studies.nightly].")
    entries = {}
    for name, table in tables.items():
        entry = configure(Entry, table, "key", f"[studies.{name}]")
        with blaming(name):
            entries[name] = _checked(name, entry, path.parent)
    return entries


@contextmanager
def blaming(name: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"[studies.{name}]: {error}") from None


def _checked(name: str, entry: Entry, folder: Path) -> Entry:
    if not _NAME.fullmatch(name):
        raise InputError("The name is that of its cubes: use letters, digits, '-' and '_'.")
    if not entry.study:
        raise InputError("There is no 'study'.")
    if entry.period is not None and entry.cron is not None:
        raise InputError("Give 'cron' or 'interval', not both.")
    if entry.timezone not in (zones := zoneinfo.available_timezones() | {"UTC"}):
        nearest = get_close_matches(entry.timezone, zones, n=1, cutoff=0.5) or ["Europe/Rome"]
        raise InputError(f"Unknown timezone '{entry.timezone}'. Name one such as '{nearest[0]}'.")
    Resources(entry.workers, entry.scheduler)
    out = str(folder / entry.folder.address) if entry.folder.is_local else entry.out
    return replace(
        entry,
        study=beside(folder, entry.study),
        data=entry.data and beside(folder, entry.data),
        out=out,
    )
