"""Optima in a cylinder or a ball, against closed forms, and the checks that each run carries."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import j0, j1, jn_zeros

import bridge_numerics as bn
from bridge_numerics.discretise.build import task_of
from bridge_numerics.evidence.examining import examine
from bridge_numerics.evidence.fields import GridDynamics
from bridge_numerics.evidence.findings import COSTATE_EQUATION, Tolerances
from bridge_numerics.evidence.replay import Floors
from tests.apic.linear import optimum, relative
from tests.grid.round import ANGLES, posed, tables
from tests.support import case

pytestmark = pytest.mark.filterwarnings("ignore::bridge_numerics.UnusedKeyWarning")

HEAT = {"reaction": ["laplacian(c)"]}
COLD = {"value": 0}


def solved(problem):
    run = bn.solve(problem)
    assert run.converged and run.checks and all(check.passed for check in run.checks)
    return run


def cost_of_a_mode(rate, square, horizon=0.1):
    """The least cost of raising a mode from rest, if it decays at `rate` and has ∫φ² = `square`."""
    return square * rate / -np.expm1(-2 * rate * horizon)


def test_a_ball_meets_its_closed_form_and_estimates_what_is_left():
    run, exact = solved(case("sphere")), cost_of_a_mode(np.pi**2, 2 * np.pi)
    assert run.cost == pytest.approx(exact, rel=1e-4)
    estimate = run.details["space_error"] + run.details["cost_error"]
    assert estimate == pytest.approx(run.cost - exact, rel=0.1)
    # The costate is the field Λ = −S in every cell, although their volumes differ by 28,000 times.
    costate = -exact / np.pi * np.outer(np.exp(np.pi**2 * (run.t - 0.1)), run.problem.target)
    assert run.costate == pytest.approx(costate, abs=1e-3 * np.abs(costate).max())


@pytest.mark.deep
def test_a_bessel_mode_in_a_cylinder_with_height():
    k, centres = jn_zeros(0, 1)[0], (np.arange(48) + 0.5) / 48
    ends = ("0", [np.outer(j0(k * centres), np.cos(np.pi * centres)).tolist()])
    further = {"walls": {"c": {"r_high": COLD}}, "parameters": {"D": 1.0}}
    run = solved(posed("cylindrical", [48, 48], {"reaction": ["D*laplacian(c)"]}, ends, **further))

    def exact(diffusivity):
        return cost_of_a_mode(diffusivity * (k**2 + np.pi**2), np.pi * j1(k) ** 2 / 2)

    error = (np.pi / 48) ** 2 / 6
    assert run.cost == pytest.approx(exact(1), rel=error)
    slope = (exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5
    assert run.details["sensitivity"][0] == pytest.approx(slope, rel=2 * error)
    # The modes diagonalise this problem, so the preconditioner is all but exact.
    assert run.details["inner_iterations"] < 10


@pytest.mark.deep
def test_a_mode_of_a_shell_between_cold_walls():
    walls = {"c": {"r_low": COLD, "r_high": COLD}}
    run = solved(posed("spherical", [64], HEAT, ("0", "sin(pi*r)/r"), (1, 2), walls=walls))
    assert run.cost == pytest.approx(cost_of_a_mode(np.pi**2, 2 * np.pi), rel=(np.pi / 64) ** 2 / 6)


@pytest.mark.deep
@pytest.mark.filterwarnings("ignore:on this grid c has mass")
@pytest.mark.parametrize("geometry", ANGLES)
def test_a_gaussian_is_widened_for_half_its_squared_wasserstein_distance(geometry):
    dimensions, widths = ANGLES[geometry] + 1, (0.5, 0.9)
    ends = [f"exp(-r**2/(2*{s}**2))/(2*pi*{s}**2)**({dimensions}/2)" for s in widths]
    model = {"controls": ["flux"], "mobility": "c"}
    run = solved(posed(geometry, [64], model, ends, (0, 4.5), {"horizon": 1}))
    error = (4.5 / 64 / widths[0]) ** 2
    assert run.cost == pytest.approx(dimensions * 0.4**2 / 2, rel=error)
    assert np.ptp(run.problem.domain.integral(run.state)) < 1e-13
    # Each shell moves outward at a speed in proportion to its radius.
    radii = run.problem.domain.axes()[0][:16]
    assert run.control[len(run.t) // 2, :16, 0] == pytest.approx(radii * 0.4 / 0.7, rel=2 * error)


@pytest.mark.deep
@pytest.mark.parametrize("cells", [12, 400], ids=["collocation", "newton"])
def test_the_multipliers_of_constraints_are_per_unit_volume(cells):
    """With no physics, c = t (1 + r²) meets the floor. The dose is then spread evenly in time."""
    model = {"fields": ["c", "d"], "controls": [], "reaction": ["a", "0"]}
    further = {
        "inputs": {"a": {}, "b": {"weight": 2}},
        "constraints": {"floor": {"final": "c >= 1 + r**2"}, "dose": {"total": "b >= 3"}},
    }
    control = {"horizon": 1, "terminal_cost": 0}
    run = solved(posed("spherical", [cells], model, [["0", "0"]], control=control, **further))
    floor, volume = 1 + run.problem.domain.axes()[0] ** 2, 4 * np.pi / 3
    assert run.multipliers["floor"] == pytest.approx(floor, rel=1e-3)
    assert run.multipliers["dose"] == pytest.approx(6 / volume, rel=1e-3)
    exact = 2 * np.pi * (1 / 3 + 2 / 5 + 1 / 7) + 9 / volume
    assert run.cost == pytest.approx(exact, rel=1e-4 + 1 / cells**2)


@pytest.mark.deep
@pytest.mark.parametrize(("limit", "cells"), [("c <= 0.1", (8, 16)), ("a + c <= 0.2", (16, 32))])
def test_collocation_estimates_the_error_in_space_under_constraints(limit, cells):
    model = {"controls": [], "reaction": ["0.2*laplacian(c) + a"]}
    constraints = {"ceiling": {"path": limit}, "dose": {"total": "c*r**2 >= 0.05"}}
    control = {"horizon": 1, "running_cost": "-3*c*cos(pi*r)", "terminal_cost": 0}
    further = {"control": control, "inputs": {"a": {}}, "constraints": constraints}
    coarse, fine = (solved(posed("spherical", [n], model, ["0"], **further)) for n in cells)
    assert fine.multipliers["ceiling"].any() and fine.multipliers["dose"] > 0
    # Richardson's rule, whose next term is about (π/8)² of the first.
    assert fine.details["space_error"] == pytest.approx((coarse.cost - fine.cost) / 3, rel=0.15)


@pytest.mark.deep
def test_a_run_says_when_the_sum_over_shells_changes_the_mass_of_its_target():
    with pytest.warns(bn.SolveWarning, match="keeps the initial mass"):
        solved(posed("spherical", [16], {"controls": ["flux"]}, ("3/5", "r**2")))


@pytest.mark.deep
@pytest.mark.parametrize("wrong", ["cartesian", "cylindrical"])
def test_a_run_that_was_made_in_another_geometry_fails_its_checks(wrong):
    ends, walls = ("0", "cos(pi*r/2)"), {"c": {"r_high": COLD}}
    ball, other = (posed(each, [32], HEAT, ends, walls=walls) for each in ("spherical", wrong))
    run = solved(other)

    def failures(stated, discretised):
        dynamics = GridDynamics(
            replace(run, problem=stated), task_of(discretised).on(run.t), run.state
        )
        checks = examine(
            dynamics, Floors(np.ones(32), 0.0), Tolerances(0.05, 0.02, 0.02, 0.02)
        ).checks
        return {check.name for check in checks if not check.passed}

    assert not failures(other, other)
    assert len(failures(ball, ball)) > 1
    # Were the solver's own mesh at fault, its replay would agree, and the derivation would not.
    assert failures(ball, other) == {COSTATE_EQUATION}


def heat_in_a_ball(cells):
    """The volumes of the shells, and the matrix that conducts heat between them."""
    faces = np.linspace(0, 1, cells + 1)
    volumes, steps = 4 * np.pi / 3 * np.diff(faces**3), np.diff(np.eye(cells), axis=0)
    return volumes, steps.T * (4 * np.pi * faces[1:-1] ** 2 * cells) @ steps


@pytest.mark.deep
@pytest.mark.parametrize("channel", ["reaction", "flux"])
def test_apic_in_a_ball_meets_riccatis_equation(channel):
    model = {"controls": [channel], "reaction": ["0.05*laplacian(c) - c"]}
    control = {
        "horizon": 0.5,
        "steps": 200,
        "noise": 0.2,
        "terminal_weight": 2 if channel == "reaction" else 0.02,
    }
    problem = posed("spherical", [12], model, ("r**2", "cos(pi*r)"), control=control)
    (volumes, conduction), step = heat_in_a_ball(12), bn.apic_control(problem)
    drift = -0.05 * conduction / volumes[:, None] - np.eye(12)
    response = (
        np.diag(1 / volumes) if channel == "reaction" else conduction / np.outer(volumes, volumes)
    )
    arguments = (
        drift,
        response,
        control["terminal_weight"] * volumes,
        problem.initial,
        problem.target,
        0.5,
    )
    (slope, value), quiet = optimum(*arguments, 2 * 0.2), optimum(*arguments, 0)[1]
    exact = -slope / volumes
    if channel == "flux":
        on_faces = np.pad(12 * np.diff(exact), 1)
        exact = (on_faces[1:] + on_faces[:-1])[:, None] / 2
    # The fastest mode decays at a rate of 31, and the scheme is of second order.
    bias = (31 * 0.5 / 200) ** 2
    assert relative(step.control, exact) < bias
    assert abs(step.value - value) < bias * value < (value - quiet) / 10
    assert step.effective_samples == pytest.approx(32, rel=1e-2)


@pytest.mark.deep
@pytest.mark.parametrize("channel", ["reaction", "flux"])
def test_noise_is_white_in_the_measure_of_the_ball(channel):
    model, paths = {"controls": [channel], "reaction": ["0"]}, 4000
    stated = tables("spherical", [8], model, ("0", "0"), control={"noise": 0.3, "steps": 4})
    run = bn.simulate(bn.load_problem(stated), paths=paths, space_error=False)
    volumes, conduction = heat_in_a_ball(8)
    rates = 1 / volumes if channel == "reaction" else np.diag(conduction) / volumes**2
    variances = paths * run.details["standard_error"][-1] ** 2
    assert variances == pytest.approx(2 * 0.3 * 0.1 * rates, rel=4 * np.sqrt(2 / paths))
