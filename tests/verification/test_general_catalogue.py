"""The exact solutions of general problems: their proofs, their selection and their use."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import sympy as sp

import bridge_numerics as bn
from bridge_numerics.problem.unused import warn_of_unused_keys
from bridge_numerics.runs.multipliers import accumulated_multipliers
from bridge_numerics.testing import check_solver, exact_case
from bridge_numerics.testing.drawing import chosen
from bridge_theory.catalogue import FEATURES, GENERAL_FEATURES, GENERAL_NAMES, NAMES, exact_solution
from bridge_theory.models.symbols import TIME
from tests.verification.principle import Principle
from tests.verification.test_catalogue import vanishes


def largest(principle):
    left = sp.Tuple(*principle.equations().values())
    values = principle.solution.values()
    numbers = left.xreplace({x: values.get(x.name, 0.3) for x in left.free_symbols})
    return max(abs(complex(each)) for each in numbers)


@pytest.mark.deep
@pytest.mark.parametrize("name", GENERAL_NAMES)
def test_a_solution_obeys_the_minimum_principle_for_all_parameters(name):
    equations = Principle(exact_solution(name)).equations()
    assert [key for key, left in equations.items() if not vanishes(left)] == []


@pytest.mark.deep
@pytest.mark.parametrize("name", GENERAL_NAMES)
def test_its_inequalities_and_its_cost_hold_at_both_ends_of_each_range(name):
    solution = exact_solution(name)
    principle, spans = Principle(solution), solution.parameters
    for first, second in itertools.product(("low", "high"), repeat=2):
        ends = zip(spans.items(), itertools.cycle((first, second)))
        values = {key: getattr(span, end) for (key, span), end in ends}
        case = exact_case(name, values)
        assert case.problem.features
        assert case.cost == pytest.approx(principle.cost(values), rel=1e-10)
        assert principle.excess(values) < 1e-12
        low, high = case.problem.horizon_limits or (0, np.inf)
        assert low < case.horizon < high
        for each in principle.constraints("path"):
            assert principle.sampled(each.expr, values)[1].max() < 1e-12
        for value in case.multipliers(np.linspace(0, case.horizon)).values():
            assert np.diff(np.append(0, value)).min() >= 0


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("moving-trap", "control"),
        ("fastest-trip", "costate"),
        ("constant-feed", "state"),
        ("bryson-denham", "multipliers"),
        ("least-dose", "multipliers"),
        ("target-disc", "multipliers"),
    ],
)
def test_a_scaled_part_breaks_the_principle(name, part):
    solution = exact_solution(name)
    if part == "multipliers":
        scaled = {key: 2 * x for key, x in solution.multipliers.items()}
    else:
        scaled = tuple(2 * x for x in getattr(solution, part))
    assert largest(Principle(replace(solution, **{part: scaled}))) > 1e-3


def test_an_input_that_does_not_minimise_the_hamiltonian_is_seen():
    solution = exact_solution("late-start")
    early = replace(solution, control=(solution.control[0] + TIME / 10,))
    assert Principle(early).excess({}) > 1e-3


def names(selection, exclude=()):
    return [x.name for x in chosen(selection, False, exclude)]


def test_a_general_solution_is_drawn_only_when_it_is_asked_for():
    assert set(names(["landscape", "particles", "field", *FEATURES])) <= set(NAMES)
    assert names("general") == list(GENERAL_NAMES)
    assert all(names(feature) for feature in GENERAL_FEATURES)
    assert names("free-horizon") == ["priced-time", "fastest-trip"]
    assert names("free-horizon", exclude="bang-bang") == ["priced-time"]
    left = names("general", exclude=["field", "zero-weights", "least-dose"])
    assert len(left) == len(GENERAL_NAMES) - 6


def test_a_misspelt_exclusion_is_refused():
    with pytest.raises(bn.InputError, match="bang-bang"):
        check_solver(print, "general", exclude="bangbang")


@pytest.mark.deep
@pytest.mark.parametrize("name", [x for x in GENERAL_NAMES if x != "smooth-source"])
def test_our_solver_finds_each_landscape(name):
    def solver(case):
        run = bn.solve(case.problem)
        assert run.converged
        rtol = 1e-4 if case.problem.infinite_horizon else 1e-5
        assert run.cost == pytest.approx(case.cost, rel=rtol)
        for switch in case.switching_times if not case.problem.model.constraints else ():
            assert np.abs(run.details["switching_times"] - switch).min() < 1e-3 * case.horizon
        found = run.multipliers | accumulated_multipliers(run)
        for key, exact in case.multipliers(run.t).items():
            assert np.ravel(found[key])[-1] == pytest.approx(np.ravel(exact)[-1], rel=1e-2)
        return run

    check_solver(solver, name, examples=1)


@pytest.mark.deep
@pytest.mark.filterwarnings("ignore::bridge_numerics.UnusedKeyWarning")
def test_our_solver_finds_the_smooth_source_to_the_error_of_its_grid():
    case = exact_case("smooth-source", overrides={"domain.shape": [12], "control.steps": 16})
    run, error = bn.solve(case.problem), (2 * np.pi / 12) ** 2 / 12
    assert run.cost == pytest.approx(case.cost, rel=error)
    assert run.control == pytest.approx(case.answer(run.t)["control"], abs=error)


def test_a_solver_is_warned_of_its_own_unused_keys_but_not_of_the_catalogues(recwarn):
    def solver(case, overrides=None):
        warn_of_unused_keys(case.problem.replace(overrides or {}), "bridge")
        return case.answer()

    check_solver(solver, "priced-time", examples=1)
    assert not [x for x in recwarn if x.category is bn.UnusedKeyWarning]
    with pytest.warns(bn.UnusedKeyWarning, match="control.gamma_v"):
        check_solver(lambda case: solver(case, {"control.gamma_v": 2}), "priced-time", examples=1)


def test_the_exact_answer_passes():
    check_solver(lambda case: case.answer(), "bang-bang", examples=1)


@pytest.mark.parametrize(
    ("name", "part", "message"),
    [
        ("priced-time", "t", "horizon is 1.65"),
        ("bryson-denham", "state", "breaks the constraint 'wall'"),
    ],
)
@pytest.mark.deep
def test_an_answer_with_one_part_a_tenth_too_large_fails(name, part, message):
    def solver(case):
        answer = case.answer()
        return answer | {part: 1.1 * answer[part]}

    with pytest.raises(AssertionError, match=message):
        check_solver(solver, name, examples=1)
