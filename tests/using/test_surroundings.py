"""The command among its surroundings: consoles, containers, caches and mistyped arguments."""

import io
import json
import os
import sys
import tomllib
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics import compilation_cache
from bridge_numerics.cli import main
from bridge_numerics.problem import limits
from tests.support import CASES, ROOT, python

RELAXATION = str(CASES / "relaxation.toml")


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_version(capsys):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    with pytest.raises(SystemExit) as stop:
        main(["--version"])
    assert (stop.value.code, capsys.readouterr().out) == (0, f"hbridge {project['version']}\n")


@pytest.mark.parametrize(
    ("setting", "meant"),
    [
        ("horizon=3", "control.horizon"),
        ("steps=", "control.steps"),
        ("domain.steps=3", "control.steps"),
        ("a=2", "parameters.a"),
        ("control.a=2", "parameters.a"),
        ("potential=x", "model.potential"),
        ("contrl.horizon=3", "control"),
    ],
)
def test_a_key_in_the_wrong_table_is_pointed_to_its_own(setting, meant, capsys):
    assert main(["init", "mine.toml"]) == 0
    assert main(["solve", "mine.toml", "--set", setting]) == 2
    assert f"Did you mean '{meant}'?" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["path.npz", "path.csv", "path"])
def test_swapped_arguments_are_named_as_such(name, capsys):
    with open(name, "wb") as file:
        if name.endswith("csv"):
            file.write(b"t,x\n0,0\n1,1\n")
        else:
            np.savez(file, t=[0, 1], state=[[0], [1]])
    assert main(["verify", name, RELAXATION]) == 2
    assert f"comes first, as in: hbridge verify problem.toml {name}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["solve", "--json"], "PROBLEM"),
        (["solve", RELAXATION, "--seed", "x", "--js"], "--seed"),
        (["derive", RELAXATION, "--json", "--colour"], "--colour"),
        (["sovle", "--json"], "sovle"),
    ],
)
def test_an_error_in_the_arguments_is_json_too(arguments, words, capsys):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    assert stop.value.code == 2
    assert words in json.loads(capsys.readouterr().out)["error"]


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [
        ("cp1252", "x'' = -grad V, gamma² <= ±1 \\u4e2d"),
        ("ascii", "x'' = -grad V, gamma^(2) <= +/-1 \\u4e2d"),
        ("utf-8", "ẍ = −∇V, γ² ≤ ±1 中"),
    ],
)
def test_any_console_can_show_any_command(encoding, shown, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(
        "bridge_numerics.cli.reproduce.run", lambda _: print("ẍ = −∇V, γ² ≤ ±1 中", end="") or 0
    )
    assert main(["reproduce"]) == 0
    assert console.buffer.getvalue().decode(encoding) == shown


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/", {"memory.max": 2**28}),
        ("0::/job/step", {"job/memory.max": 2**28, "job/step/memory.max": "max"}),
        ("3:cpu:/a\n4:memory:/docker/abc", {"memory/memory.limit_in_bytes": 2**28}),
    ],
)
def test_the_memory_guard_heeds_a_container(groups, files, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_SYSTEM_ROOT", tmp_path)
    large = {"control.steps": 10**6}  # It needs 0.3 GB.
    assert bn.load_problem(RELAXATION, overrides=large).steps == 10**6
    contents = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{k}": v for k, v in files.items()}
    for name, text in contents.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")
    with pytest.raises(bn.InputError, match=r"container or job is given 0\.2 GB"):
        bn.load_problem(RELAXATION, overrides=large)


def test_the_memory_guard_needs_nothing_of_unix(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_SYSTEM_ROOT", tmp_path)
    monkeypatch.delattr(os, "sysconf")
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=2**28))
    with pytest.raises(bn.InputError, match=r"the machine has 0\.2 GB"):
        bn.load_problem(RELAXATION, overrides={"control.steps": 10**6})


def test_the_cache_drops_what_was_used_longest_ago(tmp_path, monkeypatch):
    folder = tmp_path / "hamiltonian-bridge"
    folder.mkdir()
    ages = {"old-cache": (2, 2), "reread-cache": (9, 1), "new-cache": (5, 5), "notes": (0, 0)}
    for name, read_and_written in ages.items():
        (folder / name).write_bytes(bytes(100))
        os.utime(folder / name, read_and_written)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR", raising=False)
    monkeypatch.setattr(compilation_cache, "CACHE_BYTES", 250)
    monkeypatch.setattr("jax.config.update", lambda *_: None)
    compilation_cache.use_compilation_cache()
    assert {path.name for path in folder.iterdir()} == {"reread-cache", "new-cache", "notes"}


def test_a_damaged_entry_of_the_cache_is_replaced(tmp_path):
    code = """
import os, pathlib, warnings, zlib
import jax, numpy as np
from bridge_numerics.compilation_cache import use_compilation_cache
from bridge_numerics.runtime import with_runtime
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
use_compilation_cache()
warnings.simplefilter("error")
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name))

@with_runtime
def is_read_from_the_cache():
    events.clear()
    assert jax.jit(lambda x: 2 * x)(np.float64(3)).item() == 6
    return "/jax/compilation_cache/cache_hits" in events

assert not is_read_from_the_cache()
(entry,) = pathlib.Path(os.environ["XDG_CACHE_HOME"]).glob("*/*-cache")
whole = entry.read_bytes()
for damaged in (b"", whole[:-9], b"garbage", whole[:50] + whole[60:], zlib.compress(b"no program")):
    entry.write_bytes(damaged)
    print(is_read_from_the_cache(), is_read_from_the_cache())
"""
    assert python(code, XDG_CACHE_HOME=str(tmp_path)).splitlines() == ["False True"] * 5


def test_the_repair_of_the_cache_spares_other_programs_and_other_warnings(tmp_path, monkeypatch):
    for name in ("jit_a-1-cache", "jit_ab-1-cache"):
        (tmp_path / name).touch()
    (tmp_path / "jit_stuck-1-cache").mkdir()
    monkeypatch.setattr(
        "jax.config", SimpleNamespace(values={"jax_compilation_cache_dir": tmp_path})
    )
    unreadable = "Error reading persistent compilation cache entry for '{}': error".format
    with warnings.catch_warnings(record=True, action="always") as shown:
        before = warnings.showwarning
        with compilation_cache.replacing_damaged_entries():
            for text in (unreadable("jit_a"), unreadable("jit_stuck"), "another"):
                warnings.warn(text, stacklevel=1)
        assert warnings.showwarning is before
    assert [str(each.message) for each in shown] == [unreadable("jit_stuck"), "another"]
    assert {path.name for path in tmp_path.iterdir()} == {"jit_ab-1-cache", "jit_stuck-1-cache"}


@pytest.mark.deep
def test_simulate_enters_the_cache(tmp_path):
    code = f"""
import os
os.environ.pop("EQX_ON_ERROR", None), os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
from bridge_numerics.cli import main
assert main(["simulate", {RELAXATION!r}]) == 0
"""
    python(code, XDG_CACHE_HOME=str(tmp_path))
    assert list(tmp_path.glob("hamiltonian-bridge/jit__advance-*"))


def test_a_worker_runs_inline_and_shares_a_gpu():
    code = """
import os
from bridge_numerics.paper.workers import _start
_start(None, lambda: None)
import jax
print(jax.config.read("jax_cpu_enable_async_dispatch"), os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
"""
    assert python(code) == "False false"
