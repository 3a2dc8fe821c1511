"""Moving ``Lanes`` from and to C-ordered arrays of doubles. No access is checked.

An index names the first of eight adjacent entries. If it leaves out the last axis, that axis is the
lane.
"""

import math
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ..arrays import Floats
from .lanes import DOUBLES, INTEGERS, LANES, LANES_TYPE, Lanes, broadcast, call_llvm

Index = int | tuple[int, ...]
_ALIGNMENT = ir.IntType(32)(8)
_MOST_KEPT, _LARGEST_KEPT = 32, 2**19  # sets of arrays, and bytes in one
_room = threading.local()


def aligned_empty(*shape: int) -> Floats:
    """An array whose vectors do not straddle cache lines."""
    size = math.prod(shape)
    spare = np.empty(size + LANES)
    start = -spare.__array_interface__["data"][0] // spare.itemsize % LANES
    return spare[start : start + size].reshape(shape)


def scratch(*shapes: tuple[int, ...]) -> list[Floats]:
    """Room for a kernel to work in: arrays of these shapes, with the lane as one more axis.

    A thread may get the same memory again, so nothing in it may outlast the kernel.
    """
    kept: dict[object, list[Floats]] = _room.__dict__.setdefault("kept", {})
    if (arrays := kept.get(shapes)) is None:
        arrays = [aligned_empty(*shape, LANES) for shape in shapes]
        if len(kept) == _MOST_KEPT:
            kept.clear()
        if sum(array.nbytes for array in arrays) <= _LARGEST_KEPT:
            kept[shapes] = arrays
    return arrays


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind = signature.args[:2]
    if isinstance(index_kind, types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True)
    else:
        parts = zip([values[1]], [index_kind], strict=True)
    index = [context.cast(builder, part, part_kind, types.intp) for part, part_kind in parts]
    array = context.make_array(kind)(context, builder, values[0])
    shape = list(cgutils.unpack_tuple(builder, array.shape))
    if len(index) < kind.ndim:
        index, shape[-1] = [*index, context.get_constant(types.intp, 0)], shape[-1].type(LANES)
    pointer = cgutils.get_item_pointer2(context, builder, array.data, shape, None, "C", index)
    return builder.bitcast(pointer, DOUBLES.as_pointer())


def _holds_lanes(array: Any, index: Any) -> bool:
    axes = len(index) if isinstance(index, types.BaseTuple) else 1
    return (array.dtype, array.layout) == (types.float64, "C") and array.ndim - axes in (0, 1)


def _mask(builder: Any, count: Any) -> Any:
    return builder.icmp_signed("<", INTEGERS(list(range(LANES))), broadcast(builder, count))


def _type_load(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8, typ=DOUBLES)

    return (LANES_TYPE(array, index), generate) if _holds_lanes(array, index) else None


def _type_store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, LANES_TYPE), generate) if _holds_lanes(array, index) else None


def _type_accumulate(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values)
        before = builder.load(address, align=8, typ=DOUBLES)
        builder.store(builder.fadd(before, values[2], flags=("contract",)), address, align=8)
        return context.get_dummy_value()

    return (types.none(array, index, LANES_TYPE), generate) if _holds_lanes(array, index) else None


def _type_load_first(typing_context: Any, array: Any, index: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        where = (_address(context, builder, signature, values), _ALIGNMENT)
        name = f"llvm.masked.load.v{LANES}f64.p0"
        return call_llvm(builder, name, DOUBLES, *where, _mask(builder, values[2]), DOUBLES(None))

    return (LANES_TYPE(array, index, types.int64), generate) if _holds_lanes(array, index) else None


def _type_store_first(typing_context: Any, array: Any, index: Any, count: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address, count = _address(context, builder, signature, values), values[2]
        # Some processors are slow to store through a mask, even a full one.
        with builder.if_else(builder.icmp_signed(">=", count, count.type(LANES))) as (whole, part):
            with whole:
                builder.store(values[3], address, align=8)
            with part:
                name, mask = f"llvm.masked.store.v{LANES}f64.p0", _mask(builder, count)
                call_llvm(builder, name, ir.VoidType(), values[3], address, _ALIGNMENT, mask)
        return context.get_dummy_value()

    signature = types.none(array, index, types.int64, LANES_TYPE)
    return (signature, generate) if _holds_lanes(array, index) else None


def _type_unsigned(typing_context: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.and_(values[0], values[0].type(2**62 - 1))

    return types.int64(types.int64), generate


unsigned: Callable[[int], int] = intrinsic(_type_unsigned)
"""An index that is not negative, so marked that numba's test for counting from the end goes."""

load: Callable[[Floats, Index], Lanes] = intrinsic(_type_load)

store: Callable[[Floats, Index, Lanes], None] = intrinsic(_type_store)

accumulate: Callable[[Floats, Index, Lanes], None] = intrinsic(_type_accumulate)
"""Add to what is stored."""

load_first: Callable[[Floats, Index, int], Lanes] = intrinsic(_type_load_first)
"""At most ``count`` entries are read. The other lanes are zero."""

store_first: Callable[[Floats, Index, int, Lanes], None] = intrinsic(_type_store_first)
"""At most ``count`` entries are written."""
