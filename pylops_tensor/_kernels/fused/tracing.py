"""The language of the compiled loops: Python that runs once, and writes LLVM code as it does.

Arithmetic on a `Number` and indexing a `Tensor` emit instructions. ``for i in loop(n)`` emits a
loop, whereas Python's own ``for`` and ``if`` act while the code is written, and so unroll or choose
it. A vector has 64 bytes, which LLVM maps onto one AVX-512, two AVX2 or four NEON registers.
No index is checked.
"""

from __future__ import annotations

import contextvars
import functools
import operator
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeAlias

from llvmlite import ir

INTEGER, DOUBLE, SINGLE = ir.IntType(64), ir.DoubleType(), ir.FloatType()
_LANE = ir.IntType(32)

Operand: TypeAlias = "Number | float"


class MisuseError(TypeError):
    """The fault lies in a loop, not in the installation."""


class Trace(NamedTuple):
    """The function being written, the type that it computes in, and how many fill a vector."""

    builder: Any
    real: Any
    lanes: int


TRACE: contextvars.ContextVar[Trace] = contextvars.ContextVar("trace")


def lanes() -> int:
    return TRACE.get().lanes


def _builder() -> Any:
    return TRACE.get().builder


def _arithmetic(on_integers: str, on_reals: str, is_reflected: bool = False) -> Any:
    def method(self: Number, other: Operand) -> Number:
        a, b = _alike(other, self) if is_reflected else _alike(self, other)
        if a.type == INTEGER:
            span = max(self.span, getattr(other, "span", 1))
            return Number(getattr(_builder(), on_integers)(a, b), span)
        return Number(getattr(_builder(), on_reals)(a, b, flags=["contract"]))  # allows an FMA

    return method


class Number:
    """An integer, a real or a vector of reals. As an index, it stands for `span` entries."""

    def __init__(self, code: Any, span: int = 1) -> None:
        self._code, self.span = code, span

    @property
    def code(self) -> Any:
        return self._code

    __add__ = __radd__ = _arithmetic("add", "fadd")
    __mul__ = __rmul__ = _arithmetic("mul", "fmul")
    __sub__, __rsub__ = _arithmetic("sub", "fsub"), _arithmetic("sub", "fsub", True)
    __truediv__, __rtruediv__ = _arithmetic("", "fdiv"), _arithmetic("", "fdiv", True)
    __floordiv__, __mod__ = _arithmetic("sdiv", ""), _arithmetic("srem", "")

    def __lt__(self, other: Operand) -> Number:
        a, b = _alike(self, other)
        compare = _builder().icmp_signed if a.type == INTEGER else _builder().fcmp_ordered
        return Number(compare("<", a, b))

    def is_zero(self) -> Number:
        return Number(_builder().fcmp_ordered("==", *_alike(self, 0)))

    def __bool__(self) -> bool:
        raise MisuseError("Its value is known only when the loop runs. Use `where`.")


class Variable(Number):
    """A number that keeps its changes from one turn of a loop to the next."""

    def __init__(self, first: Number) -> None:
        builder = _builder()
        block = _builder().block
        builder.position_at_start(builder.function.entry_basic_block)  # so it becomes a register
        super().__init__(builder.alloca(first.code.type))
        builder.position_at_end(block)
        self.set(first)

    @property
    def code(self) -> Any:
        return _builder().load(self._code)

    def set(self, value: Number) -> None:
        _builder().store(value.code, self._code)

    def __iadd__(self, term: Operand) -> Self:  # type: ignore[misc]
        self.set(self + term)
        return self


class Tensor:
    """A contiguous array. An index picks along the first axis, and ``[start:]`` skips along it."""

    def __init__(self, pointer: Any, shape: Sequence[Number]) -> None:
        self._pointer, self.shape = pointer, shape

    def __getitem__(self, index: Any) -> Any:
        length, *rest = self.shape
        if isinstance(index, slice):
            return Tensor(self._address(index.start), [length - index.start, *rest])
        if rest:
            return Tensor(self._address(index), rest)
        return Number(_builder().load(self._entries(index), align=1))

    def __setitem__(self, index: Operand, value: Operand) -> None:
        entries = self._entries(index)
        _builder().store(_converted(value, entries.type.pointee), entries, align=1)

    def unpack(self, count: int) -> list[Any]:
        return [self[index] for index in range(count)]

    def prefetch(self, index: Operand) -> None:
        """Ask for an entry to be brought into the second-level cache. Any index is safe."""
        address = _builder().bitcast(self._address(index), ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [address.type, _LANE, _LANE, _LANE])
        function = _builder().module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        read, second_level, data = map(_LANE, (0, 2, 1))
        _builder().call(function, [address, read, second_level, data])

    def _address(self, index: Operand) -> Any:
        offset = functools.reduce(operator.mul, self.shape[1:], index)
        return _builder().gep(self._pointer, [_converted(offset, INTEGER)])

    def _entries(self, index: Operand) -> Any:
        address = self._address(index)
        span = getattr(index, "span", 1)
        if span == 1:
            return address
        return _builder().bitcast(address, ir.VectorType(address.type.pointee, span).as_pointer())


