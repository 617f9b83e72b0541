"""A closed form as the reference, against answers that are written out here by hand."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.verification.reference.solving import closed_forms
from tests.verification.marks import by_solving
from tests.verification.seeded import RIGHT
from tests.verification.test_controls import small
from tests.verification.test_own_grids import ROD, rod


@pytest.fixture(autouse=True)
def solving():
    """A formula is sought only where the residuals do not decide."""
    with by_solving():
        yield


@pytest.mark.parametrize(("shift", "verdict"), [(0.8e-8, "pass"), (1.2e-8, "fail")])
@pytest.mark.deep
def test_a_linear_problem_is_judged_at_the_smallest_rtol(shift, verdict):
    problem, answer = small()
    state = answer["state"] + shift * np.outer(np.sin(np.pi * answer["t"]), [1, 0])
    result = bn.verify(problem, (answer["t"], state), rtol=1e-8)
    assert result.verdict == verdict, str(result)
    assert result.as_dict()["closed_form"] == "the controllability Gramian"


@pytest.mark.deep
def test_a_spectral_solver_is_judged_far_below_the_error_of_the_grid():
    x = np.linspace(0, 1, 33)
    result = bn.verify(ROD, rod(x) | {"x": x}, rtol=1e-6)
    assert (result.verdict, "closed form" in str(result)) == ("pass", True)


@pytest.mark.deep
def test_a_well_has_a_quadrature_and_a_bent_path_has_no_formula():
    well = bn.verify(*RIGHT["solve_bvp, double-well"]()).worst
    assert "quadrature" in well.closed_form
    assert well.optimal_cost == pytest.approx(2.58772016, abs=1e-8)
    assert bn.verify(*RIGHT["solve_bvp, bent-path"]()).worst.closed_form is None


@pytest.mark.deep
def test_a_formula_that_the_solves_contradict_is_not_used(monkeypatch):
    problem, answer = small()
    right = closed_forms._formula(problem)
    wrong = right._replace(state=lambda t: right.state(t**1.2))
    monkeypatch.setattr(closed_forms, "_formula", lambda _: wrong)
    assert bn.verify(problem, answer).verdict == "pass"
    assert bn.verify(problem, (answer["t"], wrong.state(answer["t"]))).verdict == "fail"
