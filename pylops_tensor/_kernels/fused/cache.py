"""Compiling with a cache on disk that can be neither stale nor fatal.

numba's own cache watches one source file, and raises if it cannot read or write an entry.
"""

import contextlib
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

# For what only compiled code calls, and is cached with it.
inner = numba.njit(nogil=True, _nrt=False, no_cpython_wrapper=True, no_cfunc_wrapper=True)


def compiled(function: Callable[..., Any]) -> Any:
    """`numba.njit`, cached under a digest of every source file of the kernels."""
    dispatcher = numba.njit(nogil=True, _nrt=False)(function)  # no allocation, so no counting
    with contextlib.suppress(Exception):  # no sources, no writable folder, or a changed numba
        sources = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
        # numba names its files after the function.
        function.__qualname__ += "_" + hashlib.sha256(b"".join(sources)).hexdigest()[:16]
        dispatcher._cache = _Forgiving(_cache_outside_the_package(function))
    return dispatcher


def _cache_outside_the_package(function: Callable[..., Any]) -> Any:
    """pip would leave one behind in the package's folder, which then shadows a later install."""
    from numba.core.caching import CompileResultCacheImpl, FunctionCache

    places = [
        each for each in CompileResultCacheImpl._locator_classes if "InTree" not in each.__name__
    ]
    method = type("Method", (CompileResultCacheImpl,), {"_locator_classes": places})
    return type("Cache", (FunctionCache,), {"_impl_class": method})(function)


class _Forgiving:
    """A numba cache for which any failure is a miss."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):
            found = self._cache.load_overload(signature, context)
            # The index is written before the code, so it may point to that of another signature.
            if found is None or tuple(found.signature.args) == tuple(signature):
                return found
        with contextlib.suppress(Exception):
            self._cache.flush()
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with contextlib.suppress(Exception):
            self._cache.save_overload(signature, result)
