"""Which cube a scheduled run writes, and which earlier results it is held against."""

import json
import re
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import pandas as pd
import xarray as xr

from ...estimators.errors import InputError
from ...storage.cube import open_cube
from ...storage.drift import Drift, against_earlier, against_published, judge
from ...storage.errors import RunError
from ...storage.identity import check_destination
from ...storage.location import Location
from ...storage.precision import waiting
from ...storage.revisions import corrected_between, outdated_in
from ..plan import Plan
from .entries import Entry

_OFFER = "To compute it again, set recompute = true in the schedule."


class Turn(NamedTuple):
    """One run of an entry."""

    name: str
    entry: Entry
    plan: Plan
    cube: Location
    first_new: int = 0  # replication; above 0 only in a standing cube


def next_turn(name: str, entry: Entry, due: datetime) -> Turn:
    """A dated cube is named for when its run was due, so a retry of that run resumes it."""
    plan = entry.plan()
    if not entry.standing:
        return Turn(
            name, entry, plan, entry.folder / f"{name}-{due.astimezone(UTC):%Y%m%dT%H%M%SZ}.zarr"
        )
    cube, step = entry.folder / f"{name}.zarr", plan.layout.replications
    stored = check_destination(cube, plan.layout)
    if stored is None:
        return Turn(name, entry, plan, cube)
    total = json.loads(stored.attributes["study"])["replications"]
    with suppress(InputError, RunError):  # the record is the last thing that growing updates
        total = max(total, open_cube(cube).sizes["replication"])
    if _if_complete(cube) is not None:  # otherwise this run finishes what the last one began
        total += step
    return Turn(name, entry, entry.plan(total), cube, max(total - step, 0))


def find_drift(turn: Turn) -> Drift:
    cube = open_cube(turn.cube)
    comparisons: list[pd.DataFrame] = []
    notes = [f"{one} {_OFFER}" for one in outdated_in(cube)]
    if turn.plan.layout.published is not None:
        comparisons.append(against_published(cube))
    if turn.first_new:
        new, old = (
            cube.isel(replication=part)
            for part in (slice(turn.first_new, None), slice(turn.first_new))
        )
        comparisons.append(against_earlier(new, old, "the earlier replications"))
    elif not turn.entry.standing and (previous := _previous(turn)):
        comparisons.append(against_earlier(cube, *previous))
        notes += corrected_between(previous[0], cube)
    return judge(comparisons, turn.entry.false_alarm)._replace(notes=tuple(notes))


def _previous(turn: Turn) -> tuple[xr.Dataset, str] | None:
    """The latest earlier cube that is whole, and its name."""
    dated = re.compile(rf"{turn.name}-\d{{8}}T\d{{6}}Z\.zarr")
    for name in reversed(turn.entry.folder.names()):
        if dated.fullmatch(name) and name < turn.cube.name:
            cube = _if_complete(turn.entry.folder / name)
            if cube is not None:
                return cube, name
    return None


def _if_complete(location: Location) -> xr.Dataset | None:
    with suppress(InputError, RunError):  # not laid out, or damaged
        cube = open_cube(location)
        if not waiting(cube).any().compute(scheduler="threads"):
            return cube
    return None
