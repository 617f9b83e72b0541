"""Writing files so that a failure or an interruption never damages an earlier one."""

import os
import re
import secrets
import shutil
import signal
import socket
import tempfile
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bridge_theory.errors import InputError

# A temporary file is named after its machine and its process, so that a later one can remove it.
# A container may have the machine's name, but numbers its processes apart.
_MACHINE = f"{socket.gethostname()} {os.path.realpath('/proc/self/ns/pid').rpartition('/')[2]}"
_PREFIX = f".hbridge-{zlib.crc32(_MACHINE.encode()):08x}-"
_unfinished: set[Path] = set()


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Make the folder of `path` and prove that it takes a file. Call this before long work."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError(f"{path}: is a folder. Name a file to write.")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}. Choose another path.") from None
    return path


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` once it is whole.

    A file that is replaced keeps its permissions. The temporary file is removed on SIGTERM too.
    After SIGKILL it stays until this machine next writes to that folder.
    """
    path = check_writable(path)
    if path.exists() and not path.is_file():  # A device or a pipe must not be replaced.
        yield path
        return
    path = path.resolve()
    _remove_abandoned(path.parent)
    temporary = path.with_name(f"{_PREFIX}{os.getpid()}-{secrets.token_hex(6)}{path.suffix}")
    _unfinished.add(temporary)
    handled = _handle_termination()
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
        _unfinished.discard(temporary)
        if handled:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def _handle_termination() -> bool:
    """Clear up on SIGTERM, unless the program has its own handler or this thread can set none."""
    if threading.current_thread() is not threading.main_thread():
        return False
    if signal.getsignal(signal.SIGTERM) is not signal.SIG_DFL:
        return False
    signal.signal(signal.SIGTERM, _terminate)
    return True


def _terminate(number: int, _: object) -> None:
    for temporary in list(_unfinished):
        temporary.unlink(missing_ok=True)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)


def _remove_abandoned(folder: Path) -> None:
    """Remove the temporary files of this machine's processes that have ended."""
    for temporary in folder.glob(f"{_PREFIX}*"):
        import psutil

        writer = re.fullmatch(
            r"(\d{1,9})-[\da-f]{12}(\.[^.]*)?", temporary.name.removeprefix(_PREFIX)
        )
        if writer and not psutil.pid_exists(int(writer[1])):
            with suppress(OSError):  # It is another user's, or another process came first.
                temporary.unlink()
