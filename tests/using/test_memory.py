"""Running out of memory is one plain error, also under a limit such as `ulimit -v`."""

import json
import signal
import subprocess
import sys

import pytest

import bridge_numerics as bn
from bridge_numerics import errors
from bridge_numerics.errors import OutOfMemoryError, plain_memory_errors
from bridge_numerics.problem import limits
from tests.support import CASES, ROOT

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limits")


def limited(megabytes, body, *arguments):
    """A process that runs the command under `ulimit -v`, with `body` in place of `solve`."""
    code = (
        "import os, resource, time\n"
        "from bridge_numerics.cli import main, solve\n"
        "resource.setrlimit(resource.RLIMIT_CORE, (0, 0))\n"
        f"resource.setrlimit(resource.RLIMIT_AS, ({megabytes} * 2**20,) * 2)\n"
        + (f"solve.run = lambda args: {body}\n" if body else "")
        + "raise SystemExit(main())"
    )
    words = [sys.executable, "-c", code, "solve", *map(str, arguments or ["none.toml"]), "--json"]
    pipe = subprocess.PIPE
    return subprocess.Popen(words, stdout=pipe, stderr=pipe, text=True, cwd=ROOT)


@pytest.mark.parametrize(
    ("error", "needs_a_limit"),
    [
        (MemoryError(), False),
        (RuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 80000000000 bytes."), False),
        (RuntimeError("Error in Function::call for 'solver': std::bad_alloc"), False),
        (OSError(12, "No room"), False),
        (ImportError("libjax_common.so: failed to map segment from shared object"), True),
        (RuntimeError("can't start new thread"), True),
    ],
)
@pytest.mark.parametrize("limit", [{}, {"-v": 2**31}])
def test_each_librarys_failure_becomes_one_error(error, needs_a_limit, limit, monkeypatch):
    monkeypatch.setattr(errors, "memory_limits", lambda: limit)
    with pytest.raises((OutOfMemoryError, type(error))) as caught, plain_memory_errors():
        raise error
    if needs_a_limit and not limit:
        assert caught.value is error
    else:
        assert isinstance(caught.value, bn.SolveError) and isinstance(caught.value, MemoryError)
        assert ("2 GB by ulimit -v" in str(caught.value)) == bool(limit)


def test_bad_input_that_quotes_such_words_stays_bad_input():
    with pytest.raises(bn.InputError), plain_memory_errors():
        bn.load_problem("out of memory.toml")


def test_a_job_that_exceeds_the_limit_is_refused_before_it_starts(monkeypatch):
    monkeypatch.setattr(limits, "memory_limits", lambda: {"-v": 2**28})
    with pytest.raises(bn.InputError, match=r"control\.steps: .*ulimit -v allows 0\.2 GB"):
        bn.load_problem(CASES / "relaxation.toml", overrides={"control.steps": 10**6})


@on_linux
@pytest.mark.parametrize(
    ("body", "arguments"),
    [
        ("bytes(2**31)", []),
        ("os.abort()", []),
        pytest.param("", [CASES / "allen-cahn-grid.toml"], marks=pytest.mark.deep),
    ],
)
def test_the_command_says_so_even_if_a_library_ends_the_process(body, arguments):
    process = limited(800, body, *arguments)
    out, err = process.communicate(timeout=120)
    assert process.returncode == 1 and "Traceback" not in err
    assert "ran out of memory, under a limit" in json.loads(out)["error"]


@on_linux
def test_a_watched_command_keeps_its_status():
    process = limited(4000, "3")
    assert process.communicate(timeout=120) == ("", "") and process.returncode == 3


@on_linux
@pytest.mark.parametrize(("sent", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
def test_a_watched_command_can_be_stopped(sent, status):
    process = limited(4000, "print(flush=True) or time.sleep(600)")
    process.stdout.readline()
    process.send_signal(getattr(signal, sent))
    _, err = process.communicate(timeout=120)  # The pipes close only once the child has ended.
    assert process.returncode == status and "memory" not in err
