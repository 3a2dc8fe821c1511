"""Eight doubles that kernels treat as one number.

LLVM vectorises a loop only when it is long and free of aliasing, and the loops of a recursion over
a short panel are neither. A ``Lanes`` value maps straight onto vector registers (one with AVX-512,
two with AVX2, four with NEON), so a kernel reads like scalar code and handles eight units at once.

Everything here works inside compiled code only. ``+ - * /`` accept a number on either side, and a
product followed by a sum is rounded once where the processor can do that.
"""

import operator
from collections.abc import Callable
from typing import Any, Protocol

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8

DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
INTEGERS = ir.VectorType(ir.IntType(64), LANES)
_FUSED = ("contract",)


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
    def __neg__(self) -> "Lanes": ...


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES_TYPE = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, DOUBLES))


def broadcast(builder: Any, value: Any) -> Any:
    """An LLVM vector with a scalar in every lane."""
    kind = ir.VectorType(value.type, LANES)
    first = builder.insert_element(kind(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))


def call_llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _generator(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Give ``emit(builder, *vectors)`` its arguments as vectors, even those that are numbers."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = [
            value
            if kind == LANES_TYPE
            else broadcast(builder, context.cast(builder, value, kind, types.float64))
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return emit(builder, *vectors)

    return generate


def _lanewise(emit: Callable[..., Any], result: Any = LANES_TYPE) -> Any:
    """Turn ``emit(builder, *vectors)`` into a compiled function of lanes or numbers."""

    def typed(*kinds: Any) -> Any:
        return result(*kinds), _generator(emit)

    by_arity = {
        1: lambda context, a: typed(a),
        2: lambda context, a, b: typed(a, b),
        4: lambda context, a, b, c, d: typed(a, b, c, d),
    }
    return intrinsic(by_arity[emit.__code__.co_argcount - 1])


def _function_of_llvm(name: str) -> Any:
    return _lanewise(lambda builder, x: call_llvm(builder, f"llvm.{name}.v{LANES}f64", DOUBLES, x))


def _emit_power_of_two(builder: Any, exponent: Any) -> Any:
    # Adding 2^52 leaves a small whole number in the low bits, ready to shift into the exponent.
    biased = builder.fadd(exponent, DOUBLES([2.0**52 + 1023] * LANES))
    shifted = builder.shl(builder.bitcast(biased, INTEGERS), INTEGERS([52] * LANES))
    return builder.bitcast(shifted, DOUBLES)


def _emit_exponent(builder: Any, x: Any) -> Any:
    field = builder.lshr(builder.bitcast(x, INTEGERS), INTEGERS([52] * LANES))
    whole = builder.or_(field, INTEGERS([(1023 + 52) << 52] * LANES))
    return builder.fsub(builder.bitcast(whole, DOUBLES), DOUBLES([2.0**52 + 1023] * LANES))


def _emit_mantissa(builder: Any, x: Any) -> Any:
    fraction = builder.and_(builder.bitcast(x, INTEGERS), INTEGERS([2**52 - 1] * LANES))
    return builder.bitcast(builder.or_(fraction, INTEGERS([1023 << 52] * LANES)), DOUBLES)


def _fold(combine: Callable[[Any, Any, Any], Any]) -> Callable[[Lanes], float]:
    """Reduce the lanes by halves, which is the order that the processor is quick at."""

    def emit(builder: Any, x: Any) -> Any:
        width = LANES
        while width := width // 2:
            upper = ir.VectorType(ir.IntType(32), LANES)([lane ^ width for lane in range(LANES)])
            x = combine(builder, x, builder.shuffle_vector(x, x, upper))
        return builder.extract_element(x, ir.IntType(32)(0))

    return _lanewise(emit, types.float64)  # type: ignore[no-any-return]


def _emit_all_greater(builder: Any, a: Any, b: Any) -> Any:
    bits = builder.bitcast(builder.fcmp_ordered(">", a, b), ir.IntType(LANES))
    return builder.icmp_unsigned("==", bits, bits.type(-1))


def _emit_choice(builder: Any, a: Any, b: Any, then: Any, other: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), then, other)


splat: Callable[[float], Lanes] = _lanewise(lambda builder, x: x)
"""The same number in every lane."""

absolute: Callable[[Lanes], Lanes] = _function_of_llvm("fabs")

sqrt: Callable[[Lanes], Lanes] = _function_of_llvm("sqrt")

power_of_two: Callable[[Lanes], Lanes] = _lanewise(_emit_power_of_two)
"""2^k for whole k from -1022 to 1023."""

exponent: Callable[[Lanes], Lanes] = _lanewise(_emit_exponent)
mantissa: Callable[[Lanes], Lanes] = _lanewise(_emit_mantissa)
"""A positive normal number is its mantissa, from 1 up to 2, times 2 to its exponent."""

if_greater: Callable[[Lanes | float, Lanes | float, Lanes | float, Lanes | float], Lanes]
if_greater = _lanewise(_emit_choice)
"""``then`` in the lanes where ``a > b``, ``other`` in the rest, NaN included."""

larger: Callable[[Lanes | float, Lanes | float], Lanes]
larger = _lanewise(lambda builder, a, b: _emit_choice(builder, a, b, a, b))
smaller: Callable[[Lanes | float, Lanes | float], Lanes]
smaller = _lanewise(lambda builder, a, b: _emit_choice(builder, b, a, a, b))
"""Where either is NaN, both give their second argument."""

all_greater: Callable[[Lanes | float, Lanes | float], bool]
all_greater = _lanewise(_emit_all_greater, types.boolean)

lane_sum = _fold(lambda builder, a, b: builder.fadd(a, b))

lane_max = _fold(lambda builder, a, b: _emit_choice(builder, a, b, a, b))


def _type_polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        power = values[0]
        terms = [broadcast(builder, c) for c in cgutils.unpack_tuple(builder, values[1])]
        while len(terms) > 1:
            pairs = [
                builder.fadd(low, builder.fmul(high, power, flags=_FUSED), flags=_FUSED)
                for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms, power = pairs + terms[2 * len(pairs) :], builder.fmul(power, power)
        return terms[0]

    return LANES_TYPE(x, coefficients), generate


polynomial: Callable[[Lanes, tuple[float, ...]], Lanes] = intrinsic(_type_polynomial)
"""Lowest power first. Estrin's scheme keeps the chain of dependent steps short."""


def _define_arithmetic(instruction: str, plain: Any, in_place: Any) -> None:
    def typer(a: Any, b: Any) -> Any:
        known = all(kind == LANES_TYPE or isinstance(kind, types.Number) for kind in (a, b))
        return LANES_TYPE if known and LANES_TYPE in (a, b) else None

    generate = _generator(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=_FUSED))
    for operation in (plain, in_place):
        type_callable(operation)(lambda context: typer)
    for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(plain, *kinds)(generate)


_define_arithmetic("fadd", operator.add, operator.iadd)
_define_arithmetic("fsub", operator.sub, operator.isub)
_define_arithmetic("fmul", operator.mul, operator.imul)
_define_arithmetic("fdiv", operator.truediv, operator.itruediv)
type_callable(operator.neg)(lambda context: lambda x: x if x == LANES_TYPE else None)
lower_builtin(operator.neg, _LanesType)(_generator(lambda builder, x: builder.fneg(x)))
