"""The study file: reading it and checking its shape. ``plan`` checks what it means."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ..estimators.errors import InputError, unknown
from ..storage.paths import beside, user_path
from .planning.draft import blaming
from .planning.functions import check_not_importing, find_function, is_function
from .settings import published_beside
from .studies import STUDIES
from .toml_files import read_toml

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
    statistics: list[str] = []
    target_mcse: Any = None  # these four are read in `settings`
    published: Any = None
    limits: dict[str, Any] = {}
    cluster: dict[str, Any] | None = None


def load_study(
    study: str | os.PathLike[str] | Mapping[str, Any],
    reps: int | None = None,
    seed: int | None = None,
    data: Any = None,
) -> Study:
    """Read a study from a file, a bundled name or a dict, and apply the overrides."""
    check_not_importing()
    if isinstance(study, Mapping):
        content, origin, folder = _plain(study), "the study", Path()
    elif isinstance(study, str | os.PathLike):
        path = _locate(study)
        content, origin, folder = _read(path, str(study)), f"'{study}'", path.parent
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
    if isinstance(estimators := content.get("estimators"), dict):
        estimators |= {key: {"method": one} for key, one in estimators.items() if is_function(one)}
    try:
        loaded = Study.model_validate(content)
    except ValidationError as error:
        raise _explain(error, origin) from None
    if is_function(design := loaded.source.get("design")):
        loaded.source["design"] = find_function(design, "a random generator", folder)
    for label, options in loaded.estimators.items():
        if is_function(method := options.get("method")):
            with blaming(label):
                options["method"] = find_function(method, "the data", folder)
    return loaded


def _locate(name: str | os.PathLike[str]) -> Path:
    path = user_path(name)
    if not os.path.isfile(path):  # noqa: PTH113  (unlike Path.is_file, this never raises)
        if path.suffix or len(path.parts) != 1:
            raise InputError(f"There is no study file '{name}'.")
        if str(name) not in STUDIES:
            raise unknown("study", name, STUDIES)
        path = STUDIES[str(name)]
    return path


def _read(path: Path, name: str) -> dict[str, Any]:
    content = read_toml(path, name)
    published_beside(content, path.parent)
    source = content.get("source")
    if isinstance(source, dict) and isinstance(source.get("data"), str):
        source["data"] = beside(path.parent, source["data"])
    return content


def _plain(value: Any, key: str = "") -> Any:
    """A copy with Python's own numbers and lists, as TOML would give them."""
    if key == "data":
        return value
    if isinstance(value, Mapping) and any(map(is_function, map(value.get, ("design", "method")))):
        # A function's arguments are its own affair: an array stays an array.
        return {k: v.item() if isinstance(v, np.generic) else v for k, v in value.items()}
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
