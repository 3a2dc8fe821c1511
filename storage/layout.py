"""Creating a cube's arrays, and lengthening them. Any step may be cut short and done again."""

import json
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.codecs import ZstdCodec
from zarr.core.buffer import default_buffer_prototype
from zarr.core.sync import sync

from .identity import package_versions
from .revisions import latest_record
from .schema import (
    DENSE_MARK,
    FORMAT_VERSION,
    NEEDED,
    REPLICATIONS_PER_CHUNK,
    REVISIONS,
    VARIABLES,
    Layout,
)

_LABELS_PER_CHUNK = 2**16


def open_array(store: Store, name: str) -> Any:
    """An array that stores every chunk it is given, so that a lost one shows."""
    array = zarr.open_array(store, path=name, mode="r+", zarr_format=3)
    return array.with_config({"write_empty_chunks": True})


def put(store: Store, key: str, content: bytes) -> None:
    sync(store.set(key, default_buffer_prototype().buffer.from_bytes(content)))


def create_or_extend(store: Store, layout: Layout, exists: bool) -> None:
    """Readers see the new shapes only at the end, through the consolidated metadata."""
    if not exists:
        attributes = {
            "format_version": FORMAT_VERSION,
            "study": json.dumps(layout.study),
            "versions": json.dumps(package_versions()),
            REVISIONS: json.dumps(latest_record(layout.study), sort_keys=True),
        }
        zarr.create_group(store, zarr_format=3, attributes=attributes)
        put(store, DENSE_MARK, b"1\n")
    group: Any = zarr.open_group(store, mode="r+", zarr_format=3, use_consolidated=False)
    stored = json.loads(group.attrs["study"])
    lengths = [layout.replications, stored["replications"]]
    if "replication" in group:
        lengths.append(group["replication"].shape[0])
    layout = replace(layout, replications=max(lengths))
    if NEEDED in group or "target_mcse" in layout.study:
        undecided = np.zeros([len(values) for values in layout.grid.values()], np.int64)
        layout = replace(layout, given={**layout.given, NEEDED: undecided})

    coordinates = layout.coordinates()
    sizes = {name: len(labels) for name, labels in coordinates.items()}
    for name, values in coordinates.items():
        grows = name == "replication"
        labels = np.arange(len(values)) if grows else np.asarray(values)
        dtype = str if labels.dtype.kind == "U" else labels.dtype
        chunks = (_LABELS_PER_CHUNK if grows else len(labels),)
        array = _require(group, name, {name: len(labels)}, dtype=dtype, chunks=chunks)
        if grows or array.nchunks_initialized == 0:
            array[:] = labels

    per_fit = sizes | dict.fromkeys(layout.grid, 1) | {"replication": REPLICATIONS_PER_CHUNK}
    for name, variable in VARIABLES.items():
        if name not in (*layout.given, *layout.per_fit()):
            continue
        dims = (*layout.grid, *variable.dims)
        array = _require(
            group,
            name,
            {dim: sizes[dim] for dim in dims},
            dtype=variable.dtype,
            chunks=tuple((sizes if variable.given else per_fit)[dim] for dim in dims),
            fill_value=variable.fill,
            attributes={"long_name": variable.long_name, **variable.attributes},
        )
        outdated = name == NEEDED and stored.get("target_mcse") != layout.study.get("target_mcse")
        if variable.given and (outdated or array.nchunks_initialized == 0):
            array[...] = layout.given[name]

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        warnings.filterwarnings("ignore", "Object at .* is not recognized")
        published = zarr.consolidate_metadata(store, zarr_format=3)
    published.attrs["study"] = json.dumps({**layout.study, "replications": layout.replications})


def _require(group: Any, name: str, sizes: dict[str, int], **settings: Any) -> Any:
    """The array, created or brought to these sizes."""
    shape = tuple(sizes.values())
    if name not in group:
        checked = ZstdCodec(level=0, checksum=True)
        group.create_array(
            name, shape=shape, dimension_names=tuple(sizes), compressors=checked, **settings
        )
    array = open_array(group.store, name)
    if array.shape != shape:
        array.resize(shape)
    return array
