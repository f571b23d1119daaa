"""How much memory this process may still take."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# Requests below this are granted without asking the operating system.
_TRIVIAL_BYTES = 2**24
_ASSUMED_BYTES = 4 * 2**30


def available_bytes() -> int:
    """The least that the machine, the container and the resource limits leave."""
    return max(0, min(_machine_room(), *_cgroup_room(), *_rlimit_room(), sys.maxsize))


def require(nbytes: float, purpose: str, remedy: str) -> None:
    """Raise MemoryError now, rather than be killed later."""
    if nbytes > _TRIVIAL_BYTES and nbytes > (room := available_bytes()):
        raise MemoryError(
            f"{purpose} needs {readable(nbytes)} of memory, but only {readable(room)} "
            f"is available. {remedy}"
        )


def readable(nbytes: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if nbytes >= size:
            return f"{nbytes / size:.3g} {unit}"
    return f"{nbytes:.0f} bytes"


def _table(path: Path) -> dict[str, int]:
    """The ``name value [kB]`` lines of a kernel status file, in bytes."""
    try:
        rows = [line.split() for line in path.read_text().splitlines()]
    except OSError:
        return {}
    return {
        row[0].rstrip(":"): int(row[1]) * (1024 if row[-1] == "kB" else 1)
        for row in rows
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
    """Room under the limit of this process's control group, and of each ancestor."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers:
            mount, limit, usage, cache = "", "max", "current", "inactive_file"
        elif "memory" in controllers.split(","):
            mount, limit, usage = "memory", "limit_in_bytes", "usage_in_bytes"
            cache = "total_inactive_file"
        else:
            continue
        own = Path(group.lstrip("/"))
        for ancestor in (own, *own.parents):
            folder = root / "sys/fs/cgroup" / mount / ancestor
            with suppress(OSError, ValueError):  # no limit reads "max"
                reclaimable = _table(folder / "memory.stat").get(cache, 0)
                used = int((folder / f"memory.{usage}").read_text()) - reclaimable
                yield int((folder / f"memory.{limit}").read_text()) - used


def _rlimit_room() -> Iterator[int]:
    if sys.platform == "win32":
        return
    import resource

    status = _table(Path("/proc/self/status"))
    for kind, usage in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            yield limit - status.get(usage, 0)
