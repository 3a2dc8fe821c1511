"""``panelcube list``."""

import math
import textwrap
import tomllib
from collections.abc import Iterator
from dataclasses import fields
from typing import Annotated, Any, Literal, get_args, get_origin, get_type_hints

import typer

from ..estimators.errors import counted
from ..estimators.method import Method
from ..estimators.registry import METHODS
from ..flows.studies import STUDIES
from ..storage.datasets import DATASETS
from ..tasks.designs import DESIGNS


def list_names(
    what: Annotated[Literal["methods", "designs", "studies", "datasets"], typer.Argument()],
) -> None:
    """List the methods, designs, bundled studies or bundled data sets."""
    lines = {"methods": _methods, "designs": _designs, "studies": _studies, "datasets": _datasets}
    print("\n".join(lines[what]()))


def _methods() -> Iterator[str]:
    common = describe_options(Method)
    for name, method in METHODS.items():
        yield f"{name}: {method.title}"
        if method.needs:
            yield f"    needs {' and '.join(method.needs)}"
        yield from (f"    {line}" for line in describe_options(method) if line not in common)
    yield "\nEvery method also takes:"
    yield from (f"    {line}" for line in common)


def _designs() -> Iterator[str]:
    for name, design in DESIGNS.items():
        yield f"{name}: {design.title}"
        yield f"    formula: {design().formula}"
        yield from (f"    {line}" for line in describe_options(design))


def _studies() -> Iterator[str]:
    for name, path in STUDIES.items():
        study = tomllib.loads(path.read_text("utf-8"))
        title, *more = study["description"].splitlines()
        cells = math.prod(map(len, study.get("grid", {}).values()))
        size = f"{counted(cells, 'cell')}, {counted(study['replications'], 'replication')}"
        yield f"{name}: {title}"
        yield f"    {size}; estimators {', '.join(study['estimators'])}"
        if not {"design", "data"} & set(study["source"]):
            more.insert(0, "Give its data with --data FILE.")
        yield from textwrap.wrap(
            " ".join(more), 100, initial_indent="    ", subsequent_indent="    "
        )


def _datasets() -> Iterator[str]:
    for name, dataset in DATASETS.items():
        yield f"{name}: {dataset.about}\n    source: {dataset.source}"


def describe_options(kind: Any) -> list[str]:
    """A line for each option: its meaning, its choices and its default."""
    hints, lines = get_type_hints(kind), []
    for field in fields(kind):
        literals = (hints[field.name], *get_args(hints[field.name]))
        choices = [c for hint in literals if get_origin(hint) is Literal for c in get_args(hint)]
        details = [" | ".join(choices), "" if field.default is None else f"default {field.default}"]
        detail = "; ".join(filter(None, details))
        lines.append(
            f"{field.name}: {field.metadata['meaning']}" + (f" ({detail})" if detail else "")
        )
    return lines
