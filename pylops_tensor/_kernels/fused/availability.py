"""Whether the compiled engine works here. After its first failure, NumPy's takes over."""

import functools

from ..locks import NO_FORK

FAILURES: list[str] = []


class EngineError(ImportError):
    """A loop could not be compiled, and has changed no array."""

    def __str__(self) -> str:
        return f"engine='numba' cannot compile here: {self.msg}. Reinstall numba, or use 'auto'."


def numba_works() -> bool:
    _load()
    return not FAILURES


def require_numba() -> None:
    if not numba_works():
        raise EngineError(FAILURES[0])


@functools.cache
def _load() -> None:
    with NO_FORK:
        try:
            import numba

            from . import loops, patch_loops  # noqa: F401  (later, a fork could cut that short)

            if numba.config.DISABLE_JIT:
                FAILURES.append("NUMBA_DISABLE_JIT is set")
        except Exception as error:  # a broken installation raises more than ImportError
            FAILURES.append(repr(error))
