"""Whether a folder is a cube that this release can read, and whose it is."""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from fnmatch import fnmatch
from importlib.metadata import version
from typing import Any, NamedTuple

from ..estimators.errors import DataWarning, InputError
from .errors import RunError
from .location import Location
from .schema import CODE, FORMAT_VERSION, READY, ROOT, SPARE_ROOT, STAGE, Layout

_PACKAGES = ("panelcube", "numpy", "scipy", "numba", "pandas", "formulaic", "zarr")
# A study may change these and remain the same study. Data are known by their fingerprint.
_INCIDENTAL = ("replications", "description", "arguments", "source.data", "target_mcse")


def package_versions() -> dict[str, str]:
    return {name: version(name) for name in _PACKAGES}


def warn_of_versions(path: Location, stored: Mapping[str, str]) -> None:
    now = package_versions()
    changed = [
        f"{name} {stored[name]}" for name in ("panelcube", "numpy") if stored[name] != now[name]
    ]
    if changed:
        warnings.warn(
            f"The cube '{path}' was begun with {' and '.join(changed)}. Replications added now "
            "may not repeat exactly under that version.",
            DataWarning,
            stacklevel=2,
        )


def spare_root(path: Location) -> bytes | None:
    """The copy of a cube's root, if the root itself is lost or garbled and the copy is not."""
    with path.explaining("read", InputError):
        if _is_json((path / ROOT).read()):
            return None
        spare = (path / SPARE_ROOT).read()
    return spare if _is_json(spare) else None


def _is_json(content: bytes | None) -> bool:
    with suppress(ValueError):
        return bool(json.loads(content or ""))
    return False


def read_attributes(path: Location, root: bytes | None = None) -> dict[str, Any]:
    """The attributes of the cube at ``path``, or an ``InputError`` that says what is there."""
    with path.explaining("read", InputError):
        metadata = root or (path / ROOT).read()
        if metadata is None and not path.exists():
            raise InputError(f"There is no cube at '{path}'.")
    try:
        attributes: dict[str, Any] = json.loads(metadata or "")["attributes"]
        found = int(attributes["format_version"])
        if found <= FORMAT_VERSION:
            json.loads(attributes["study"])
    except (ValueError, KeyError, TypeError):
        if root is None and spare_root(path):
            raise RunError(
                f"The cube '{path}' is damaged: its description {ROOT} is "
                f"{'missing' if metadata is None else 'corrupt'}. Run the study again to repair it."
            ) from None
        raise InputError(f"'{path}' exists, but is not a panelcube cube.") from None
    if found > FORMAT_VERSION:
        raise InputError(
            f"The cube '{path}' has format version {found}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade panelcube."
        )
    return attributes


class Found(NamedTuple):
    """A study's cube, as it stands."""

    attributes: dict[str, Any]
    smaller: Layout | None
    """Its layout, if the study has since gained grid values or estimators, or reordered them."""


def check_destination(path: Location, layout: Layout) -> Found | None:
    """This study's cube at ``path``, or None if the place is free.

    Anything else at the path is refused, and nothing is touched.
    """
    with path.explaining("write a cube at", InputError):
        # A writer that is killed at once leaves an empty folder, or Zarr's temporary file.
        if all(fnmatch(name, "zarr.*.partial") for name in path.names()):
            return None
        grown = (path / STAGE / READY).read()  # any writer will first put that cube in place
    attributes = read_attributes(path, grown or spare_root(path))
    stored, smaller = json.loads(attributes["study"]), None
    unlike = _losses(stored, layout.study)
    if not unlike and layout.narrowed and arrangement(stored) != arrangement(layout.study):
        with suppress(InputError):  # it is no study at all when cut down, so it was edited
            smaller = layout.narrowed(attributes["study"])
    if unlike := unlike or differences(stored, (smaller or layout).study):
        advice = "Run the study that was growing it" if grown else "Choose another output path"
        raise InputError(
            f"The cube '{path}' belongs to another study: {'; '.join(unlike)}. "
            f"Nothing was changed. {advice}."
        )
    return Found(attributes, smaller)


def arrangement(study: Mapping[str, Any]) -> list[Any]:
    """What decides the place of each fit in a study's cube."""
    return [*study.get("grid", {}).items(), *study.get("estimators", ())]


def _losses(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """Whatever keeps the wanted grid and estimators from holding the stored ones."""
    grid = wanted["grid"]
    if list(stored["grid"]) != list(grid):
        return differences(stored, wanted)
    lost = [
        f"grid.{axis} is {_describe(values)} there and {_describe(grid[axis])} here"
        for axis, values in stored["grid"].items()
        if not _labels(values) <= _labels(grid[axis])
    ]
    lost += [
        f"estimators.{label} is set there and not set here"
        for label in stored["estimators"]
        if label not in wanted["estimators"]
    ]
    return [*lost, "a study may gain grid values and estimators, but not lose any"] if lost else []


def _labels(values: list[Any]) -> set[tuple[bool, Any]]:
    """1.0 draws the same samples as 1, but True does not."""
    return {(isinstance(value, bool), value) for value in values}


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
    elif stored != wanted and key.endswith(f".{CODE}"):
        yield f"the function of {key.rpartition('.')[0]}, or something it uses, has been edited"
    elif stored != wanted:
        yield f"{key} is {_describe(stored)} there and {_describe(wanted)} here"


def _describe(value: Any) -> str:
    if value is None:
        return "not set"
    return "set" if isinstance(value, Mapping) else json.dumps(value, ensure_ascii=False)
