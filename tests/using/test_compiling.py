"""How many programs a grid's solve compiles, where it compiles them, and that they are reused."""

import json
import threading
from contextlib import contextmanager

import jax
import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics import compiling
from bridge_numerics.bridge import compiling_ahead
from bridge_numerics.discretise.build import task_of
from bridge_numerics.monitor import LATE_WORK
from bridge_numerics.optimise import local
from tests.support import CASES, python

ALLEN_CAHN = CASES / "allen-cahn-grid.toml"
SMALL = {"domain.shape": [22, 18], "control.steps": 13}
NEW_NUMBERS = {
    "parameters.eps": 1.2e-3,
    "control.horizon": 0.45,
    "control.gamma_v": 2.0,
    "domain.bounds": [[0.0, 1.0], [0.0, 2.0]],
    "states.target": "0.8*cos(2*pi*x)",
}


@contextmanager
def compiled_programs():
    """The name of each program that is compiled, and whether that was in the background."""
    found = []

    def listener(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration") and "lambda" not in fun_name:
            found.append((fun_name, threading.current_thread().name == LATE_WORK))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield found
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


@contextmanager
def finished_rehearsal():
    """A rehearsal whose programs the caller cannot then compile first."""
    with compiling.rehearsal():
        yield
    for thread in threading.enumerate():
        if thread.name == LATE_WORK:
            thread.join()


@pytest.fixture
def patient(monkeypatch):
    jax.clear_caches()
    monkeypatch.setattr(compiling, "_met", set())
    for module in (local, compiling_ahead):
        monkeypatch.setattr(module, "rehearsal", finished_rehearsal)


def test_a_rehearsal_compiles_without_running_and_leaves_errors_to_the_true_call():
    @compiling.compiled
    def reversed_pair(x):
        return x.reshape(2)[::-1]

    with compiled_programs() as programs:
        with finished_rehearsal():
            rehearsed = reversed_pair(np.array([1, 2]))
            reversed_pair(np.ones(3))
        assert rehearsed.tolist() == [0, 0]
        assert reversed_pair(np.array([1, 2])).tolist() == [2, 1]
    assert [in_background for _, in_background in programs] == [True]
    with pytest.raises(TypeError, match="reshape"):
        reversed_pair(np.ones(3))


def test_programs_that_still_wait_to_compile_do_not_delay_the_exit():
    code = """
import threading, jax, numpy as np
from bridge_numerics import compiling
compiling._compilers = threading.Semaphore(0)
with compiling.rehearsal():
    print(compiling.compiled(lambda x: x + 1)(np.int32(1)))
jax.stages.Lowered.compile = lambda _: print("compiled")
threading.Thread(
    target=lambda: (threading.main_thread().join(), compiling._compilers.release())
).start()
"""
    assert python(code) == "0"


def test_a_shape_is_rehearsed_once_and_never_under_a_limit_on_memory(monkeypatch):
    needed = [compiling.needs_rehearsal("test", np.ones(size)) for size in (2, 2, 3)]
    assert needed == [True, False, True]
    monkeypatch.setattr(compiling, "memory_limits", lambda: {"-v": 2**32})
    assert not compiling.needs_rehearsal("test", np.ones(4))


@pytest.mark.filterwarnings("ignore::bridge_numerics.SolveWarning")
def test_a_grid_compiles_few_programs_ahead_and_none_for_new_numbers(patient):
    problem = bn.load_problem(ALLEN_CAHN, overrides=SMALL)
    with compiled_programs() as programs:
        first = bn.solve(problem)
    assert first.converged and len(programs) <= 12
    # Only those that pose the problem on its two grids, and choose its nodes, are waited for.
    assert sum(not in_background for _, in_background in programs) == 3

    with compiled_programs() as programs:
        assert bn.solve(problem.replace(NEW_NUMBERS)).converged
        unrehearsed = bn.solve(problem)
    assert programs == []
    assert unrehearsed.checks == first.checks
    np.testing.assert_equal(dict(unrehearsed.details), dict(first.details))


@pytest.mark.deep
@pytest.mark.filterwarnings("ignore::bridge_numerics.SolveWarning")
@pytest.mark.parametrize(
    ("case", "longest"),
    [("local-heater", {"forward", "backward", "tangent"}), ("gaussian-transport", {"_on_device"})],
)
def test_shooting_and_a_barrier_compile_ahead_too(patient, case, longest):
    with compiled_programs() as programs:
        bn.solve(bn.load_problem(CASES / f"{case}.toml", overrides={"domain.shape": [72]}))
    assert {f"jit({name})" for name in longest} <= {name for name, ahead in programs if ahead}


def test_the_numbers_of_an_input_reach_its_cost_and_not_its_compiled_code():
    structures = []
    for weight, sparsity, smoothness, bound in [(1, 0.5, 0.01, 3), (0.25, 2, 2, 7.5)]:
        table = {"weight": weight, "sparsity": sparsity, "gradient_weight": smoothness}
        overrides = {"inputs.heat": table | {"bounds": [-bound, bound]}, "domain.shape": [4]}
        system = task_of(bn.load_problem(CASES / "local-heater.toml", overrides=overrides)).system
        structures.append(jax.tree.structure(system))
        # One of four cells, a quarter wide, holds 2. So two faces have a slope of 8.
        cost = system.control_cost(0.0, np.zeros(4), np.array([0.0, 2.0, 0.0, 0.0]))
        assert cost == pytest.approx((weight * 2 + sparsity * 2 + smoothness * 64) / 4)
        assert system.bounds[1].tolist() == [bound] * 4
    assert structures[0] == structures[1]


def test_the_numbers_on_walls_reach_the_rate_and_not_its_compiled_code():
    structures = []
    for value, gradient in [(1, -2), (0.3, 1)]:
        walls = {"x_low": {"value": value}, "x_high": {"gradient": gradient}}
        overrides = {"walls.c": walls, "domain.shape": [4]}
        system = task_of(bn.load_problem(CASES / "local-heater.toml", overrides=overrides)).system
        structures.append(jax.tree.structure(system))
        # The diffusivity is 0.1, and the wall is an eighth from the centre of the nearest cell.
        expected = 0.1 * 4 * np.array([8 * value, 0, 0, gradient])
        np.testing.assert_allclose(system.drift(0.0, np.zeros(4)), expected)
    assert structures[0] == structures[1]


@pytest.mark.deep
def test_the_command_finds_every_program_in_the_cache_when_its_numbers_change(tmp_path):
    def compilations(overrides):
        settings = [f"--set={key}={json.dumps(value)}" for key, value in overrides.items()]
        code = f"""
import os, jax
from bridge_numerics.cli import main
os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
assert main(["solve", {str(ALLEN_CAHN)!r}, *{settings!r}]) == 0
print(events.count("compile_requests_use_cache") - events.count("cache_hits"))
"""
        return int(python(code, XDG_CACHE_HOME=str(tmp_path)).splitlines()[-1])

    assert compilations(SMALL) > 0
    assert compilations(SMALL | NEW_NUMBERS) == 0
