"""How much more memory this process may take, under each limit that applies to it."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil

from jcran.compute.execution import cpu_threads

PROC = Path("/proc/self")
# What the default run takes on after this check: resident, writable, and reserved for a thread.
_COMPILER_BYTES, _DATA_BYTES, _THREAD_ADDRESS_BYTES = 0.28e9, 0.4e9, 0.075e9
# For each version of cgroups: the limit, the usage, and the file cache within that usage.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ("inactive_file", "active_file")),
    "cgroup": (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_inactive_file", "total_active_file"),
    ),
}


def spare_bytes() -> dict[str, float]:
    """What will be left for arrays once kernels are compiled, by the name of the limit."""
    reserved = _COMPILER_BYTES + _THREAD_ADDRESS_BYTES * (cpu_threads() + 1)
    in_cgroup = min(_cgroup_bytes(), default=math.inf)
    return {
        "the machine's free memory": psutil.virtual_memory().available - _COMPILER_BYTES,
        "the job's or container's cgroup": in_cgroup - _COMPILER_BYTES,
        "the address-space limit (ulimit -v)": _rlimit_bytes("RLIMIT_AS", "vms") - reserved,
        "the data limit (ulimit -d)": _rlimit_bytes("RLIMIT_DATA", "data") - _DATA_BYTES,
    }


def _rlimit_bytes(limit: str, usage: str) -> float:
    process = psutil.Process()
    if not hasattr(psutil, limit):
        return math.inf
    soft, _ = process.rlimit(getattr(psutil, limit))
    return (
        math.inf if soft == psutil.RLIM_INFINITY else soft - getattr(process.memory_info(), usage)
    )


def _cgroup_bytes() -> Iterator[float]:
    """What this process's cgroup has left, and each above it: Slurm limits a job, not its tasks."""
    for version, folder in _cgroup_folders():
        limit_file, usage_file, cache_keys = _CGROUP_FILES[version]
        try:
            left = int((folder / limit_file).read_text())
        except (OSError, ValueError):  # no limit here, or "max"
            continue
        with contextlib.suppress(OSError, ValueError):
            left -= int((folder / usage_file).read_text())
            counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
            left += sum(int(counts.get(key, 0)) for key in cache_keys)  # the kernel gives it up
        yield left


def _cgroup_folders() -> Iterator[tuple[str, Path]]:
    try:
        memberships, mounts = (
            (PROC / name).read_text(errors="replace").splitlines()
            for name in ("cgroup", "mountinfo")
        )
    except OSError:
        return
    groups = {
        "cgroup" if controllers else "cgroup2": PurePosixPath(path)
        for _, controllers, path in (line.split(":", 2) for line in memberships)
        if not controllers or "memory" in controllers.split(",")
    }
    for line in mounts:
        place, _, kind = (part.split() for part in line.partition(" - "))
        version, root, mount = kind[0], place[3], Path(place[4])
        if version in groups and (version == "cgroup2" or "memory" in kind[-1].split(",")):
            # A container's mount starts at its own cgroup.
            group = groups[version]
            inner = group.relative_to(root) if group.is_relative_to(root) else PurePosixPath()
            yield from ((version, mount / each) for each in (inner, *inner.parents))
