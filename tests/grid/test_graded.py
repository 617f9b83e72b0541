"""Grades of stiffness change the work of a search on a thin film, and not its answer."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.discretise.build import task_of
from bridge_numerics.optimise import krylov
from bridge_numerics.optimise.graded import suits_grades
from bridge_numerics.optimise.solver import find_bridge
from bridge_numerics.optimise.starts import lines
from bridge_numerics.runtime import with_runtime


@with_runtime
def film(**keys):
    keys |= {"domain.shape": [20, 20], "control.steps": 24}
    return task_of(bn.load_problem("pde-droplets", overrides=keys))


def test_grades_suit_a_film_but_not_a_vacuum_or_a_constant_mobility():
    def suits(task):
        return suits_grades(task, lines(task)[0][0])

    assert suits(film())
    assert not suits(film(**{"states.initial": "1e-4 + exp(-4*(x - 1)**2)"}))
    assert not suits(film(**{"model.mobility": "1"}))


@pytest.mark.deep
def test_grades_halve_the_iterations_to_the_same_optimum(monkeypatch):
    graded = with_runtime(find_bridge)(film())
    monkeypatch.setattr(krylov, "needs_grades", lambda *_: False)
    plain = with_runtime(find_bridge)(film())
    assert graded.converged and plain.converged
    assert graded.details["inner_iterations"] < plain.details["inner_iterations"] / 2
    # Either may stop at a gain of 1e-7, which leaves the root of that in the path.
    assert graded.cost == pytest.approx(plain.cost, rel=1e-6)
    np.testing.assert_allclose(graded.path, plain.path, atol=1e-3)
