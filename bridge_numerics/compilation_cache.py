"""JAX's persistent cache of compiled code: its folder, its size, and the repair of its entries."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

CACHE_BYTES = 512 * 2**20
_UNREADABLE = r"Error reading persistent compilation cache entry for '(?P<program>[\w.-]+)'"


def use_compilation_cache() -> None:
    """Keep compiled code between commands. Call it before a solver is imported.

    A folder that the user has chosen is theirs to manage. Ours is trimmed to `CACHE_BYTES`.
    """
    options: dict[str, Any] = {"jax_persistent_cache_min_compile_time_secs": 0}
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
        folder = Path(home) / "hamiltonian-bridge"
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        except OSError:
            return
        _trim(folder)
        options["jax_compilation_cache_dir"] = str(folder)
    # JAX reads its options from the environment when it is imported, which a solve may never need.
    for name, value in options.items():
        if "jax" in sys.modules:
            sys.modules["jax"].config.update(name, value)
        else:
            os.environ[name.upper()] = str(value)


def _trim(folder: Path) -> None:
    """Delete the entries that were used longest ago.

    JAX's own limit would read the whole folder at every write, and fails on entries that were
    written without it.
    """
    with suppress(OSError):  # Another command may be trimming too.
        entries = {path: path.stat() for path in folder.glob("*-cache")}
        excess = sum(entry.st_size for entry in entries.values()) - CACHE_BYTES
        for path in sorted(entries, key=lambda x: max(entries[x].st_atime, entries[x].st_mtime)):
            if excess <= 0:
                break
            path.unlink()
            excess -= entries[path].st_size


@contextmanager
def replacing_damaged_entries() -> Iterator[None]:
    """When JAX warns that it cannot read a program, delete that program's entries.

    JAX does not write atomically, and never overwrites an entry. It would warn of one that a killed
    process had left, and compile it again, in every later run. The warning comes before it
    compiles, so the same run stores a sound entry. It names the program, and not the entry.
    """
    import jax

    folder, show = jax.config.values["jax_compilation_cache_dir"], warnings.showwarning
    if not folder:
        yield
        return

    def delete_or_show(message: Warning | str, *arguments: Any, **options: Any) -> None:
        unreadable = re.match(_UNREADABLE, str(message))
        if not (unreadable and _deleted(Path(folder), unreadable["program"])):
            show(message, *arguments, **options)

    # `catch_warnings` would undo the caller's own settings, if late work left it after them.
    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = delete_or_show
    try:
        yield
    finally:
        if warnings.showwarning is delete_or_show:
            warnings.showwarning = show


def _deleted(folder: Path, program: str) -> bool:
    """Delete the entries of `program`. Returns whether that was allowed."""
    try:
        for path in folder.glob(f"{program}-*-cache"):
            path.unlink(missing_ok=True)
    except OSError:
        return False
    return True
