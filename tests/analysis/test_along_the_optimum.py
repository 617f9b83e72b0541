"""Invariants, sensitivities and the second variation, evaluated on the solver's paths."""

import tomllib
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, interpolate, linalg

import bridge_numerics as bn
from bridge_numerics.discretise.build import task_of
from bridge_theory import derive
from bridge_theory.calculus.derivatives import as_call
from tests.analysis.stating import bodies, evaluated, field, numbers, point
from tests.support import CASES

few = settings(max_examples=max(2, settings().max_examples // 50))
deep = pytest.mark.deep
positive = st.floats(0.7, 1.4).map(lambda x: round(x, 2))
NODES, WEIGHTS = np.polynomial.legendre.leggauss(48)


def first_in_every_run(cases):
    return [pytest.param(x, marks=[deep] * (k > 0)) for k, x in enumerate(cases)]


def on_path(expr, problem, run, more=None, place=None):
    """A derived expression at each time of a run. A field's density is integrated over 0 < x < 1.

    Given a `place`, it is evaluated there instead. `more` maps further names to arrays that are
    shaped as one unknown.
    """
    kind, times = problem["model"]["kind"], len(run.t)
    names = problem["model"].get("fields") or problem["model"]["coordinates"]
    state, costate = (
        np.moveaxis(a.reshape(times, len(names), -1), 1, 0)
        if kind != "particles"
        else np.moveaxis(a, 2, 0)
        for a in (run.state, run.costate)
    )
    prefix = "Lambda_" if kind == "field" else "p_"
    arrays = dict(zip(names, state, strict=True)) | (more or {})
    arrays |= {prefix + name: a for name, a in zip(names, costate, strict=True)}
    cells = (np.arange(state.shape[2]) + 0.5) / state.shape[2]
    wraps = problem.get("domain", {}).get("boundary") == "periodic"

    def visit(node, at):
        if node.is_Symbol:
            return arrays[node.name][:, 0] if node.name in arrays else at[node.name]
        if node.is_number and not node.has(sp.Integral):
            return float(node)
        if isinstance(node, sp.Sum):
            index, low, high = node.limits[0]
            span = range(int(visit(low, at)), int(visit(high, at)) + 1)
            inner = (
                node.function
                if len(node.limits) == 1
                else node.func(node.function, *node.limits[1:])
            )
            return sum(visit(inner, at | {index.name: k}) for k in span)
        if isinstance(node, sp.Integral):
            ((x, *ends),) = node.limits
            low, high = (visit(end, at) for end in ends) if ends else (0, 1)
            places = low + (high - low) * (NODES + 1) / 2
            parts = (visit(node.function, at | {x.name: y}) for y in places)
            return sum(w * part for w, part in zip(WEIGHTS, parts, strict=True)) * (high - low) / 2
        if call := as_call(node):
            name, place = call.function.__name__, visit(call.arguments[-1], at)
            if kind == "particles":
                return arrays[name][:, int(place) - 1]
            if name not in splines:
                splines[name] = interpolate.make_interp_spline(cells, arrays[name], k=5, axis=1)
            return splines[name](place % 1 if wraps else place, call.orders[-1])
        if node.is_Add or node.is_Mul:
            parts = np.broadcast_arrays(*(visit(x, at) for x in node.args))
            return np.sum(parts, axis=0) if node.is_Add else np.prod(parts, axis=0)
        slots = sp.symbols(f"z:{len(node.args)}", real=True)
        if (key := (node.func, len(slots))) not in functions:
            functions[key] = sp.lambdify(slots, node.func(*slots))
        return functions[key](*(visit(x, at) for x in node.args))

    splines, functions = {}, {}
    if kind == "field" and place is None and not isinstance(expr, sp.Integral):
        expr = sp.Integral(expr, sp.Symbol("x", real=True))
    at = numbers(problem) | {"t": run.t, "N": state.shape[2], "x": place}
    return np.broadcast_to(visit(expr, at), run.t.shape)


def solved(problem, **overrides):
    run = bn.solve(bn.load_problem(problem, overrides={"control.steps": 200} | overrides))
    assert run.converged
    return run


SOURCE = {"controls": ["reaction"], "cells": (48,), "horizon": 0.5}
TRIO = {"initial": [[0, 0], [1, 0], [0, 1]], "target": [[0.3, 0], [1, 0.6], [-0.2, 1]]}
SENSITIVE = {
    "bounded input": point(
        ["r/2", 0],
        [1, "s/4"],
        drift=["y", "-r*sin(x) + push"],
        inputs={"push": {"weight": "s", "bounds": ["-3", "2*s"]}},
        running_cost="r*y**2/4",
        terminal_weight=30.0,
    ),
    "Robin and heated walls": field(
        "x*(2 - x)",
        None,
        "no-flux",
        reaction=["r*laplacian(c)/5 - c**3/4"],
        walls={"c": {"x_low": {"value": "s*t**2"}, "x_high": {"gradient": "s*(1 - c)"}}},
        running_cost="(c - 1/2)**2",
        terminal_cost=0,
        **SOURCE | {"cells": (96,)},
    ),
    "exact target": point(["s/3"], ["r"], potential="r*x**4/4 - s*x**2/2"),
    "terminal cost": point([0], None, drift=["s - x"], terminal_cost="r*(x - s*t)**2"),
    "held beside a terminal cost": point(
        [0, 1],
        ["r", "free"],
        drift=["y - s*x", "-x"],
        terminal_cost="s*(x + y)**2",
        terminal_weight=np.inf,
    ),
    "a held field beside a terminal cost": field(
        ["0", "0"],
        ["r*cos(pi*x)", "free"],
        "no-flux",
        reaction=["laplacian(a)/10 + b", "laplacian(b)/10"],
        terminal_cost="s*(a - b)**2 + grad(a)**2/10",
        terminal_weight=np.inf,
        **SOURCE,
    ),
    "pairs": bodies(**TRIO, pair_energy="r*exp(-r_ij**2/s)", energy="s*x**2/2"),
    "drift at closed walls": field(
        "exp(-r*x**2/2)",
        "1",
        "no-flux",
        reaction=["s*div(grad(c) + r*c*grad(x**2/2))/5"],
        terminal_weight=2.0,
        **SOURCE,
    ),
    "mobility": field(
        "1 + s*cos(2*pi*x)/4",
        "1 - r*sin(2*pi*x)/4",
        cells=(48,),
        controls=["flux"],
        mobility="c**r",
        transport_energy="s*c**2/40 + r*grad(c)**2/4000",
    ),
    "kernel": field(
        "cos(2*pi*x)", "0", reaction=["s*convolve(exp(-50*r*x**2), c) - c**3"], **SOURCE
    ),
    "uniform input": field(
        "0",
        "sin(pi*x)",
        reaction=["laplacian(c)/10 + heat*(r + cos(2*pi*x))"],
        inputs={"heat": {"uniform": True, "weight": "s", "bounds": [0, "r/2"]}},
        terminal_weight=5.0,
        cells=(48,),
    ),
}


@pytest.mark.parametrize("name", first_in_every_run(SENSITIVE))
@few
@given(positive, positive)
def test_the_derived_sensitivity_is_the_slope_of_the_solvers_cost(name, r, s):
    problem = SENSITIVE[name] | {"parameters": {"r": r, "s": s}}
    equations, run = derive(problem).equations, solved(problem)
    for key, value in problem["parameters"].items():
        found = 0
        for part, weight in (
            ("sensitivity", lambda y: integrate.simpson(y, x=run.t)),
            ("initial_sensitivity", lambda y: y[0]),
            ("final_sensitivity", lambda y: y[-1]),
        ):
            if part in equations and key in equations[part].unknowns:
                expr = equations[part].sympy[equations[part].unknowns.index(key)]
                found += weight(on_path(expr, problem, run))
        # The difference is of fourth order, since the cost may be far below its third derivative.
        shifted = (
            solved(problem, **{f"parameters.{key}": value + k * 1e-3}) for k in (-2, -1, 1, 2)
        )
        slope = np.dot([1, -8, 8, -1], [each.cost for each in shifted]) / 12e-3
        # A grid's second differences leave (k Δx)²/12 < 2e-3, and a kink in the input leaves Δt.
        assert found == pytest.approx(slope, abs=5e-3 * run.cost)
        assert abs(found) > 1e-2 * run.cost or name != "bounded input"


def string_optimum(damping, nodes=32, steps=64):
    """The damped string's cost and path, by lumped linear elements and the matrix exponential.

    The costate of q is minus the rate of that of w, which leaves out its mass on the wall.
    """
    x, mass = np.arange(nodes + 1) / nodes, np.r_[np.ones(nodes - 1), 0.5] / nodes
    slope = (np.eye(nodes) - np.eye(nodes, k=-1)) * nodes
    zero, drag = np.zeros((nodes, nodes)), np.diag(damping * (x[1:] == 1) / mass)
    a = np.block([[zero, np.eye(nodes)], [-slope.T @ slope / nodes / mass[:, None], -drag]])
    gain, weight = (
        linalg.block_diag(zero, np.diag(1 / mass)),
        linalg.block_diag(np.diag(mass), zero),
    )
    # The wall's node relaxes so fast that P is swept back in short steps, and not shot for.
    back = linalg.expm(-np.block([[a, -gain], [-weight, -a.T]]) / steps)
    sweeps = [(np.zeros_like(a), None)]
    for _ in range(steps):
        state, costate = np.split(back @ np.r_[np.eye(2 * nodes), sweeps[-1][0]], 2)
        onward = np.linalg.inv(state)
        sweeps.append((costate @ onward, onward))
    path, now = [], np.r_[np.sin(np.pi * x[1:] / 2), 0 * mass]
    for matrix, onward in sweeps[::-1]:
        path.append(np.r_[now, (matrix @ now)[nodes:] / mass].reshape(3, nodes))
        now = now if onward is None else onward @ now
    cost = path[0][0] @ sweeps[-1][0][:nodes, :nodes] @ path[0][0] / 2
    centres = (np.arange(8) + 0.5) / 8
    smooth = np.polynomial.Polynomial.fit
    q, w, pull = np.moveaxis([[smooth(x[1:], y, 5)(centres) for y in z] for z in path], 1, 0)
    push = -np.gradient(pull, 1 / steps, axis=0, edge_order=2)
    run = {"state": np.stack([q, w], 1), "costate": np.stack([push, pull], 1)}
    return SimpleNamespace(t=np.linspace(0, 1, steps + 1), cost=cost, **run)


def test_the_sensitivities_of_a_damped_string_count_its_costate_on_the_wall():
    problem = tomllib.loads((CASES / "faults" / "derive" / "damped-string.toml").read_text())
    problem["parameters"]["r"], problem["states"]["initial"][0] = 1.0, "r*sin(pi*x/2)"
    equations, run = derive(problem).equations, string_optimum(0.5)
    slope = on_path(equations["sensitivity"].sympy[0], problem, run)
    assert integrate.simpson(slope, x=run.t) == pytest.approx(0.018, abs=5e-4)
    # The cost is quadratic in r. Without the wall's term the slope is 28% smaller, and the
    # fit of a kinked costate by a quintic leaves under 1%.
    start = on_path(equations["initial_sensitivity"].sympy[0], problem, run)[0]
    assert start == pytest.approx(2 * run.cost, rel=1e-2)


WALLED = {
    "beam": (["b", "-diff(a, x, 4)/20 - b"], {"x_low": {"value": 0}}),
    "string": (["b", "laplacian(a) - b"], {"x_low": {"value": 0}, "x_high": {"gradient": "-a"}}),
    "uneven string": (["b", "(1 + x)*laplacian(a)/2 - b"], {"x_low": {"gradient": "-2*a"}}),
    "wetting": (
        ["laplacian(a + a**3 - laplacian(a)/5)/10 + b", "0"],
        {"x_low": {"gradient": "-a"}, "x_high": {"value": 0}},
    ),
    "curvature": (["diff(a, x, 2)/(1 + diff(a, x)**2) + b", "0"], {"x_low": {"value": 0}}),
}


def adjoint_response(problem, cells):
    """The Λ with (1 − Jᵀ) Λ = exp(x), for the Jacobian J of the grid's rate at rest."""
    system = task_of(bn.load_problem(problem, overrides={"domain.shape": [cells]})).system
    rest = np.zeros(2 * cells)
    jacobian = jax.jit(jax.jacfwd(lambda state: system.drift(0.0, state)))(rest)
    source = np.tile(np.exp((np.arange(cells) + 0.5) / cells), 2)
    costate = np.linalg.solve(np.eye(2 * cells) - jacobian.T, source)
    return SimpleNamespace(t=np.zeros(1), state=rest, costate=costate)


@pytest.mark.parametrize("name", first_in_every_run(WALLED))
def test_the_grids_adjoint_tends_to_the_derived_wall_conditions(name):
    reaction, walls = WALLED[name]
    problem = field(
        ["0", "0"], ["0", "0"], "no-flux", reaction=reaction, walls={"a": walls}, **SOURCE
    )
    boundary = derive(problem).equations["boundary"]
    assert len(boundary.sympy) == 2 + 2 * (name in ("beam", "wetting"))
    responses = [adjoint_response(problem, cells) for cells in (24, 48)]
    for wall, condition in zip(boundary.unknowns, boundary.sympy, strict=True):
        coarse, fine = (
            on_path(condition, problem, x, place=int(wall == "x_high")) for x in responses
        )
        # At second order it falls by four. A wrong condition does not fall at all.
        assert abs(fine) < abs(coarse) / 2


CONSERVING = {
    "ring": (point([1, 0], [0, 1.2], potential="r*(x**2 + y**2 - 1)**2"), 2),
    "epidemic": (
        point(
            [0.9, 0.1, 0],
            [0.5, "free", "free"],
            drift=["-r*x*y - v*x", "r*x*y - y", "y + v*x"],
            inputs={"v": {}},
        ),
        3,
    ),
    "pairs": (bodies(**TRIO, pair_energy="-r*log(r_ij)/8"), 4),
    "trapped pairs": (bodies(**TRIO, pair_energy="r*r_ij**2/8", energy="x**2"), 2),
    "transport": (
        field(
            "1 + cos(2*pi*x)/4",
            "1 + sin(2*pi*x)/4",
            cells=(48,),
            controls=["flux"],
            mobility="c",
            transport_energy="r*c**2/50",
        ),
        3,
    ),
    "interface": (
        field("cos(2*pi*x)/4", "1", reaction=["laplacian(c)/50 + r*grad(c)**2/20"], **SOURCE),
        3,
    ),
    "exchange": (
        field(
            ["1 + cos(pi*x)/4", "1"],
            ["1", "1"],
            "no-flux",
            (48,),
            controls=["flux"],
            reaction=["laplacian(a)/5 + r*b - a**2", "laplacian(b)/5 + a**2 - r*b"],
            terminal_weight=5.0,
        ),
        2,
    ),
    "mean removed": (
        field(
            "1 + cos(pi*x)/2",
            "1",
            "no-flux",
            (48,),
            controls=["flux"],
            reaction=["laplacian(c)/5 + r*(c**2 - integral(c**2))"],
            terminal_weight=5.0,
        ),
        2,
    ),
}


@pytest.mark.parametrize("name", first_in_every_run(CONSERVING))
@few
@given(positive)
def test_each_conserved_quantity_is_constant_on_the_solvers_path(name, r):
    problem, count = CONSERVING[name]
    problem = problem | {"parameters": {"r": r}}
    conserved, run = derive(problem).equations["conserved"].sympy, solved(problem)
    assert len(conserved) == count
    scale = np.abs(run.costate).max() * max(1, np.abs(run.state).max(), np.abs(run.costate).max())
    for quantity in conserved:
        assert np.ptp(on_path(quantity, problem, run)) < 3e-3 * scale


@pytest.mark.parametrize(
    ("problem", "count"),
    [
        (point([0, 0], [1, 1], potential="x**2*y + t*x"), 0),
        (point([0, 0], [1, 1], potential="x**4 + y**4"), 1),
        (bodies(**TRIO, pair_energy="r_ij**2", running_cost="x**2 + 2*y**2"), 1),
        (field("1", "1", controls=["flux"], reaction=["x*c"]), 1),
        (field("1", "1", controls=["flux"], reaction=["c*diff(c, x)"]), 3),
        (field("1", "1", "no-flux", controls=["flux"], reaction=["c*diff(c, x)"]), 1),
        (
            field(
                "1", "1", "no-flux", controls=["reaction"], reaction=["laplacian(c) + diff(c, x)"]
            ),
            1,
        ),
        (
            field(
                "1",
                "1",
                "no-flux",
                controls=["flux"],
                reaction=["laplacian(c)"],
                walls={"c": {"x_low": {"value": "t"}}},
            ),
            0,
        ),
    ],
)
def test_a_broken_symmetry_gives_no_invariant(problem, count):
    found = derive(problem).equations.get("conserved")
    assert len(found.sympy if found else []) == count


@few
@given(positive, positive)
def test_riccatis_equation_gives_the_slope_of_the_solvers_costate(r, s):
    problem = point(
        [0.2, 0.5],
        [1, 0],
        drift=["y", "push - r*sin(x)"],
        inputs={"push": {}},
        running_cost="s*x**2",
        terminal_weight=3.0,
        parameters={"r": r, "s": s},
    )
    equation, run = derive(problem).equations["riccati"], solved(problem)
    path = interpolate.CubicSpline(run.t, np.c_[run.state, run.costate])
    names = [*equation.unknowns, "x", "y", "p_x", "p_y", "r", "s"]
    rates = sp.lambdify([sp.Symbol(x, real=True) for x in names], equation.sympy)
    upper = integrate.solve_ivp(
        lambda t, z: rates(*z, *path(t), r, s), (1, 0), [3, 0, 3], rtol=1e-8
    ).y[:, -1]
    more, less = (solved(problem, **{"states.initial": [0.2 + h, 0.5]}) for h in (1e-3, -1e-3))
    assert (more.costate[0] - less.costate[0]) / 2e-3 == pytest.approx(upper[:2], rel=1e-3)


def test_riccatis_equation_diverges_at_the_conjugate_point():
    """With L = −x²/2 the neighbouring extremals are sines, which meet again after a time π."""
    equation = derive(point([0], [0], drift=["0"], running_cost="-x**2/2")).equations["riccati"]
    for left in (0.5, 3.0):
        values = {"P_x_x": 1 / np.tan(left), "gamma_u": 1}
        assert evaluated(equation.sympy, values) == pytest.approx(1 / np.sin(left) ** 2)


NEIGHBOURS = {
    "point": (point([1, 0], [0, 1.2], potential="r*(x**2 + y**2 - 1)**2"), [0, 1.2], [1, 0]),
    "pairs": (
        bodies(**TRIO, pair_energy="-r*log(r_ij)/8"),
        TRIO["target"],
        [[1, 0], [0, 0], [0, 1]],
    ),
    # From r = 1.2 the optimum grows harmonics, and n cells leave an error of up to 16/n².
    "field": (
        field(
            "cos(2*pi*x)/4",
            "1",
            reaction=["laplacian(c)/50 + r*grad(c)**2/20 - c**3"],
            **SOURCE | {"cells": (192,)},
        ),
        1,
        1,
    ),
}


@pytest.mark.parametrize("name", first_in_every_run(NEIGHBOURS))
@few
@given(positive)
def test_the_difference_of_two_optima_obeys_jacobis_equations(name, r):
    problem, target, shift = NEIGHBOURS[name]
    problem = problem | {"parameters": {"r": r}}
    equation, run = derive(problem).equations["jacobi"], solved(problem)
    ends = [np.add(target, h * np.array(shift)).tolist() for h in (1e-3, -1e-3)]
    more, less = (
        solved(problem, **{"states.target": str(x) if name == "field" else x}) for x in ends
    )
    changes = [(getattr(more, x) - getattr(less, x)) / 2e-3 for x in ("state", "costate")]
    axis = {
        "point": lambda a: a.T[..., None],
        "pairs": lambda a: np.moveaxis(a, 2, 0),
        "field": lambda a: a[None],
    }
    arrays = dict(
        zip(equation.unknowns, np.concatenate(list(map(axis[name], changes))), strict=True)
    )
    for unknown, rate in zip(equation.unknowns, equation.sympy, strict=True):
        rate = rate.subs({x: 1 for x in rate.free_symbols if x.name == "i"})
        moved = integrate.simpson(on_path(rate, problem, run, arrays), x=run.t)
        seen = arrays[unknown].mean(axis=1) if name == "field" else arrays[unknown][:, 0]
        assert moved == pytest.approx(seen[-1] - seen[0], abs=3e-3 * np.abs(seen).max())
