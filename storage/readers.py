"""Any kind of data that a user may pass, as one DataFrame."""

import os
from collections.abc import Mapping
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..estimators.data.panel import Role
from ..estimators.errors import InputError
from .datasets import DATASETS, dataset_path
from .delimited import read_delimited

_NOT_READ = (".xls", ".xlsx", ".ods", ".sav", ".rds", ".rda", ".rdata", ".json", ".pkl", ".pickle")


def load_dataset(name: str) -> pd.DataFrame:
    """A bundled data set. ``panelcube list datasets`` describes them and gives their sources."""
    return read_delimited(dataset_path(name), {})


def as_table(data: Any, roles: Mapping[str, Role] | None = None) -> pd.DataFrame:
    """Accept a pandas, polars or Arrow table, a dict of arrays, a path or a bundled name.

    ``roles`` marks a file's time, and its columns in which ``01`` and ``1`` must stay different.
    """
    if isinstance(data, pd.DataFrame):
        levels = [
            name for name in data.index.names if isinstance(name, str) and name not in data.columns
        ]
        return (
            data.assign(**{name: data.index.get_level_values(name) for name in levels})
            if levels
            else data
        )
    if isinstance(data, str | os.PathLike):
        return _read_file(locate(data), roles or {})
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if hasattr(data, "__arrow_c_stream__") and not isinstance(data, pd.Series):
        return _from_arrow(pa.table(data))
    raise InputError(
        "The data must be a pandas, polars or Arrow table, a dict of arrays or a path, not "
        f"{type(data).__name__}."
    )


def locate(data: str | os.PathLike[str]) -> Path:
    """The file that a path or a bundled name stands for. A file that exists wins."""
    path = Path(data).expanduser()
    if os.path.isfile(path):  # noqa: PTH113  (unlike Path.is_file, this never raises)
        return path
    if str(data) in DATASETS:
        return dataset_path(str(data))
    nearest = get_close_matches(str(data), DATASETS, n=1)
    hint = f" Did you mean the bundled data set '{nearest[0]}'?" if nearest else ""
    raise InputError(f"There is no data file '{data}'.{hint}")


def _read_file(path: Path, roles: Mapping[str, Role]) -> pd.DataFrame:
    suffix = path.suffix.lower()
    if suffix in _NOT_READ:
        raise InputError(f"Cannot read '{path}': save it as CSV or Parquet.")
    try:
        if suffix in (".parquet", ".pq"):
            from pyarrow import parquet

            return as_table(_from_arrow(parquet.read_table(path)))
        if suffix in (".feather", ".arrow"):
            from pyarrow import feather

            return as_table(_from_arrow(feather.read_table(path)))
        if suffix == ".dta":
            return _read_stata(path, roles)
        return read_delimited(path, roles)
    except InputError:
        raise
    except Exception as error:  # each library has its own ways to report a damaged file
        raise InputError(f"Cannot read '{path}': {str(error).strip()}") from None


def _read_stata(path: Path, roles: Mapping[str, Role]) -> pd.DataFrame:
    """Labelled values become factors, except times: labels would hide the gaps between them."""
    table = pd.read_stata(path)
    times = [name for name, role in roles.items() if role == "time" and name in table]
    if any(isinstance(table[name].dtype, pd.CategoricalDtype) for name in times):
        table[times] = pd.read_stata(path, columns=times, convert_categoricals=False)
    return table


def _from_arrow(table: pa.Table) -> pd.DataFrame:
    # By default an integer column with a gap becomes float, which would merge ids above 2^53.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return table.to_pandas(types_mapper=exact.get)


def _from_mapping(data: Mapping[str, Any]) -> pd.DataFrame:
    indexes = [values.index for values in data.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise InputError("The data are Series with different indexes. Align them in a DataFrame.")
    columns = dict(data)
    for name, values in data.items():
        if isinstance(values, list) and any(value is None for value in values):
            columns[name] = pd.array(values)  # integers stay integers
    try:
        return pd.DataFrame(columns, copy=False)
    except (ValueError, TypeError) as error:
        raise InputError(f"The data are not columns of one length: {error}") from None
