"""Parquet and Feather files, and Arrow tables."""

from pathlib import Path
from typing import Literal

import pandas as pd
import pyarrow as pa

from .source import Source


def read_arrow_file(source: Source, kind: Literal["parquet", "feather"]) -> pd.DataFrame:
    from pyarrow import feather, parquet

    source.options.allow(("missing",), f"a {kind.title()} file")
    if kind == "parquet":
        dataset = parquet.ParquetDataset(source.path)
        roles = source.wanted(dataset.schema.names)
        complete = source.matches(roles) == len(source.roles)
        stored = dataset.read(list(roles) if complete else None, use_pandas_metadata=True)
        stored = _decode_partitions(stored, Path(dataset.files[0]))
    else:
        stored = feather.read_table(source.path)
    table = with_index_levels(from_arrow(stored))
    del stored
    pa.default_memory_pool().release_unused()
    for name, role in source.wanted(list(table)).items() if source.options.missing else ():
        if (codes := source.is_missing(table[name], role)).any():
            table[name] = table[name].mask(codes)
    return table


def _decode_partitions(table: pa.Table, part: Path) -> pa.Table:
    """Arrow makes a factor of a column that folders such as year=2020 spell out."""
    keys = {folder.partition("=")[0] for folder in part.parent.parts if "=" in folder}
    for j, field in enumerate(table.schema):
        if field.name in keys and pa.types.is_dictionary(field.type):
            table = table.set_column(j, field.name, table[j].cast(field.type.value_type))
    return table


def from_arrow(table: pa.Table) -> pd.DataFrame:
    # By default an integer column with a gap becomes float, which would merge ids above 2^53.
    exact = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    gaps = any(column.null_count and column.type in exact for column in table.columns)
    return table.to_pandas(types_mapper=exact.get if gaps else None, split_blocks=True)


def with_index_levels(table: pd.DataFrame) -> pd.DataFrame:
    """Named levels of the index count as columns."""
    levels = [name for name in table.index.names if isinstance(name, str) and name not in table]
    if not levels:
        return table
    return table.assign(**{name: table.index.get_level_values(name) for name in levels})
