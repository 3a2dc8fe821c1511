"""Opening a cube and choosing parts of it."""

import json
import os
from collections.abc import Iterable
from typing import Any

import xarray as xr

from ..estimators.errors import InputError, listing, unknown
from .damage import CheckedStore, Promise
from .identity import read_attributes
from .location import Location
from .schema import LABELS, VARIABLES


def open_cube(path: str | os.PathLike[str] | Location) -> xr.Dataset:
    """Open a cube lazily, as an ``xarray.Dataset``. It may still be being written.

    ``path`` may be an address that fsspec knows, such as ``s3://bucket/study.zarr``. Reading a
    damaged part of the cube raises ``RunError``.
    """
    location = Location.of(path)
    read_attributes(location)
    store = CheckedStore(location.store().with_read_only(True), location, Promise.of(location))
    try:
        cube: xr.Dataset = xr.open_zarr(store, consolidated=True, zarr_format=3)
    except ValueError:
        raise InputError(
            f"The cube '{path}' is not laid out yet. Wait for its run, or run the study again."
        ) from None
    # NumPy's variable-width strings cannot hold NaN, so `cube.where` would fail on them.
    text = {
        name: cube[name].astype(object) for name in cube.variables if cube[name].dtype.kind == "T"
    }
    return cube.assign(text)


def study_of(cube: xr.Dataset) -> dict[str, Any]:
    """The study that made a cube."""
    study: dict[str, Any] = json.loads(cube.attrs.get("study", "{}"))
    return study


def scheme_of(cube: xr.Dataset) -> str | None:
    """How the cube's samples were resampled from data; None if a design simulated them."""
    scheme: str | None = study_of(cube).get("source", {}).get("resample")
    return scheme


def with_labels(cube: xr.Dataset) -> xr.Dataset:
    """A cube or a summary with the dimensions back that selecting one label drops."""
    check_labels(cube, ["estimator", "parameter" if "truth" in cube else "statistic"])
    for dim in LABELS:
        if dim in cube.coords and dim not in cube.dims:
            names = [n for n in map(str, cube) if n not in VARIABLES or dim in VARIABLES[n].dims]
            lifted = {name: cube[name].expand_dims(dim, -1) for name in names}
            cube = cube.drop_vars([dim, *names]).assign(lifted)
    return cube


def check_labels(cube: xr.Dataset, dims: Iterable[str]) -> None:
    for dim in dims:
        if dim not in cube.coords:
            raise InputError(
                f"This selection no longer says which '{dim}' it is of. Select without drop=True."
            )


def grid_axes(data: xr.Dataset) -> list[str]:
    """Of a cube or a summary, in the study's order."""
    dims = data["truth" if "truth" in data else "mean_n"].dims
    return [str(dim) for dim in dims if dim not in LABELS]


def select(cube: xr.Dataset, conditions: Iterable[tuple[str, str]]) -> xr.Dataset:
    """Keep the labels given as text. Conditions on one dimension are alternatives."""
    dimensions = [str(dim) for dim in cube["estimate"].dims if dim != "replication"]
    dimensions += ["statistic"] * ("statistic" in cube.dims)
    wanted: dict[str, set[int]] = {}
    for name, text in conditions:
        if name not in dimensions:
            raise unknown("dimension", name, dimensions)
        labels = cube[name].to_numpy().tolist()
        found = {position for position, label in enumerate(labels) if matches(label, text)}
        if not found:
            raise InputError(f"No {name} is '{text}'. The cube has: {listing(labels)}.")
        wanted.setdefault(name, set()).update(found)
    return cube.isel({name: sorted(positions) for name, positions in wanted.items()})


def matches(label: Any, text: str) -> bool:
    """Whether text, as a user would type it, stands for a label."""
    if isinstance(label, bool):
        return text.lower() == str(label).lower()
    if isinstance(label, str):
        return text == label
    try:
        return bool(float(text) == label)
    except ValueError:
        return False
