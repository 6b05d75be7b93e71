"""A short vector of floats as a Numba type, which LLVM maps to the SIMD registers of any CPU.

Left to itself, the compiler falls back to scalar code on complex numbers stored as pairs and on rows that it cannot
tell apart. Here a loop says what it wants. Arrays are C-ordered and addressed by flat offset, without bounds checks.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

from unrolled_admm.kernels.compiler import inlined

LANES = 16

# Callers leave out an intrinsic's first argument, which its declared type does not show.
intrinsic: Any = extending.intrinsic

_INDEX = ir.IntType(32)
_FLAGS = ("contract", "arcp", "afn", "nsz")


class Lanes(types.Type):
    """LANES numbers of one floating-point type."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        super().__init__(manager, kind, ir.VectorType(manager.lookup(kind.dtype).get_value_type(), LANES))


def _indices(values: Any) -> ir.Constant:
    values = list(values)
    return ir.Constant(ir.VectorType(_INDEX, len(values)), values)


def _pick(builder: Any, vector: Any, lanes: Any) -> Any:
    return builder.shuffle_vector(vector, vector, _indices(lanes))


def _repeat(builder: Any, number: Any, count: int) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(number.type, 1), None), number, _INDEX(0))
    return _pick(builder, single, [0] * count)


def _call(builder: Any, name: str, vector: ir.VectorType, result: Any, *arguments: Any, suffix: str = "") -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}{suffix}"
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    return builder.call(function, arguments, fastmath=_FLAGS if name.startswith("llvm.sqrt") else ())


def _access(context: Any, builder: Any, signature: Any, arguments: Any, parts: int) -> tuple[Any, ...]:
    """The address of a load or store, its vector type, whether all lanes are wanted, and the mask of those that are."""
    array, offset, count = arguments[:3]
    data = context.make_array(signature.args[0])(context, builder, array).data
    vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), LANES // parts)
    address = builder.bitcast(builder.gep(data, [builder.sdiv(offset, offset.type(parts))]), vector.as_pointer())
    wanted = _repeat(builder, builder.trunc(count, _INDEX), vector.count)
    mask = builder.icmp_signed("<", _indices(range(0, LANES, parts)), wanted)
    return address, vector, builder.icmp_signed(">=", count, count.type(LANES)), mask


