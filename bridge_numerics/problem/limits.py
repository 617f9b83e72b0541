"""Refuse a job that cannot fit in memory, before any of it is allocated."""

import os

from bridge_theory.reading.table import Table

_FALLBACK_BYTES = 64 * 2**30


def require_memory(table: Table, key: str, floats: float, remedy: str) -> None:
    """Raise an error placed at `key` if `floats` numbers would not fit in this machine."""
    try:
        available = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        available = _FALLBACK_BYTES
    if 8 * floats > available:
        raise table.error(
            key,
            f"this size needs about {8 * floats / 2**30:,.1f} GB of memory, and the machine has "
            f"{available / 2**30:.1f} GB. {remedy}",
        )
