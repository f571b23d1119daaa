"""How much memory this process may still take."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np

# Requests below this are granted without asking the operating system.
_TRIVIAL_BYTES = 2**24
_ASSUMED_BYTES = 4 * 2**30


def available_bytes() -> int:
    """The least that the machine, the container and the resource limits leave."""
    return max(0, min(_machine_room(), *_cgroup_room(), *_rlimit_room(), sys.maxsize))


def room_for(nbytes: float) -> float:
    """What is available, as far as that matters to a request for at most this much."""
    return available_bytes() if nbytes > _TRIVIAL_BYTES else _TRIVIAL_BYTES


def require(nbytes: float, purpose: str, remedy: str) -> None:
    """Raise MemoryError now, rather than be killed later."""
    if nbytes > (room := room_for(nbytes)):
        raise MemoryError(
            f"{purpose} needs {readable(nbytes)} of memory, but only {readable(room)} "
            f"is available. {remedy}"
        )


def recycle(nbytes: int) -> None:
    """Have glibc keep twice this much of freed memory, as it does after any block of that size.

    Otherwise each temporary of a few megabytes comes in fresh pages, which cost more than its use.
    """
    np.empty(min(nbytes, 2**25 - 2**16), np.uint8)


def readable(nbytes: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if nbytes >= size:
            return f"{nbytes / size:.3g} {unit}"
    return f"{nbytes:.0f} bytes"


def _lines(path: Path) -> list[bytes]:
    """Those of a kernel file. The names of processes and groups in it may be any bytes."""
    try:
        return path.read_bytes().split(b"\n")
    except OSError:
        return []


def _table(path: Path) -> dict[str, int]:
    """The ``name value [kB]`` lines of a kernel status file, in bytes."""
    return {
        os.fsdecode(row[0].rstrip(b":")): int(row[1]) * (1024 if row[-1] == b"kB" else 1)
        for row in map(bytes.split, _lines(path))
        if len(row) > 1 and row[1].isdigit()
    }


def _machine_room() -> int:
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which starts with its own size
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[2] or _ASSUMED_BYTES
    with suppress(KeyError):
        return _table(Path("/proc/meminfo"))["MemAvailable"]
    with suppress(ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2
    return _ASSUMED_BYTES


def _cgroup_room(root: Path = Path("/")) -> Iterator[int]:
    """Room under each limit of this process's control group, and of its ancestors."""
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, group = os.fsdecode(line).partition(":")[2].partition(":")
        if group and not controllers:  # past "high" a process is throttled almost to a halt
            mount, limits, usage, prefix = "", ["max", "high"], "current", ""
        elif "memory" in controllers.split(","):
            mount, limits, usage, prefix = "memory", ["limit_in_bytes"], "usage_in_bytes", "total_"
        else:
            continue
        own = Path(group.lstrip("/"))
        for ancestor in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / mount / ancestor
            stat = _table(folder / "memory.stat")
            # The kernel gives up cached files before it refuses memory.
            cached = sum(stat.get(f"{prefix}{age}_file", 0) for age in ("active", "inactive"))
            for limit in limits:
                with suppress(OSError, ValueError):  # no limit reads "max"
                    used = int((folder / f"memory.{usage}").read_bytes()) - cached
                    yield int((folder / f"memory.{limit}").read_bytes()) - used


def _rlimit_room() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    status = _table(Path("/proc/self/status"))
    for kind, usage in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - status.get(usage, 0)
