"""Refuse a job that cannot fit in memory, before any of it is allocated."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from bridge_numerics.errors import memory_limits
from bridge_theory.reading.table import Table

_SYSTEM_ROOT = Path("/")
# Fewer numbers take far less memory than the libraries that are already loaded.
_NEGLIGIBLE = 1e6


def require_memory(table: Table, key: str, floats: float, remedy: str) -> None:
    """Raise an error placed at `key` if `floats` numbers would not fit in this machine."""
    if floats < _NEGLIGIBLE:
        return
    offers = [(psutil.virtual_memory().total, "the machine has")]
    offers += [(size, "this container or job is given") for size in _container_limits()]
    offers += [(size, f"ulimit {flag} allows") for flag, size in memory_limits().items()]
    available, holder = min(offers, key=lambda offer: offer[0])
    if 8 * floats > available:
        raise table.error(
            key,
            f"this size needs about {8 * floats / 2**30:,.1f} GB of memory, and {holder} "
            f"{available / 2**30:.1f} GB. {remedy}",
        )


def _container_limits() -> Iterator[int]:
    """The limits of this process's Linux control groups and of their parents, in bytes.

    Docker, Kubernetes and Slurm all limit memory in this way.
    """
    try:
        lines = (_SYSTEM_ROOT / "proc/self/cgroup").read_text(errors="replace").splitlines()
    except OSError:
        return
    for line in lines:
        controllers, _, name = line.partition(":")[2].partition(":")
        if controllers and "memory" not in controllers.split(","):
            continue
        mount, file = ("memory", "memory.limit_in_bytes") if controllers else ("", "memory.max")
        group = PurePosixPath(name.lstrip("/"))
        for folder in (group, *group.parents):
            with suppress(OSError, ValueError):  # It is hidden, or it says "max".
                yield int((_SYSTEM_ROOT / "sys/fs/cgroup" / mount / folder / file).read_text())
