"""Writing files so that a failure or an interruption never damages an earlier one."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bridge_theory.errors import InputError


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Make the folder of `path` and prove that it takes a file. Call this before long work."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Name a file to write.")
        path.parent.mkdir(parents=True, exist_ok=True)
        probe = _beside(path)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}. Choose another path.") from None
    return path


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` once it is whole.

    A file that is replaced keeps its permissions.
    """
    path = check_writable(path)
    if path.exists() and not path.is_file():  # A device or a pipe must not be replaced.
        yield path
        return
    path = path.resolve()
    temporary = _beside(path)
    try:
        if path.exists():
            temporary.touch(0o600)  # Private until it has the old file's permissions.
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            with suppress(OSError, AttributeError):  # Not for outsiders to the group, or Windows.
                shutil.chown(temporary, group=path.stat().st_gid)
            shutil.copymode(path, temporary)
        temporary.replace(path)
    except OSError as error:
        cause = error.strerror or error
        raise InputError(f"{path}: cannot write: {cause}. Free some space, and repeat.") from None
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def _beside(path: Path) -> Path:
    return path.with_name(f".{secrets.token_hex(6)}{path.suffix}")
