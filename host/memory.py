"""What the host may use, counting container and process limits."""

import contextlib
import math
import os
import sys
from collections.abc import Iterator
from pathlib import Path

_PROC = Path("/proc")
_CGROUPS = Path("/sys/fs/cgroup")
_USABLE = 0.95  # of the free memory; the rest is for what is too small to plan


def _fields(path: Path) -> dict[str, int]:
    """The numbers in a file of lines like ``MemAvailable: 123 kB``, by name."""
    rows = (line.split() for line in path.read_text().splitlines())
    return {row[0].rstrip(":"): int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _control_groups(controller: str) -> Iterator[Path]:
    """This process's control group and those above it, in both versions of the layout."""
    with contextlib.suppress(OSError):
        for line in (_PROC / "self/cgroup").read_text().splitlines():
            _, names, place = line.split(":", 2)
            if not names or controller in names.split(","):
                own = Path(place.lstrip("/"))
                yield from (_CGROUPS / names / group for group in (own, *own.parents))


def _memory_limits() -> Iterator[int]:
    """The bytes left under each limit that can be read: the machine's, containers' and the process's."""
    try:
        yield _fields(_PROC / "meminfo")["MemAvailable"] * 1024
    except (OSError, KeyError):
        with contextlib.suppress(AttributeError, OSError, ValueError):
            yield os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    for group in _control_groups("memory"):
        for limit, used, reclaimable in (
            ("memory.max", "memory.current", "inactive_file"),
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ):
            with contextlib.suppress(OSError, ValueError):  # no limit reads "max"
                room = int((group / limit).read_text()) - int((group / used).read_text())
                yield room + _fields(group / "memory.stat").get(reclaimable, 0)
    if sys.platform == "linux":
        import resource

        for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
            cap, _ = resource.getrlimit(kind)
            if cap != resource.RLIM_INFINITY:
                with contextlib.suppress(OSError, KeyError):
                    yield cap - _fields(_PROC / "self/status")[used] * 1024


def free_bytes() -> int:
    return max(0, min(_memory_limits(), default=sys.maxsize))


def cores() -> int:
    """The cores that this process may use, within its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for group in _control_groups("cpu"):
        with contextlib.suppress(OSError, ValueError):
            quota, period = map(int, (group / "cpu.max").read_text().split())
            count = min(count, math.ceil(quota / period))
    return count


def in_units(size: int) -> str:
    """A number of bytes as text, as in "1.5 GB"."""
    units = ("B", "kB", "MB", "GB", "TB", "PB", "EB")
    digits = len(str(size))
    power = min((digits - 1) // 3, len(units) - 1)
    return f"{size / 1000**power:.3g} {units[power]}"


def require(needed: int, free: int, where: str, what: str, remedy: str) -> None:
    if needed > _USABLE * free:
        raise MemoryError(
            f"{what} needs {needed:,} bytes ({in_units(needed)}), but {where} has {in_units(free)} free. {remedy}"
        )
