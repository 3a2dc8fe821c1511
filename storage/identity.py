"""Whether a folder is a cube that this release can read, and whose it is."""

import json
from collections.abc import Iterator, Mapping
from fnmatch import fnmatch
from importlib.metadata import version
from typing import Any

from ..estimators.errors import InputError
from .location import Location
from .schema import FORMAT_VERSION

_PACKAGES = ("panelcube", "numpy", "scipy", "numba", "pandas", "formulaic", "zarr")
# A study may change these and remain the same study. Data are known by their fingerprint.
_INCIDENTAL = ("replications", "description", "arguments", "source.data")


def package_versions() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES}


def read_attributes(path: Location) -> dict[str, Any]:
    """The attributes of the cube at ``path``, or an ``InputError`` that says what is there."""
    with path.explaining("read", InputError):
        metadata = (path / "zarr.json").read()
        if metadata is None and not path.exists():
            raise InputError(f"There is no cube at '{path}'.")
    try:
        attributes: dict[str, Any] = json.loads(metadata or "")["attributes"]
        found = int(attributes["format_version"])
        if found <= FORMAT_VERSION:
            json.loads(attributes["study"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"'{path}' exists, but is not a panelcube cube.") from None
    if found > FORMAT_VERSION:
        raise InputError(
            f"The cube '{path}' has format version {found}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade panelcube."
        )
    return attributes


def check_destination(path: Location, study: Mapping[str, Any]) -> dict[str, Any] | None:
    """The attributes of this study's cube at ``path``, or None if the place is free.

    Anything else at the path is refused, and nothing is touched.
    """
    with path.explaining("write a cube at", InputError):
        # A writer that is killed at once leaves an empty folder, or Zarr's temporary file.
        if all(fnmatch(name, "zarr.*.partial") for name in path.names()):
            return None
    attributes = read_attributes(path)
    if unlike := differences(json.loads(attributes["study"]), study):
        raise InputError(
            f"The cube '{path}' belongs to another study: {'; '.join(unlike)}. "
            "Nothing was changed. Choose another output path."
        )
    return attributes


def differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """In words, whatever makes two records those of different studies."""
    return list(_differences(stored, wanted, ""))


def _differences(stored: Any, wanted: Any, key: str) -> Iterator[str]:
    if key in _INCIDENTAL:
        return
    if isinstance(stored, Mapping) and isinstance(wanted, Mapping):
        for name in {**stored, **wanted}:
            inner = f"{key}.{name}".lstrip(".")
            yield from _differences(stored.get(name), wanted.get(name), inner)
        same_names = set(stored) == set(wanted)
        if key in ("grid", "estimators") and same_names and list(stored) != list(wanted):
            yield f"{key} is in the order {', '.join(stored)} there"
    elif stored != wanted and key == "source.fingerprint":
        yield "the data in use differ"
    elif stored != wanted and key.endswith(".code-digest"):
        yield f"the function of {key.rpartition('.')[0]}, or something it uses, has been edited"
    elif stored != wanted:
        yield f"{key} is {_describe(stored)} there and {_describe(wanted)} here"


def _describe(value: Any) -> str:
    if value is None:
        return "not set"
    return "set" if isinstance(value, Mapping) else json.dumps(value, ensure_ascii=False)
