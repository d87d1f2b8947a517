"""The memory and the cores that this process may use, within the limits of a container or a batch job."""

from __future__ import annotations

import contextlib
import functools
import math
import os
from pathlib import Path

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
MEMORY_FILES = (("memory.max", "memory.current"), ("memory.limit_in_bytes", "memory.usage_in_bytes"))
RECLAIMABLE = ("active_file", "inactive_file"), ("total_active_file", "total_inactive_file")


def available_memory() -> int:
    import psutil

    process = psutil.Process().memory_info()
    rooms = [int(psutil.virtual_memory().available)]
    with contextlib.suppress(ImportError):  # Windows has no such limits
        import resource

        for kind, used in ((resource.RLIMIT_AS, process.vms), (resource.RLIMIT_DATA, getattr(process, "data", 0))):
            if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                rooms.append(limit - used)
    for group in _groups("memory"):
        for (limit_file, usage_file), cached in zip(MEMORY_FILES, RECLAIMABLE, strict=True):
            if limits := _numbers(group / limit_file):
                usage, stat = _numbers(group / usage_file), _words(group / "memory.stat")
                reclaimable = sum(
                    int(size) for name, size in zip(stat[::2], stat[1::2], strict=False) if name in cached
                )
                rooms.append(limits[0] - (usage[0] - reclaimable if usage else process.rss))
    return max(0, min(rooms))


def usable_cores() -> int:
    n_cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(n_cores, _quota() or n_cores)


@functools.cache
def _quota() -> int | None:
    """Cores' worth of time, rounded up."""
    shares = []
    for group in _groups("cpu"):
        pair = _numbers(group / "cpu.max") or _numbers(group / "cpu.cfs_quota_us") + _numbers(
            group / "cpu.cfs_period_us"
        )
        if len(pair) == 2 and min(pair) > 0:
            shares.append(math.ceil(pair[0] / pair[1]))
    return min(shares, default=None)


def _groups(controller: str) -> list[Path]:
    """This process's control group and all above it, in either version. Any of them may hold the limit."""
    found = [CGROUPS, CGROUPS / controller]
    for line in _words(MEMBERSHIP):
        _, controllers, path = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            found += [CGROUPS / controllers / part for part in (own, *own.parents)]
    return list(dict.fromkeys(found))


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except (OSError, ValueError):
        return []


def _numbers(path: Path) -> list[int]:
    """Empty if the file is missing, or says 'max' or -1 for no limit."""
    words = _words(path)
    return list(map(int, words)) if all(word.isdecimal() for word in words) else []
