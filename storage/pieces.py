"""Reading a cube a piece at a time, so that memory holds only a few of its series."""

import itertools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence

import numpy as np
import xarray as xr

from ..estimators.arrays import Floats
from .measures import PART

READ_AT_ONCE, REDUCED_AT_ONCE = 5_000_000, 500_000  # estimates


def reduce_replications(
    cube: xr.Dataset,
    like: str,
    reduce: Callable[[dict[str, Floats]], list[Floats]],
    names: Sequence[str],
) -> xr.Dataset:
    """``reduce`` gets each variable with any replications last, and gives an array for each name.

    The results have the other dimensions of the variable ``like``. Cells are read whole while they
    are small. A large one is read again for each few of its series.
    """
    template = cube[like].isel(replication=0, drop=True)
    results, count = np.empty((len(names), *template.shape)), cube.sizes["replication"]
    sizes = dict(template.sizes)
    for outer in _pieces(sizes, READ_AT_ONCE // count):
        read = _read(cube.isel(outer))
        target = results[(slice(None), *outer.values())]
        for inner in _pieces({dim: read.sizes[dim] for dim in sizes}, REDUCED_AT_ONCE // count):
            part = read.isel(inner)
            arrays = {str(name): _aligned(part[name].variable, list(sizes)) for name in part}
            place = target[(slice(None), *inner.values())]
            for row, values in enumerate(reduce(arrays)):
                place[row] = values
        del read, part, arrays  # before the next is read
    columns = {name: (template.dims, values) for name, values in zip(names, results, strict=True)}
    return xr.Dataset(columns, template.coords)


def _read(cube: xr.Dataset) -> xr.Dataset:
    """A part at a time, since Dask would hold every chunk and its task until it has joined them."""
    variables = {}
    for name, lazy in cube.data_vars.variables.items():
        whole = xr.Variable(lazy.dims, np.empty(lazy.shape, lazy.dtype))
        for first in range(0, lazy.sizes.get("replication", 1), PART):
            part = {dim: slice(first, first + PART) for dim in lazy.dims if dim == "replication"}
            # Threads, since the workers of a Dask client that is open may not see this disk.
            whole[part] = lazy[part].compute(scheduler="threads")
        variables[name] = whole
    return xr.Dataset(variables)


def _pieces(sizes: Mapping[Hashable, int], most: int) -> Iterator[dict[Hashable, slice]]:
    """Boxes of up to ``most`` entries, but at least one, that keep the last dimensions whole."""
    steps = {}
    for dim, size in reversed(list(sizes.items())):
        steps[dim] = max(1, min(size, most))
        most //= max(size, 1)
    for starts in itertools.product(*(range(0, size, steps[dim]) for dim, size in sizes.items())):
        yield {dim: slice(at, at + steps[dim]) for dim, at in zip(sizes, starts, strict=True)}


def _aligned(variable: xr.Variable, dims: list[Hashable]) -> Floats:
    """With an axis for each of ``dims``, of length one where it lacks that."""
    order = dims + ["replication"] * ("replication" in variable.dims)
    own = variable.transpose(*(dim for dim in order if dim in variable.dims)).to_numpy()
    kind = own.dtype if own.dtype == np.uint8 else np.float64  # status codes stay small
    return np.asarray(own.reshape([variable.sizes.get(dim, 1) for dim in order]), kind, "C")
