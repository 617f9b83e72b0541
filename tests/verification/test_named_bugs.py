"""The bugs of P1, spectral and particle solvers are named from their residuals, or not at all."""

from collections import Counter

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.io import read_trajectory
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.diagnosis import diagnose
from bridge_numerics.verification.subject.subject import subject_of
from tests.verification.bugs import FILES, KNOWN, UNKNOWN, outcome, saved
from tests.verification.sweeps import elements, mobile_mixture, neural_field, oscillators

EULER = {"order": 1, "steps": 30}


def diagnosed(problem, arrays, monitor=None):
    """With no reference, so that only the residuals speak."""
    subject = subject_of(read_trajectory(bn.load_problem(problem), arrays))
    with np.errstate(all="ignore"):
        return diagnose(subject, None, 1e-2, monitor or Monitor())


def named(problem, arrays):
    return dict(diagnosed(problem, arrays).mistakes)


@pytest.mark.parametrize(
    ("solver", "bug", "file", "options"),
    [
        (elements, "adjoint Neumann for Robin", "state and control", EULER),
        (elements, "mass matrix doubled", "state and costate", EULER | {"grading": 1.5}),
        (elements, "data lagged", "all three", EULER),
        (neural_field, "kernel not flipped", "state and control", EULER),
        (mobile_mixture, "m′|∇Λ|² missing", "state and control", EULER),
        (oscillators, "state not reversed", "state and costate", {}),
    ],
)
def test_a_bug_is_named_on_coarse_steps_and_from_rounded_values(solver, bug, file, options):
    problem, arrays = saved(solver, bug, file, **options)
    rounded = {name: x.round(5) if x.ndim > 1 else x for name, x in arrays.items()}
    assert outcome(named(problem, rounded), KNOWN[solver, bug]) == "right"


def test_a_verdict_names_the_bug():
    result = bn.verify(*oscillators("mean over the bodies"))
    assert (result.verdict, list(result.diagnosis)) == ("fail", ["mean for a sum"])


def test_the_errors_of_a_right_scheme_are_no_bug():
    found = diagnosed(*oscillators(**EULER))
    assert not found.mistakes
    assert "first order" in found.note


def test_a_bug_that_no_cause_describes_is_located_but_not_named():
    found = diagnosed(*oscillators("cross terms symmetrised"))
    assert not found.mistakes
    assert "accounts for the residual of the costate equation" in found.note


def test_a_multiplier_of_the_other_sign_and_per_step_is_still_read():
    problem, arrays = oscillators("not transposed")
    found = named(problem, arrays | {"costate": -arrays["costate"] / 50})
    assert "read as −p times the step" in found["Jacobian not transposed"]


def test_a_wrong_adjoint_is_named_though_the_descent_stalled():
    found = named(*oscillators("not transposed", stalled=0.1))
    assert list(found) == ["Jacobian not transposed"]


def test_a_missing_term_is_not_taken_for_a_tiny_weight():
    """The costate of ċ = −c + S is constant if its term is missing."""
    t, x = np.linspace(0, 1, 41)[:, None], (np.arange(64) + 0.5) / 64
    problem = {
        "model": {"kind": "field", "fields": ["c"], "controls": ["reaction"], "reaction": ["-c"]},
        "domain": {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [64]},
        "control": {"horizon": 1},
        "states": {"initial": "0", "target": "(1 - exp(-1))*cos(pi*x)"},
    }
    source = 0 * t + np.cos(np.pi * x)
    path = {"t": t[:, 0], "state": (1 - np.exp(-t)) * source}
    assert list(named(problem, path | {"costate": -source})) == ["costate frozen"]
    # Under a tiny weight, the costate of this control and its residual would be tiny too.
    assert list(named(problem, path | {"control": source})) == ["costate frozen"]


def test_the_time_limit_ends_the_search():
    found = diagnosed(*oscillators("not transposed"), Monitor(time_limit=0))
    assert not found.mistakes
    assert "time limit" in found.note


@pytest.mark.deep
def test_a_control_that_is_clipped_afterwards_is_named():
    result = bn.verify(*elements("clipped and run again"))
    assert "clipped only afterwards" in result.diagnosis["wrong bound"]


@pytest.mark.deep
def test_four_bugs_in_five_are_named_and_none_wrongly():
    """Every second bug, each in one kind of file. benchmarks/diagnosing.py runs them all."""
    tally, files = Counter(), list(FILES)
    for n, (solver, bug) in enumerate([*list(KNOWN)[::2], *UNKNOWN[::2]]):
        expected = KNOWN.get((solver, bug))
        found = named(*saved(solver, bug, files[n % len(files)]))
        assert outcome(found, expected) != "wrong", (bug, found)
        tally[outcome(found, expected)] += expected is not None
    assert tally["right"] >= 0.8 * tally.total()
