"""Any kind of data that a user may pass, as one DataFrame."""

import os
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..estimators.data.columns import are_aligned
from ..estimators.data.panel import Role
from ..estimators.errors import InputError
from .datasets import DATASETS, dataset_path
from .files.arrow import from_arrow, with_index_levels
from .files.source import NO_OPTIONS, FileOptions, Source
from .paths import user_path


def load_dataset(name: str) -> pd.DataFrame:
    """A bundled data set. ``panelcube list datasets`` describes them and gives their sources."""
    table = as_table(dataset_path(name))
    table.attrs = {}
    return table


def as_table(
    data: Any,
    roles: Mapping[str, Role] | None = None,
    options: FileOptions = NO_OPTIONS,
    everything: bool = False,
) -> pd.DataFrame:
    """Accept a pandas, polars or Arrow table, a dict of arrays, a path or a bundled name.

    ``roles`` holds the columns that a model reads. Of a file, only those are sure to have their
    values, unless there are none or ``everything`` is asked for.
    """
    if isinstance(data, pd.DataFrame):
        return with_index_levels(data)
    if is_path(data):
        from .files.formats import read_file

        return read_file(Source(locate(data), roles or {}, options, everything or not roles))
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        return from_arrow(pa.table(data))
    raise InputError(
        "The data must be a pandas, polars or Arrow table, a dict of arrays or a path, not "
        f"{type(data).__name__}."
    )


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def check_options(data: Any, options: FileOptions) -> None:
    if options is not NO_OPTIONS and not is_path(data):
        options.allow((), "a table in memory, only to a file")


def locate(data: str | os.PathLike[str]) -> Path:
    """The file that a path or a bundled name stands for. A file that exists wins."""
    path = user_path(data)
    # Unlike Path's methods, these never raise. Parquet may be a folder of parts.
    if os.path.isfile(path) or (path.suffix == ".parquet" and os.path.isdir(path)):  # noqa: PTH112, PTH113
        return path
    if str(data) in DATASETS:
        return dataset_path(str(data))
    nearest = get_close_matches(str(data), DATASETS, n=1)
    hint = f" Did you mean the bundled data set '{nearest[0]}'?" if nearest else ""
    raise InputError(f"There is no data file '{data}'.{hint}")


def _from_mapping(data: Mapping[str, Any]) -> pd.DataFrame:
    if not are_aligned(data):
        raise InputError("The data are Series with different indexes. Align them in a DataFrame.")
    columns = dict(data)
    for name, values in data.items():
        if isinstance(values, list) and any(value is None for value in values):
            columns[name] = pd.array(values)  # integers stay integers
    try:
        return pd.DataFrame(columns, copy=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"The data are not columns of one length: {error}") from None
