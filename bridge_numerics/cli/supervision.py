"""Under a limit on its memory, a command runs in a child process, which its parent watches.

XLA, LLVM and OpenBLAS end the whole process when they cannot get memory or start a thread. No
exception is raised, so only another process can still say what happened.
"""

import ctypes
import mmap
import os
import signal
import sys
from collections.abc import Callable

from bridge_numerics.errors import OutOfMemoryError, memory_advice

# The option of Linux's prctl that sends a process a signal when its parent dies.
_PR_SET_PDEATHSIG = 1
# A shell reports a death by a signal as this plus the signal's number.
_SIGNALLED = 128


def supervised(command: Callable[[], int]) -> int:
    """The exit status of `command`, which both processes return. It is for Linux alone.

    Raises `OutOfMemoryError` in the parent if a library ended the child.
    """
    assert sys.platform == "linux"
    passed_on = {signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT}
    # Each BLAS thread reserves memory on loading, and the solvers use only one.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    returned = mmap.mmap(-1, 1)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # If it were ignored, the status would be lost.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {*passed_on, signal.SIGCHLD})
    if (child := os.fork()) == 0:
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        try:
            return command()
        finally:
            returned[0] = 1
    status = _waited_for(child, passed_on)
    crashes = (signal.SIGABRT, signal.SIGSEGV, signal.SIGBUS, signal.SIGILL, signal.SIGTRAP)
    if not returned[0] and (status > 0 or -status in crashes):
        raise OutOfMemoryError(
            f"a library ended the run, most likely as it ran out of memory{memory_advice()}"
        )
    return status if status >= 0 else _SIGNALLED - status


def _waited_for(child: int, passed_on: set[signal.Signals]) -> int:
    """The exit status of `child`, or minus the signal that ended it."""
    assert sys.platform == "linux"
    while True:
        received = signal.sigwaitinfo({*passed_on, signal.SIGCHLD})
        # An interrupt with no sender comes from the terminal, and has reached the child too.
        from_the_terminal = received.si_signo == signal.SIGINT and not received.si_pid
        if received.si_signo in passed_on and not from_the_terminal:
            os.kill(child, received.si_signo)
        ended, status = os.waitpid(child, os.WNOHANG)
        if ended:
            return os.waitstatus_to_exitcode(status)
