"""Parquet and Feather files, and Arrow tables."""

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
    else:
        stored = feather.read_table(source.path)
    table = with_index_levels(from_arrow(stored))
    del stored
    pa.default_memory_pool().release_unused()
    for name in source.wanted(list(table)) if source.options.missing else ():
        if (codes := source.is_missing(table[name])).any():
            table[name] = table[name].mask(codes)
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