def loop(*bounds: Operand) -> Iterator[Number]:
    """As `range`, with a positive step."""
    start, stop, step = (0, *bounds, 1) if len(bounds) == 1 else (*bounds, 1)[:3]
    builder = _builder()
    index = Variable(Number(_converted(start, INTEGER)))
    test, body, end = (builder.append_basic_block() for _ in range(3))
    builder.branch(test)
    builder.position_at_end(test)
    builder.cbranch((index < stop).code, body, end)
    builder.position_at_end(body)
    yield Number(index.code)
    index += step
    builder.branch(test)
    builder.position_at_end(end)


def vector(start: Operand, span: int = 0) -> Number:
    """The index of a whole vector, or of `span` entries."""
    return Number(_converted(start, INTEGER), span or lanes())


def vectors(size: Operand) -> Iterator[Number]:
    """A loop over whole vectors, of which the last may reach beyond `size`."""
    return map(vector, loop(0, size, lanes()))


def entries(size: Number, may_overlap: bool = False) -> Iterator[Number]:
    """A loop over whole vectors, then one over single entries; or the last vector steps back."""
    whole = where(size < lanes(), 0, size) if may_overlap else size - size % lanes()
    for start in loop(0, whole, lanes()):
        yield vector(minimum(start, size - lanes()) if may_overlap else start)
    yield from loop(whole, size)


def where(condition: Number, a: Operand, b: Operand) -> Number:
    return Number(_builder().select(condition.code, *_alike(a, b)))


def minimum(a: Number, b: Operand) -> Number:
    return where(a < b, a, b)


def zeros(span: int = 0) -> Variable:
    """To hold a sum: a whole vector, or `span` entries."""
    real = TRACE.get().real
    return Variable(
        Number(_converted(0, real if span == 1 else ir.VectorType(real, span or lanes())))
    )


def shuffled(a: Number, b: Number, order: Sequence[int]) -> Number:
    """These lanes of the two vectors, numbered through both."""
    numbers = ir.VectorType(_LANE, len(order))(list(order))
    return Number(_builder().shuffle_vector(a.code, b.code, numbers))


def total(terms: Number) -> Number:
    """The sum over the lanes."""
    while (count := terms.code.type.count) > 1:
        halves = range(count // 2), range(count // 2, count)
        terms = shuffled(terms, terms, halves[0]) + shuffled(terms, terms, halves[1])
    return Number(_builder().extract_element(terms.code, _LANE(0)))


class SumOfSquares:
    """Of vectors and single entries, in double precision."""

    def __init__(self) -> None:
        kinds = ir.VectorType(DOUBLE, lanes()), DOUBLE
        self._vectors, self._singles = (Variable(Number(_converted(0, kind))) for kind in kinds)

    def add(self, value: Number) -> None:
        sums = self._vectors if isinstance(value.code.type, ir.VectorType) else self._singles
        wide = Number(_builder().fpext(value.code, sums.code.type))
        sums += wide * wide

    def result(self) -> Number:
        return total(self._vectors) + self._singles


def _alike(a: Operand, b: Operand) -> tuple[Any, Any]:
    """A constant takes the type of the other, and a real fills the lanes beside a vector."""
    kinds = [each.code.type for each in (a, b) if isinstance(each, Number)]
    kind = max(kinds, key=lambda each: isinstance(each, ir.VectorType))
    return _converted(a, kind), _converted(b, kind)


def _converted(value: Operand, kind: Any) -> Any:
    is_vector = isinstance(kind, ir.VectorType)
    if not isinstance(value, Number):
        return kind([value] * kind.count if is_vector else value)
    if (code := value.code).type == kind or not is_vector:
        return code
    first = Number(_builder().insert_element(kind(ir.Undefined), code, _LANE(0)))
    return shuffled(first, first, [0] * kind.count).code