@intrinsic(prefer_literal=True)
def load(context: Any, array: Any, offset: Any, count: Any, parts: Any) -> Any:
    """The first `count` lanes from `offset` on; the others are zero.

    With `parts` = 2 the array holds one number per pair of lanes. `offset` and `count` still count lanes.
    """
    width = parts.literal_value

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, vector, whole, mask = _access(context, builder, signature, arguments, width)
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(whole, likely=True) as (then, otherwise):
            with then:
                builder.store(builder.load(address, align=1), result)
            with otherwise:
                some = _call(
                    builder, "masked.load", vector, vector, address, _INDEX(1), mask, vector(None), suffix=".p0"
                )
                builder.store(some, result)
        return _pick(builder, builder.load(result), (lane // width for lane in range(LANES)))

    return Lanes(array.dtype)(array, types.intp, types.intp, parts), generate


@intrinsic(prefer_literal=True)
def store(context: Any, array: Any, offset: Any, count: Any, parts: Any, lanes: Any) -> Any:
    """The inverse of `load`."""
    width = parts.literal_value

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, vector, whole, mask = _access(context, builder, signature, arguments, width)
        values = _pick(builder, arguments[4], range(0, LANES, width))
        with builder.if_else(whole, likely=True) as (then, otherwise):
            with then:
                builder.store(values, address, align=1)
            with otherwise:
                _call(builder, "masked.store", vector, ir.VoidType(), values, address, _INDEX(1), mask, suffix=".p0")
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, parts, lanes), generate


@intrinsic
def splat(context: Any, number: Any) -> Any:
    """The number in every lane."""
    return Lanes(number)(number), lambda context, builder, signature, arguments: _repeat(builder, arguments[0], LANES)


@intrinsic(prefer_literal=True)
def sum_parts(context: Any, lanes: Any, parts: Any) -> Any:
    """With `parts` = 2, each pair's sum in both of its lanes."""
    paired = parts.literal_value == 2

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        values = arguments[0]
        return builder.fadd(values, _pick(builder, values, (lane ^ 1 for lane in range(LANES)))) if paired else values

    return lanes(lanes, parts), generate


@intrinsic
def swap_parts(context: Any, lanes: Any) -> Any:
    """The two lanes of each pair exchanged."""
    order = [lane ^ 1 for lane in range(LANES)]
    return lanes(lanes), lambda context, builder, signature, arguments: _pick(builder, arguments[0], order)


@intrinsic
def alternate(context: Any, even: Any, odd: Any) -> Any:
    """The even lanes of one vector and the odd lanes of the other."""
    order = _indices(lane + lane % 2 * LANES for lane in range(LANES))
    return even(even, odd), lambda context, builder, signature, arguments: builder.shuffle_vector(*arguments, order)


@intrinsic
def transpose(context: Any, source: Any, start: Any, pitch: Any, target: Any, to: Any, to_pitch: Any) -> Any:
    """Copy a square of LANES/2 × LANES/2 pairs, transposed. Its rows are vectors that lie `pitch` apart."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def addresses(first: int) -> list[Any]:
            array, offset, step = arguments[first : first + 3]
            kind = signature.args[first]
            data = context.make_array(kind)(context, builder, array).data
            pointer = ir.VectorType(context.get_value_type(kind.dtype), LANES).as_pointer()
            offsets = (builder.add(offset, builder.mul(step, step.type(row))) for row in range(LANES // 2))
            return [builder.bitcast(builder.gep(data, [at]), pointer) for at in offsets]

        rows = [builder.load(address, align=1) for address in addresses(0)]
        for bit in (1 << power for power in range(LANES.bit_length() - 2)):
            # Exchange this bit of the row's number with the same bit of the pair's.
            low = [lane - 2 * bit + LANES if lane & 2 * bit else lane for lane in range(LANES)]
            orders = _indices(low), _indices(lane + 2 * bit for lane in low)
            rows = [
                builder.shuffle_vector(rows[row & ~bit], rows[row | bit], orders[bool(row & bit)])
                for row in range(len(rows))
            ]
        for row, address in zip(rows, addresses(3), strict=True):
            builder.store(row, address, align=1)
        return context.get_dummy_value()

    return types.none(source, types.intp, types.intp, target, types.intp, types.intp), generate


@inlined
def aligned(length: int, like: np.ndarray) -> np.ndarray:
    """An empty flat array in the precision of `like` whose vectors do not straddle cache lines."""
    room = np.empty(length + LANES, like.dtype)
    skip = -(np.intp(room.ctypes.data) // room.itemsize) % LANES
    return room[skip : skip + length]


@intrinsic
def inverse_root(context: Any, lanes: Any) -> Any:
    """1 / √lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0].type
        root = _call(builder, "sqrt", vector, vector, arguments[0])
        return builder.fdiv(vector([1.0] * LANES), root, flags=_FLAGS)

    return lanes(lanes), generate


@intrinsic
def if_less(context: Any, first: Any, second: Any, then: Any, otherwise: Any) -> Any:
    """`then` in the lanes where first < second, else `otherwise`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *arguments[:2]), *arguments[2:])

    return first(first, second, then, otherwise), generate


def _define(function: Callable[[Any, Any], Any], instruction: str) -> None:
    @intrinsic
    def apply(context: Any, first: Any, second: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=_FLAGS)

        return first(first, second), generate

    def implementation(first, second):  # type: ignore[no-untyped-def]  # Numba wants both signatures alike
        return apply(first, second)

    overload(function)(lambda first, second: implementation if isinstance(first, Lanes) and first == second else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
