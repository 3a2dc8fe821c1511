"""A study's keys that change no fit: target_mcse, [published], [limits] and [cluster]."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from math import inf
from pathlib import Path
from typing import Annotated, Any

from dask.utils import parse_bytes
from pydantic import Field

from ..estimators.errors import InputError, unknown
from ..estimators.options import configure
from ..storage.measures import MEASURES
from ..storage.paths import beside
from ..tasks.isolation import Limits

_LEAST_MEMORY = 5 * 10**8  # the limit counts the interpreter and its libraries too


@dataclass(frozen=True)
class Published:
    table: str = ""
    where: dict[str, bool | int | float | str] = field(default_factory=dict)


@dataclass(frozen=True)
class _LimitsTable:
    seconds: Annotated[float, Field(gt=0)] = Limits.seconds
    memory: str | None = None


@dataclass(frozen=True)
class Cluster:
    """A Dask cluster that a run starts and stops."""

    type: str = ""
    arguments: dict[str, Any] = field(default_factory=dict, repr=False)
    workers: Annotated[int, Field(ge=1)] | None = None
    adapt: dict[str, Any] | None = None

    def find_class(self) -> Any:
        module, _, name = self.type.replace(":", ".").rpartition(".")
        try:
            return getattr(import_module(module), name)
        except (ImportError, AttributeError, ValueError) as error:
            raise InputError(f"Cannot import the [cluster] type '{self.type}': {error}.") from None


def published_beside(study: dict[str, Any], folder: Path) -> None:
    """A study file names its table of published figures from its own folder."""
    inner = isinstance(study.get("published"), dict)
    owner, key = (study["published"], "table") if inner else (study, "published")
    if isinstance(owner.get(key), str):
        owner[key] = beside(folder, owner[key])


def read_published(given: Any) -> Published:
    table = given if isinstance(given, Mapping) else {"table": given}
    if isinstance(table.get("table"), Path):
        table = {**table, "table": str(table["table"])}
    published = configure(Published, table, "key", "[published]")
    if not published.table:
        raise InputError("[published] needs a 'table': a file, or the name of a bundled one.")
    return published


def read_targets(given: Any) -> dict[str, float]:
    """The Monte Carlo error to reach, by measure. A bare number is that of the mean."""
    targets = given if isinstance(given, Mapping) else {"mean": given}
    for measure, target in targets.items():
        if measure not in MEASURES:
            raise unknown("measure", measure, MEASURES, " in target_mcse")
        if type(target) not in (int, float) or not 0 < target < inf:
            raise InputError(
                "target_mcse should be a number above 0, or a table of them such as "
                f"{{ bias = 0.01, coverage = 0.005 }}, not {target!r}."
            )
    if not targets:
        raise InputError("target_mcse is empty.")
    return {measure: float(targets[measure]) for measure in MEASURES if measure in targets}


def read_limits(given: Mapping[str, Any]) -> Limits:
    table = configure(_LimitsTable, given, "key", "[limits]")
    try:
        memory = None if table.memory is None else parse_bytes(table.memory)
    except (ValueError, OverflowError):
        memory = 0
    if memory is not None and memory < _LEAST_MEMORY:
        raise InputError(
            f"The key 'memory' of [limits] should be a size of at least '500 MB', not "
            f"'{table.memory}'."
        )
    return Limits(table.seconds, memory)


def read_cluster(given: Mapping[str, Any] | None) -> Cluster | None:
    """The class is not imported yet: a study may be run where its cluster does not exist."""
    if given is None:
        return None
    cluster = configure(Cluster, given, "key", "[cluster]")
    if "." not in cluster.type.replace(":", "."):
        raise InputError("[cluster] needs a 'type', such as 'dask_jobqueue.SLURMCluster'.")
    if cluster.workers is not None and cluster.adapt is not None:
        raise InputError("[cluster] takes 'workers' or 'adapt', not both.")
    if cluster.adapt is not None:
        least, most = cluster.adapt.get("minimum", 0), cluster.adapt.get("maximum")
        if not (type(least) is type(most) is int and 0 <= least <= most and most > 0):
            raise InputError(
                "'adapt' in [cluster] needs a whole 'maximum' number of workers, which is at "
                "least 1 and no less than its 'minimum'."
            )
    return cluster
