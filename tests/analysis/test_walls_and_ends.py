"""Series, waves and Riccati's equation beside a wall or an exact target, and how they are set."""

import re

import numpy as np
import pytest
import sympy as sp
from scipy import integrate, linalg, special

from bridge_theory import derive
from tests.analysis.stating import evaluated, field, met, point, prose
from tests.support import CASES, fitted_order

FAULTS = CASES / "faults" / "derive"
deep = pytest.mark.deep
X = sp.Symbol("x", real=True)
NODES, WEIGHTS = np.polynomial.legendre.leggauss(32)
TRAP = {"velocity": ["-x"], "mobility": "c", "reaction": ["laplacian(c)"], "bounds": (-1, 1)}
BELL = sp.exp(-(X**2) / 2)


def series(derivation, name, start, target, horizon):
    """`short_horizon` for two formulas on −1 < x < 1, with unit weights."""
    symbols, cost = derivation.symbols, derivation.equations["short_horizon"].sympy
    for end, formula in (("initial", start), ("target", target)):
        cost = cost.replace(symbols[f"{name}_{end}"], sp.Lambda(X, formula))

    def quadrature(body, *limits):
        axes, weight = {}, 1
        for x, *ends in limits:
            low, high = map(float, ends or (-1, 1))
            axes[x], weight = low + (high - low) * (NODES + 1) / 2, weight * (high - low) / 2
        values = sp.lambdify(list(axes), body.doit())(*np.meshgrid(*axes.values()))
        return weight * np.sum(values * np.prod(np.meshgrid(*[WEIGHTS] * len(axes)), axis=0))

    cost = cost.subs({symbols["gamma_v"]: 1}).replace(sp.Integral, quadrature).doit()
    return evaluated(cost, {"T": horizon})


def trapped(start, target, horizon, softness, cells):
    """The least cost in the trap by finite volumes, from the Gramian in the eigenvectors."""
    faces, step = np.linspace(-1, 1, cells + 1, retstep=True)
    centres, after, before = faces[1:] - step / 2, np.eye(cells)[1:], np.eye(cells)[:-1]
    flux = -faces[1:-1, None] * (after + before) / 2 - (after - before) / step
    rates, vectors = linalg.eig((after - before).T @ flux / step)
    rates, vectors = rates.real, vectors.real
    inverse, sums = np.linalg.inv(vectors), (rates[:, None] + rates) * horizon
    gramian = vectors @ (inverse @ inverse.T * horizon * special.exprel(sums)) @ vectors.T
    first, last = (sp.lambdify(X, formula)(centres) for formula in (start, target))
    miss = vectors @ (np.exp(rates * horizon) * (inverse @ first)) - last
    return step * miss @ np.linalg.solve(gramian + softness * np.eye(cells), miss) / 2


def test_only_the_control_changes_the_cost_from_an_equilibrium_between_walls():
    derivation = derive(FAULTS / "trap-between-walls.toml")
    slope = np.diff(series(derivation, "rho", BELL, 2 * BELL, np.array([0.0, 1.0])))
    assert slope == pytest.approx(-np.sqrt(np.pi) * special.erf(1) / 2, abs=1e-12)


@pytest.mark.parametrize(
    ("keys", "change", "order"),
    [({"terminal_weight": 1.0}, 1 + X, 2), pytest.param({}, (1 - X**2) ** 2, 1, marks=deep)],
)
def test_a_series_between_walls_misses_the_cost_at_its_stated_order(keys, change, order):
    start = BELL * (2 + X - X**3 / 3)
    ends = (str(start), str(start + change))
    derivation = derive(field(*ends, "no-flux", controls=["reaction"], **TRAP, **keys))
    horizons = np.array([4e-3, 1e-3])
    coarse, fine = (
        np.array([trapped(start, start + change, x, len(keys), n) for x in horizons])
        for n in (60, 120)
    )
    misses = (4 * fine - coarse) / 3 - series(derivation, "c", start, start + change, horizons)
    # A layer at the wall makes the next term only √T smaller, and a missing one would cost 1/2.
    assert fitted_order(1 / horizons, misses) == pytest.approx(order, abs=0.2)


@pytest.mark.parametrize(
    ("ends", "keys"),
    [
        (("1", "2"), {"controls": ["reaction"], "terminal_weight": 1.0}),
        ((str(BELL), str(2 * BELL)), {"controls": ["reaction"]}),
        ((str(BELL), str(2 * BELL)), {"controls": ["flux"], "terminal_weight": 1.0}),
    ],
)
def test_a_boundary_layer_leaves_no_series(ends, keys):
    output = derive(field(*ends, "no-flux", **TRAP, **keys)).to_dict()
    assert "boundary layer" in output["left_out"]["short_horizon"]


def test_steering_a_decaying_density_needs_it_to_be_steady():
    equations = derive(FAULTS / "decaying-density.toml").equations
    values = {"D": 0.1, "k": 1, "rho_bar": 1, "r": 1}
    assert met(equations["growth_rate"], values)
    assert not met(equations["steering_cost"], values)
    assert met(equations["steering_cost"], values | {"r": 0})


