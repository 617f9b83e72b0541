"""Numerical failures. Bad input is `bridge_theory.InputError`.

This module imports only the standard library, so that it loads when little else still can.
"""

import errno
import sys
from collections.abc import Iterator
from contextlib import contextmanager

# How XLA, LLVM and C++ say that an allocation failed, inside exceptions of other types.
_FAILED_ALLOCATIONS = ("resource_exhausted", "out of memory", "bad_alloc", "cannot allocate memory")
# These have other causes too, so they count only while the process has a limit on its memory.
_SYMPTOMS_OF_A_LIMIT = (
    "failed to map segment",
    "cannot map zero-fill pages",
    "can't start new thread",
    "resource temporarily unavailable",
    "failed to materialize symbols",
    "without exception set",
    "without setting an exception",
)


class SolveError(RuntimeError):
    """A computation broke down. The message says where, and what to change."""


class OutOfMemoryError(SolveError, MemoryError):
    """A computation needed more memory than the machine, or a limit on the process, allows."""


class SolveWarning(UserWarning):
    """A result was computed, but should not be trusted as it stands."""


class UnusedKeyWarning(UserWarning):
    """A key of the problem file had no effect on the result."""


@contextmanager
def plain_memory_errors() -> Iterator[None]:
    """Raise `OutOfMemoryError` for each of the ways in which the libraries run out of memory."""
    try:
        yield
    except OutOfMemoryError:
        raise
    except Exception as error:
        if not _is_lack_of_memory(error):
            raise
        raise OutOfMemoryError(f"ran out of memory{memory_advice()}") from None


def memory_limits() -> dict[str, int]:
    """This process's limits on its memory, in bytes, under the flags of `ulimit` that set them."""
    if sys.platform == "win32":
        return {}
    import resource

    kinds = {"-v": resource.RLIMIT_AS, "-d": resource.RLIMIT_DATA}
    limits = {flag: resource.getrlimit(kind)[0] for flag, kind in kinds.items()}
    return {flag: limit for flag, limit in limits.items() if limit != resource.RLIM_INFINITY}


def memory_advice() -> str:
    """The end of a sentence on running out of memory: any limit that applies, and the remedy."""
    limits = [f"{size / 2**30:.3g} GB by ulimit {flag}" for flag, size in memory_limits().items()]
    if not limits:
        return ". Use fewer steps, paths or grid points."
    return (
        f", under a limit of {' and '.join(limits)}. Raise the limit, or use fewer steps, paths or "
        "grid points."
    )


def _is_lack_of_memory(error: BaseException | None) -> bool:
    """Whether `error`, or one that led to it, is a failure to get memory."""
    phrases = _FAILED_ALLOCATIONS + (_SYMPTOMS_OF_A_LIMIT if memory_limits() else ())
    while error is not None:
        if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            return True
        # Only these types come from the libraries. Any other may be quoting the user's own text.
        from_a_library = isinstance(error, RuntimeError | ImportError | OSError | SystemError)
        text = str(error).lower()
        if (from_a_library or text.startswith("resource_exhausted")) and any(
            phrase in text for phrase in phrases
        ):
            return True
        error = error.__cause__ if error.__suppress_context__ else error.__context__
    return False
