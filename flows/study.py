"""The study file: reading it and checking its shape. ``plan`` checks what it means."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..estimators.errors import InputError, unknown
from ..storage.text import detect_encoding
from .studies import STUDIES

MOST_REPLICATIONS = 10**8


class Study(BaseModel):
    """A source of samples, a grid and some estimators."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    description: str = ""
    replications: Annotated[int, Field(ge=1, le=MOST_REPLICATIONS)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    source: dict[str, Any]
    grid: dict[str, Annotated[list[Any], Field(min_length=1)]] = {}
    estimators: Annotated[dict[str, dict[str, Any]], Field(min_length=1)]


def load_study(
    study: str | os.PathLike[str] | Mapping[str, Any],
    reps: int | None = None,
    seed: int | None = None,
    data: Any = None,
) -> Study:
    """Read a study from a file, a bundled name or a dict, and apply the overrides."""
    if isinstance(study, Mapping):
        content, origin = _plain(study), "the study"
    elif isinstance(study, str | os.PathLike):
        content, origin = _read(study), f"'{study}'"
    else:
        raise InputError(
            f"A study is a path, a bundled name or a dict, not {type(study).__name__}."
        )
    overrides = {"replications": reps, "seed": seed}
    content |= {key: _plain(value) for key, value in overrides.items() if value is not None}
    if data is not None and isinstance(content.get("source"), dict):
        if "design" in content["source"]:
            raise InputError(f"Data were given, but {origin} simulates its own from a design.")
        content["source"]["data"] = data
    try:
        return Study.model_validate(content)
    except ValidationError as error:
        raise _explain(error, origin) from None


def _read(name: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(name).expanduser()
    if not os.path.isfile(path):  # noqa: PTH113  (unlike Path.is_file, this never raises)
        if path.suffix or len(path.parts) != 1:
            raise InputError(f"There is no study file '{name}'.")
        if str(name) not in STUDIES:
            raise unknown("study", name, STUDIES)
        path = STUDIES[str(name)]
    try:
        raw = path.read_bytes()
        content = tomllib.loads("\n".join(raw.decode(detect_encoding(raw)).splitlines()))
    except OSError as error:
        raise InputError(f"Cannot read '{name}': {error.strerror}.") from None
    except UnicodeDecodeError:
        raise InputError(f"'{name}' is not UTF-8 or UTF-16 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"'{name}' is not valid TOML: {error}.") from None
    source = content.get("source")
    if isinstance(source, dict) and isinstance(source.get("data"), str):
        beside = path.parent / Path(source["data"]).expanduser()
        if beside.suffix or beside.is_file():  # otherwise it is a bundled name
            source["data"] = str(beside)
    return content


def _plain(value: Any, key: str = "") -> Any:
    """A copy with Python's own numbers and lists, as TOML would give them."""
    if key == "data":
        return value
    if isinstance(value, Mapping):
        return {name: _plain(item, name) for name, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple | range):
        return [_plain(item) for item in value]
    return value


def _explain(error: ValidationError, origin: str) -> InputError:
    """The first problem. A misspelt key comes first, since it also causes a missing one."""
    problem = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    key = ".".join(str(part) for part in problem["loc"])
    match problem["type"]:
        case "extra_forbidden":
            return unknown("key", key, Study.model_fields, f" in {origin}")
        case "missing":
            return InputError(f"There is no [{key}] table in {origin}.")
        case "too_short":
            return InputError(f"In {origin}, '{key}' is empty.")
    wanted = problem["msg"].removeprefix("Input ").replace("valid dictionary", "table")
    return InputError(f"In {origin}, '{key}' {wanted}, not {problem['input']!r}.")
