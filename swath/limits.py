"""The memory and the cores that this process may use.

Containers, batch schedulers and systemd confine a process by a cgroup, which is seldom the root of
the hierarchy. A limit on any of its ancestors binds too. Both versions of cgroups are read.
"""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil

_PROCESS = Path("/proc/self")
# The limit, the usage, and the prefix of the entries that count the descendants too.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def available_memory() -> float:
    """The bytes that this process can still take."""
    available = psutil.virtual_memory().available
    for folder in _cgroups("memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            with suppress(OSError, ValueError):  # no such file, or "max"
                limit = int((folder / limit_file).read_text())
                available = min(available, limit - _used(folder, usage_file, prefix))
    return float(max(available, 0))


def available_cores() -> int:
    """The number of cores that this process can keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    cores = cores or 1
    return min(cores, cpu_quota() or cores)


@cache
def cpu_quota() -> int | None:
    """The processor time that the cgroups grant, in whole cores, if they limit it."""
    quotas = []
    for folder in _cgroups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
                if quota > 0:
                    quotas.append(math.ceil(quota / period))
    return min(quotas, default=None)


def _used(folder: Path, usage_file: str, prefix: str) -> int:
    """What the cgroup's processes hold, less the cached files that the kernel can drop."""
    try:
        used = int((folder / usage_file).read_text())
        entries = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
    except OSError:
        return int(psutil.Process().memory_info().rss)
    return used - sum(int(entries.get(f"{prefix}{age}_file", 0)) for age in ("active", "inactive"))


def _cgroups(controller: str) -> Iterator[Path]:
    """The folders of this process's cgroup and of its ancestors."""
    try:
        groups = [line.split(":", 2) for line in (_PROCESS / "cgroup").read_text().splitlines()]
        mounts = [line.split() for line in (_PROCESS / "mountinfo").read_text().splitlines()]
    except (OSError, ValueError):  # not Linux
        return
    for _, controllers, path in groups:
        for mount in mounts:
            kind, options = mount[-3], mount[-1].split(",")
            is_own = (
                kind == "cgroup" and controller in options and controller in controllers.split(",")
            )
            if is_own or (kind == "cgroup2" and not controllers):
                # A container may see only its own part of the hierarchy, mounted as the top.
                own, root = PurePosixPath(path), mount[3]
                inside = own.relative_to(root) if own.is_relative_to(root) else PurePosixPath()
                yield from (Path(mount[4], part) for part in (inside, *inside.parents))
