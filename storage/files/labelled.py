"""Stata and SPSS files, whose numbers may carry labels."""

from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd
import pyreadstat

from ...estimators.data.columns import shown
from ...estimators.data.panel import Role
from ...estimators.errors import listing
from .source import Source


def read_labelled(source: Source, program: Literal["Stata", "SPSS"]) -> pd.DataFrame:
    """Values that the file declares missing are missing."""
    source.options.allow(("encoding", "missing", "labels"), f"a file from {program}")
    read: Any = pyreadstat.read_dta if program == "Stata" else pyreadstat.read_sav
    path, encoding = str(source.path), source.options.encoding
    _, about = read(path, metadataonly=True, encoding=encoding)
    roles = source.wanted(about.column_names)
    complete = source.matches(roles) == len(source.roles)
    table, _ = read(path, usecols=list(roles) if complete else None, encoding=encoding)
    for name, role in roles.items():
        column = table[name]
        if about.readstat_variable_types[name] == "string":
            column = column.str.strip().replace("", None)
        elif about.readstat_variable_types[name] == "float" and role == "id":
            column = column.astype("float32")  # so that ids past its precision are refused
        elif column.dtype.kind == "O":  # whole numbers with gaps, or dates
            column = column.infer_objects()
        column = column.mask(source.is_missing(column, role))
        table[name] = _apply(about.variable_value_labels.get(name), column, role, source)
    return table


def _apply(labels: Mapping[Any, str] | None, column: pd.Series, role: Role, source: Source) -> Any:
    """A factor if every value has a label. Labels would merge ids, and hide gaps in time."""
    if not labels or role in ("id", "time"):
        return column
    column = column.mask(source.is_missing(column.map(labels), role))
    values = sorted(column.dropna().unique())
    named = [value for value in values if value in labels]
    if len(named) == len(values):
        if not source.options.labels:
            return column
        source.labelled[str(column.name)] = tuple(values)
        names = [labels[value] for value in values]
        if len(set(names)) < len(names):
            names = [f"{labels[value]} ({shown(value)})" for value in values]
        return pd.Categorical(column, values).rename_categories(names)
    if named and role == "value" and column.dtype.kind != "O":
        pairs = listing(f"{shown(value)} '{labels[value]}'" for value in named)
        source.warnings.append(
            f"'{column.name}' is used as numbers, though some have labels: {pairs}. If one is a "
            "code for a missing value, give it as the option 'missing'."
        )
    return column