@pytest.mark.parametrize(
    ("reaction", "matrix"),
    [
        (None, lambda k: [[-(k**2) - 1j * k, -1], [-1, -(k**2) - 1j * k]]),
        (["b - diff(a, x)", "2*a"], lambda k: [[-1j * k, 1], [2, 0]]),
        (["diff(b, x)", "4*diff(a, x) - b"], lambda k: [[0, 1j * k], [4j * k, -1]]),
    ],
)
def test_the_eigenvalues_of_carried_fields_are_complex(reaction, matrix):
    problem = field(["0", "0"], ["0", "0"], reaction=reaction)
    derivation = derive(problem if reaction else FAULTS / "advected-pair.toml")
    equations = derivation.equations
    for k in (0.1, -1.5):
        rates = evaluated(equations["growth_rate"].sympy, {"k": k + 0j, "v": 1})
        assert np.poly(rates) == pytest.approx(np.poly(np.array(matrix(k))))
        if reaction is None or "4*" in reaction[1]:
            assert evaluated(equations["frequency"].sympy, {"k": k, "v": 1}) == pytest.approx(
                -rates.imag
            )
    assert not re.search(r"\\mathrm\{i\} &?=", derivation.latex())


@deep
def test_a_pair_whose_rates_are_opposite_is_steered_at_the_gramians_cost():
    problem = field(["0", "0"], ["0", "0"], reaction=["r*a + b", "-r*b - a"], controls=["reaction"])
    cost = derive(problem | {"parameters": {"r": 2}}).equations["steering_cost"].sympy
    a = np.array([[2, 1], [-1, -2]])
    gramian = integrate.quad_vec(lambda t: linalg.expm(a * t) @ linalg.expm(a.T * t), 0, 1)[0]
    values = {"r": 2, "T": 1, "gamma_v": 1, "a_hat": 1, "b_hat": 0}
    assert evaluated(cost, values) == pytest.approx(np.linalg.inv(gramian)[0, 0] / 4)


COLD = {"c": {"x_low": {"value": 0}, "x_high": {"value": 0}}}
HEATER = {"inputs": {"h": {"uniform": True}}}


@pytest.mark.parametrize(
    "problem",
    [
        FAULTS / "open-walls.toml",
        field("0", "0", "no-flux", reaction=["laplacian(c) + h"], walls=COLD, **HEATER),
        field("1", "1", "no-flux", reaction=["laplacian(c) - diff(h*c, x)"], **HEATER),
        field("1", "1", "no-flux", controls=["flux"], reaction=["laplacian(c) + c*diff(c, x)"]),
    ],
)
def test_nothing_is_called_out_of_reach_that_a_wall_brings_within_it(problem):
    assert "be steered" not in prose(problem)
    assert "wall" in derive(problem).to_dict()["left_out"]["unsteerable"]


def test_a_control_that_is_given_on_a_wall_changes_the_hamiltonian():
    assert "conserved" not in derive(FAULTS / "velocity-at-a-wall.toml").equations


def test_riccatis_matrix_diverges_along_a_free_speed():
    final = derive(FAULTS / "free-speed.toml").equations["riccati_final"]
    # The cost to go is 3w (miss + v τ)²/2τ³, with τ = T − t.
    found = evaluated(final.sympy, {"w": 2, "T": 2, "t": 1.5})
    assert found == pytest.approx(6 / 0.5 ** np.array([3, 2, 1]))


@pytest.mark.parametrize("target", [[1, "free"], ["free", 1], [1, 0]])
def test_the_poles_of_riccatis_matrix_are_those_of_jacobis_equations(target):
    keys = {"terminal_cost": "x*y + y**2 + 2*x**2", "terminal_weight": np.inf}
    drift = ["(1 + x)*y", "t*h - x**2"]
    final = derive(point([0, 0], target, drift=drift, inputs={"h": {}}, horizon=2.0, **keys))
    end, held = np.array([0.7, 0.4, -0.3, 0.5]), np.array([x != "free" for x in target])

    def rates(t, z):
        x, y, p, q = z[:4]
        flow = [
            [y, 1 + x, 0, 0],
            [-2 * x, 0, 0, -(t**2)],
            [2 * q, -p, -y, 2 * x],
            [-p, 0, -1 - x, 0],
        ]
        path = [(1 + x) * y, -(t**2) * q - x**2, 2 * x * q - y * p, -(1 + x) * p]
        return np.r_[path, (flow @ z[4:].reshape(4, 2)).ravel()]

    columns = np.where(held, np.eye(4)[:, 2:], [[1, 0], [0, 1], [4, 1], [1, 2]])
    z = integrate.solve_ivp(rates, (2, 1.999), np.r_[end, columns.ravel()], rtol=1e-12, atol=1e-22)
    change = z.y[4:, -1].reshape(4, 2)
    values = dict(zip(("x", "y", "p_x", "p_y"), end, strict=True)) | {"T": 2, "t": 1.999}
    # The next term is smaller by T − t times a rate, and no rate exceeds 10.
    assert evaluated(final.equations["riccati_final"].sympy, values) == pytest.approx(
        (change[2:] @ np.linalg.inv(change[:2]))[np.triu_indices(2)], rel=1e-2
    )


def test_a_regulators_cost_is_written_in_coth_and_its_series_in_order():
    problem = point([1], ["b"], drift=["-x"], running_cost="a*x**2", parameters={"a": 1, "b": 2})
    derivation = derive(problem)
    cost = derivation.equations["least_cost"].sympy
    assert cost.has(sp.coth)
    assert not cost.has(sp.exp, sp.cosh)
    assert re.search(r"\{2 T\}.* T \+ \\mathcal\{O\}\(T\^\{2\}\)", prose(problem))


@deep
def test_a_long_result_is_referred_to_in_a_sentence_of_its_own():
    document = prose(CASES / "one-species.toml")
    assert re.search(
        r"\. (\\end\{\w+\} )?What is too long to print here is under [^.]*JSON output\.", document
    )
    assert "[too long" not in document
