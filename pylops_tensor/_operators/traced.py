"""Our products as one linear primitive of JAX, for ``jit``, ``grad``, ``vmap`` and their kin.

JAX calls back into our own kernels. The derivative of a linear map is the map itself, so JAX needs
to be told only its transpose, and that a batch is more columns.
"""

import functools
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from .._typing import Array

Apply = Callable[[Array, bool], Array]  # columns, and whether the adjoint is meant


def is_traced(value: Any) -> bool:
    jax = sys.modules.get("jax")
    return jax is not None and isinstance(value, jax.core.Tracer)


def traced_product(
    apply: Apply, shape: tuple[int, int], dtype: np.dtype, columns: Any, adjoint: bool
) -> Any:
    """``apply(columns, adjoint)`` for an operator of this `shape` and `dtype`."""
    import jax

    # JAX differentiates the conversion, so the primitive keeps one type.
    columns = columns.astype(jax.numpy.result_type(columns, jax.dtypes.canonicalize_dtype(dtype)))
    return _primitive().bind(columns, apply=apply, shape=shape, adjoint=adjoint)


@functools.cache
def _primitive() -> Any:
    import jax
    from jax.extend.core import Primitive
    from jax.interpreters import ad, batching, mlir

    primitive = Primitive("pylops_tensor_product")

    def outline(columns: Any, *, apply: Apply, shape: tuple[int, int], adjoint: bool) -> Any:
        return jax.core.ShapedArray((shape[adjoint], columns.shape[1]), columns.dtype)

    def on_host(columns: Any, *, apply: Apply, shape: tuple[int, int], adjoint: bool) -> Array:
        return np.asarray(apply(np.asarray(columns), adjoint), columns.dtype)

    def at_once(columns: Any, **product: Any) -> Any:
        return jax.numpy.asarray(on_host(columns, **product))

    def compiled(context: Any, columns: Any, **product: Any) -> Any:
        def callback(columns: Array) -> tuple[Array]:
            return (on_host(columns, **product),)

        # Unlike pure_callback, this hands over NumPy arrays, and waits for no thread of JAX's.
        types = context.avals_in, context.avals_out
        return mlir.emit_python_callback(
            context, callback, None, [columns], *types, has_side_effect=False, returns_token=False
        )[0]

    def transposed(cotangent: Any, _: Any, *, adjoint: bool, **product: Any) -> list[Any]:
        return [primitive.bind(cotangent.conj(), adjoint=not adjoint, **product).conj()]

    def batched(operands: tuple[Any], axes: tuple[int], **product: Any) -> tuple[Any, int]:
        stack = jax.numpy.moveaxis(operands[0], axes[0], -1)
        result = primitive.bind(stack.reshape(len(stack), -1), **product)
        return result.reshape(len(result), *stack.shape[1:]), 2

    primitive.def_abstract_eval(outline)
    primitive.def_impl(at_once)
    mlir.register_lowering(primitive, compiled)
    ad.deflinear2(primitive, transposed)
    batching.primitive_batchers[primitive] = batched
    return primitive
