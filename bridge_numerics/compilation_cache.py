"""JAX's persistent cache of compiled code: its folder, its size, and the repair of its entries."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

CACHE_BYTES = 512 * 2**20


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


@cache
def replace_damaged_entries() -> None:
    """Delete an entry that cannot be read, so that JAX compiles it again and stores it afresh.

    JAX does not write atomically, and never overwrites an entry. It would warn of one that a killed
    process had left, and compile it again, in every later run. It has no public hook for this.
    """
    import jax

    try:
        from jax._src import compilation_cache

        read = compilation_cache.get_executable_and_time
    except (ImportError, AttributeError):  # A later JAX can still solve.
        return

    def read_or_delete(key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return read(key, *arguments, **options)
        except Exception:  # Each stage of the decoding raises an error of its own.
            folder = Path(jax.config.values["jax_compilation_cache_dir"])
            (folder / f"{key}-cache").unlink(missing_ok=True)
            return None, None

    compilation_cache.get_executable_and_time = read_or_delete  # type: ignore[assignment]
