"""A 64-byte vector type for numba, so that the loops can keep their sums in registers.

LLVM maps it onto whatever the processor has: one AVX-512, two AVX2 or four NEON registers.
Arrays are flat and contiguous, and no index is checked.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from .layout import VECTOR_BYTES


class Vector(types.Type):
    def __init__(self, dtype: Any, count: int | None = None) -> None:
        self.dtype = dtype
        self.count = count or 8 * VECTOR_BYTES // dtype.bitwidth
        super().__init__(f"pylops_tensor.Vector({dtype}, {self.count})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.count))


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    array = signature.args[0]
    first = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
    return builder.bitcast(first, context.get_value_type(Vector(array.dtype)).as_pointer())


def _multiply_add(builder: Any, *operands: Any) -> Any:
    kind = operands[0].type
    name = f"llvm.fmuladd.v{kind.count}{kind.element.intrinsic_name}"
    function = ir.FunctionType(kind, [kind] * 3)
    return builder.call(cgutils.get_or_insert_function(builder.module, function, name), operands)


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """How many entries of `array` a vector holds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.intp, Vector(array.dtype).count)

    return types.intp(array), emit


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=1)

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, signature, args), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, Vector(array.dtype)), emit


def _halves(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """The addresses of half a vector at each of two indices."""
    dtype = signature.args[0].dtype
    half = context.get_value_type(Vector(dtype, Vector(dtype).count // 2)).as_pointer()
    return [
        builder.bitcast(_address(context, builder, signature, (args[0], index)), half)
        for index in args[1:3]
    ]


def _lane_numbers(numbers: Sequence[int]) -> Any:
    return ir.VectorType(ir.IntType(32), len(numbers))(list(numbers))


def _split(builder: Any, vector: Any) -> list[Any]:
    half = vector.type.count // 2
    masks = (_lane_numbers(range(start, start + half)) for start in (0, half))
    return [builder.shuffle_vector(vector, vector, mask) for mask in masks]


@intrinsic
def load_halves(_: Any, array: Any, first: Any, second: Any) -> Any:
    """A vector whose halves come from two places."""
    vector = Vector(array.dtype)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves = [builder.load(at, align=1) for at in _halves(context, builder, signature, args)]
        return builder.shuffle_vector(*halves, _lane_numbers(range(vector.count)))

    return vector(array, types.intp, types.intp), emit


@intrinsic
def store_halves(_: Any, array: Any, first: Any, second: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = _halves(context, builder, signature, args)
        for at, part in zip(addresses, _split(builder, args[3]), strict=True):
            builder.store(part, at, align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, vector), emit


@intrinsic
def add_halves(_: Any, array: Any, first: Any, second: Any, vector: Any) -> Any:
    """Add the halves of `vector` to the entries in two places."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = _halves(context, builder, signature, args)
        for at, part in zip(addresses, _split(builder, args[3]), strict=True):
            builder.store(builder.fadd(builder.load(at, align=1), part), at, align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, types.intp, vector), emit


@intrinsic
def interleave(_: Any, a: Any, b: Any) -> Any:
    """The two vectors that ``a[0], b[0], a[1], b[1], ...`` fills."""
    pair = types.UniTuple(a, 2)
    order = [lane + offset for lane in range(a.count) for offset in (0, a.count)]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        masks = _lane_numbers(order[: a.count]), _lane_numbers(order[a.count :])
        return context.make_tuple(builder, pair, [builder.shuffle_vector(*args, m) for m in masks])

    return pair(a, a), emit


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Ask for an entry to be brought into the second-level cache. Any index is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        read, second_level, data = map(cgutils.int32_t, (0, 2, 1))
        builder.call(function, [address, read, second_level, data])
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


def _fill(context: Any, builder: Any, vector: Vector, value: Any) -> Any:
    empty = context.get_value_type(vector)(ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, ir.VectorType(ir.IntType(32), vector.count)(None))


@intrinsic
def splat(_: Any, array: Any, value: Any) -> Any:
    """A vector of the array's type with `value` in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _fill(context, builder, Vector(array.dtype), args[1])

    return Vector(array.dtype)(array, array.dtype), emit


@intrinsic
def broadcast(_: Any, array: Any, index: Any) -> Any:
    """A vector with one entry of the array in every lane."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return _fill(
            context, builder, Vector(array.dtype), builder.load(builder.gep(data, [args[1]]))
        )

    return Vector(array.dtype)(array, types.intp), emit


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """``a * b + c``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _multiply_add(builder, *args)

    return a(a, a, a), emit


@intrinsic
def subtract(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fsub(*args)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), lambda context, builder, signature, args: builder.fmul(*args)


@intrinsic
def widen(_: Any, vector: Any) -> Any:
    """The same lanes in double precision."""
    wide = Vector(types.float64, vector.count)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fpext(args[0], context.get_value_type(wide))

    return wide(vector), emit


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms = [builder.extract_element(args[0], ir.IntType(32)(i)) for i in range(vector.count)]
        while len(terms) > 1:
            terms = [builder.fadd(*pair) for pair in zip(terms[::2], terms[1::2], strict=True)]
        return terms[0]

    return vector.dtype(vector), emit
