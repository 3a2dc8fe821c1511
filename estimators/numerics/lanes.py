"""Eight doubles that kernels treat as one number.

LLVM vectorises a loop only when it is long and free of aliasing, and the loops of a recursion over
a short panel are neither. A ``Lanes`` value maps straight onto vector registers (one with AVX-512,
two with AVX2, four with NEON), so a kernel reads like scalar code and handles eight units at once.

Everything here works inside compiled code only. ``+ - * /`` accept a float on either side.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from ..arrays import Floats

LANES = 8

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(64), LANES)


class Lanes(Protocol):
    """The static type of a vector of ``LANES`` doubles."""

    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...
    def __truediv__(self, other: "Lanes | float") -> "Lanes": ...
    def __radd__(self, other: float) -> "Lanes": ...
    def __rsub__(self, other: float) -> "Lanes": ...
    def __rmul__(self, other: float) -> "Lanes": ...
    def __rtruediv__(self, other: float) -> "Lanes": ...


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _DOUBLES))


def _broadcast(builder: Any, value: Any) -> Any:
    if value.type == _DOUBLES:
        return value
    first = builder.insert_element(_DOUBLES(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def _lanewise(emit: Callable[..., Any]) -> Any:
    """Turn ``emit(builder, *vectors)`` into a compiled function of lanes or floats."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_broadcast(builder, value) for value in values))

    def typed(*kinds: Any) -> Any:
        return _lanes(*(kind if kind == _lanes else types.float64 for kind in kinds)), generate

    by_arity = {
        1: lambda context, a: typed(a),
        2: lambda context, a, b: typed(a, b),
        4: lambda context, a, b, c, d: typed(a, b, c, d),
    }
    return intrinsic(by_arity[emit.__code__.co_argcount - 1])


def _call_llvm(builder: Any, name: str, vector: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f64")
    return builder.call(function, [vector])


def _emit_power_of_two(builder: Any, exponent: Any) -> Any:
    # Adding 2^52 leaves a small whole number in the low bits, ready to shift into the exponent.
    biased = builder.fadd(exponent, _DOUBLES([2.0**52 + 1023] * LANES))
    shifted = builder.shl(builder.bitcast(biased, _INTEGERS), _INTEGERS([52] * LANES))
    return builder.bitcast(shifted, _DOUBLES)


splat: Callable[[float], Lanes] = _lanewise(lambda builder, x: x)
"""The same number in every lane."""

absolute: Callable[[Lanes], Lanes] = _lanewise(lambda builder, x: _call_llvm(builder, "fabs", x))

log: Callable[[Lanes], Lanes] = _lanewise(lambda builder, x: _call_llvm(builder, "log", x))
"""The C library's logarithm, lane by lane: keep it out of inner loops."""

power_of_two: Callable[[Lanes], Lanes] = _lanewise(_emit_power_of_two)
"""2^k for whole k from -1022 to 1023."""

if_greater: Callable[[Lanes | float, Lanes | float, Lanes | float, Lanes | float], Lanes]
if_greater = _lanewise(
    lambda builder, a, b, then, other: builder.select(builder.fcmp_ordered(">", a, b), then, other)
)
"""``then`` in the lanes where ``a > b``, ``other`` in the rest, NaN included."""


def _overload_arithmetic(instruction: str, *operations: Any) -> None:
    compute = _lanewise(lambda builder, a, b: getattr(builder, instruction)(a, b))

    def choose(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba demands the same signature, annotations included, as the function returned.
        return (lambda a, b: compute(a, b)) if _lanes in (a, b) else None

    for operation in operations:
        overload(operation)(choose)


_overload_arithmetic("fadd", operator.add, operator.iadd)
_overload_arithmetic("fsub", operator.sub, operator.isub)
_overload_arithmetic("fmul", operator.mul, operator.imul)
_overload_arithmetic("fdiv", operator.truediv, operator.itruediv)


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    kind, index_kind = signature.args[:2]
    if isinstance(index_kind, types.BaseTuple):
        parts = zip(cgutils.unpack_tuple(builder, values[1]), index_kind, strict=True)
    else:
        parts = zip([values[1]], [index_kind], strict=True)
    index = [context.cast(builder, part, part_kind, types.intp) for part, part_kind in parts]
    array = context.make_array(kind)(context, builder, values[0])
    first_lane = [*index, context.get_constant(types.intp, 0)]
    pointer = cgutils.get_item_pointer(context, builder, kind, array, first_lane)
    return builder.bitcast(pointer, _DOUBLES.as_pointer())


def _holds_lanes(array: Any, index: Any) -> bool:
    axes = len(index) if isinstance(index, types.BaseTuple) else 1
    return (array.dtype, array.layout, array.ndim) == (types.float64, "C", axes + 1)


def _type_load(typing_context: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8, typ=_DOUBLES)

    return (_lanes(array, index), generate) if _holds_lanes(array, index) else None


def _type_store(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, _lanes), generate) if _holds_lanes(array, index) else None


def _type_lane_sum(typing_context: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        total = ir.DoubleType()(0.0)
        for lane in range(LANES):
            total = builder.fadd(total, builder.extract_element(values[0], ir.IntType(32)(lane)))
        return total

    return types.float64(_lanes), generate


load: Callable[[Floats, int | tuple[int, ...]], Lanes] = intrinsic(_type_load)
"""``array[index]``, for a C-ordered array whose last axis has ``LANES`` entries. Unchecked."""

store: Callable[[Floats, int | tuple[int, ...], Lanes], None] = intrinsic(_type_store)
"""``array[index] = value``, for the same arrays."""

lane_sum: Callable[[Lanes], float] = intrinsic(_type_lane_sum)
