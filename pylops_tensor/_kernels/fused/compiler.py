"""From a loop in the language of `tracing` to machine code, by the LLVM that numba brings.

numba's own front end takes seconds for these loops, and a quarter of a second to load them from
its cache. This takes less than either, so nothing is kept on disk.
"""

from __future__ import annotations

import contextvars
import ctypes
import itertools
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir

from ..locks import NO_FORK as _LOCK
from .availability import FAILURES, EngineError
from .layout import VECTOR_BYTES
from .tracing import DOUBLE, INTEGER, SINGLE, TRACE, MisuseError, Number, Tensor, Trace, loop

_ENTRY_TYPES = {np.dtype("f8"): DOUBLE, np.dtype("f4"): SINGLE, np.dtype("i8"): INTEGER}
_PROTOTYPE = ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_int64, ctypes.c_int64)
_VERSIONS: dict[tuple[Any, ...], Any] = {}


class Loop(NamedTuple):
    """``Loop(body).on(*arguments)(part)`` runs ``body(*arguments, i)`` for each i in that slice.

    Arguments are contiguous arrays, integers, floats, bools, and named tuples of those. The body
    is compiled once for each kind of them, and runs without the GIL. It computes in the type of its
    first real array. A bool is known while the code is written.
    """

    body: Callable[..., None]
    arguments: tuple[Any, ...] = ()
    kinds: str = ""  # what the code depends on
    words: bytes = b""  # what it reads: numbers, and each array's address and shape

    def on(self, *more: Any) -> Loop:
        """With further arguments."""
        kinds, words = self.kinds, self.words
        for each in _leaves(more):
            if isinstance(each, np.ndarray):
                if not each.flags.c_contiguous:
                    raise ValueError("A compiled loop needs contiguous arrays.")
                kinds += f"{each.ndim}{each.dtype.char}"
                words += struct.pack(f"Q{each.ndim}q", each.ctypes.data, *each.shape)
            elif isinstance(each, bool):
                kinds += str(each)
            else:
                kinds += "d" if isinstance(each, float) else "q"
                words += struct.pack(kinds[-1], each)
        return Loop(self.body, (*self.arguments, *more), kinds, words)

    def __reduce__(self) -> tuple[Any, ...]:
        return _bound, (self.body, self.arguments)  # copied arrays lie at other addresses

    def __call__(self, part: slice) -> None:
        key = self.body, self.kinds
        if key not in _VERSIONS:
            self._compile(key)
        _VERSIONS[key](self.words, part.start, part.stop)

    def _compile(self, key: tuple[Any, ...]) -> None:
        """A failure is final, so that no thread does its part of a product that is done anew."""
        with _LOCK:
            if key not in _VERSIONS and not FAILURES:
                try:
                    code = contextvars.copy_context().run(_trace, self.body, self.arguments)
                    _VERSIONS[key] = _machine_code(code)
                except MisuseError:
                    raise
                except Exception as error:
                    FAILURES.append(repr(error))
                    raise EngineError(FAILURES[0]) from error
        if key not in _VERSIONS:
            raise EngineError(FAILURES[0])


def _bound(body: Callable[..., None], arguments: tuple[Any, ...]) -> Loop:
    return Loop(body).on(*arguments)


def _leaves(arguments: tuple[Any, ...]) -> Iterator[Any]:
    for each in arguments:
        yield from each if isinstance(each, tuple) else (each,)


def _trace(body: Callable[..., None], arguments: tuple[Any, ...]) -> Any:
    arrays = (each for each in _leaves(arguments) if isinstance(each, np.ndarray))
    dtype = next(array.dtype for array in arrays if array.dtype.kind == "f")
    signature = ir.FunctionType(ir.VoidType(), [INTEGER.as_pointer(), INTEGER, INTEGER])
    code = ir.Function(ir.Module(), signature, "loop")
    builder, real = ir.IRBuilder(code.append_basic_block()), _ENTRY_TYPES[dtype]
    TRACE.set(Trace(builder, real, VECTOR_BYTES // dtype.itemsize))
    record, start, stop = code.args
    words = (Number(builder.load(builder.gep(record, [INTEGER(n)]))) for n in itertools.count())

    def traced(value: Any) -> Any:
        if isinstance(value, tuple):
            return type(value)(*map(traced, value))
        if isinstance(value, np.ndarray):
            pointer = builder.inttoptr(next(words).code, _ENTRY_TYPES[value.dtype].as_pointer())
            return Tensor(pointer, [next(words) for _ in value.shape])
        if isinstance(value, float):
            return Number(builder.fptrunc(builder.bitcast(next(words).code, DOUBLE), real))
        return value if isinstance(value, bool) else next(words)

    known = list(map(traced, arguments))
    for index in loop(Number(start), Number(stop)):
        body(*known, index)
    builder.ret_void()
    return code


def _machine_code(code: Any) -> Any:
    machine = _this_machine()
    module = llvm.parse_assembly(str(code.module), llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    passes.getModulePassManager().run(module, passes)
    engine = llvm.create_mcjit_compiler(module, machine)
    engine.finalize_object()
    function: Any = _PROTOTYPE(engine.get_function_address(code.name))
    function.engine = engine  # which owns the code
    return function


def _this_machine() -> Any:
    """The processor, unless numba is told of another."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = numba.config.CPU_NAME, numba.config.CPU_FEATURES
    if features is None:
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:
            features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name or llvm.get_host_cpu_name(), features, jit=True)
