"""Timing, memory and tables for the benchmarks."""

import os
import platform
import resource
import statistics
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterable
from importlib.metadata import version
from pathlib import Path
from typing import Any


def race(*contenders: Callable[[], Any], rounds: int = 5, warm: bool = False) -> list[float]:
    """Median seconds per call. Contenders take turns, so that a noisy spell hits them all.

    With `warm`, each turn starts with a call that is not timed. That matters on virtual machines,
    where memory that has lain free for seconds is much slower to touch again.
    """
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(rounds):
        for run, record in zip(contenders, times, strict=True):
            time.sleep(0.2)  # lets the last one's BLAS threads stop spinning
            if warm:
                run()
            spent = 0.0
            while spent < 0.15:
                record.append(timed(run)[1])
                spent += record[-1]
    return [statistics.median(record) for record in times]


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = run()
    return result, time.perf_counter() - start


def peak_allocation(run: Callable[[], Any]) -> int:
    """The most bytes that `run` holds at once."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def peak_resident_bytes() -> int:
    """The high-water mark of this whole process."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def size(dims: Iterable[int]) -> str:
    return "x".join(map(str, dims))


def header(*titles: str) -> None:
    print()
    row(*titles)
    row(*["---"] * len(titles))


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def describe_machine() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("numpy", "scipy", "pylops", "numba")
    )
    processor = names[0] if names else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}")
