"""The grid of a cylinder or a ball: its measure, its order up to the axis, and its modes."""

import jax
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.special import jn_zeros

import bridge_numerics as bn
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.grid.auxiliary.values import auxiliary_values
from bridge_numerics.discretise.grid.boundary import Side, Walls
from bridge_numerics.discretise.grid.flow import grid_flow
from bridge_numerics.discretise.grid.radial_modes import Radius, radial_modes
from bridge_numerics.discretise.grid.system import Grid
from tests.grid.round import ANGLES, divergence, laplacian, on_cells, posed, r, z
from tests.support import fitted_order

pytestmark = pytest.mark.filterwarnings("ignore::bridge_numerics.UnusedKeyWarning")

CELLS = (16, 32, 64)
# Its slope and that of its Laplacian vanish at r = 1, as a wall with no flux asks.
BUMP = (1 - r**2) ** 4
SPEED = r * (1 - r**2)


def departure(problem):
    """How far any cell moves from the initial state, which is steady in the continuum."""
    flow, start = grid_flow(problem, 0.0, ()), problem.initial.ravel()
    settings = {"jac": flow.jacobian(start).matrix, "rtol": 1e-8, "atol": 1e-8}
    path = solve_ivp(lambda _, x: flow.rate(x), (0, 0.2), start, "BDF", **settings).y
    return np.abs(path[:, -1] - start).max()


def physics(name, geometry, c):
    """The keys of a model, and its rate at the state `c`, by hand."""
    inner, conductance = laplacian(geometry, c), 1 + c**2
    return {
        "diffusion": (
            {"reaction": ["div((1 + c**2)*grad(c))"]},
            divergence(geometry, conductance * c.diff(r), conductance * c.diff(z)),
        ),
        "film": (
            {"reaction": ["-div((1 + c)*grad(laplacian(c)))/50"]},
            -divergence(geometry, (1 + c) * inner.diff(r)) / 50,
        ),
        "transport": (
            {"reaction": ["0"], "mobility": "c", "velocity": [[str(SPEED)]]},
            -divergence(geometry, c * SPEED),
        ),
        "quotient": (
            {"reaction": [f"diff(c, r, 2) + 3*diff(c, r)/r - {SPEED}*diff(c, r)"]},
            c.diff(r, 2) + 3 * sp.cancel(c.diff(r) / r) - SPEED * c.diff(r),
        ),
    }[name]


@pytest.mark.deep
@pytest.mark.parametrize(
    ("name", "geometry", "axes"),
    [
        ("diffusion", "cylindrical", 2),
        ("diffusion", "spherical", 1),
        ("film", "cylindrical", 1),
        ("film", "spherical", 1),
        ("transport", "cylindrical", 1),
        ("transport", "spherical", 1),
        ("quotient", "spherical", 1),
    ],
)
def test_a_manufactured_state_is_kept_at_second_order_in_every_cell(name, geometry, axes):
    c = BUMP * sp.cos(sp.pi * z) ** (axes - 1)
    model, rate = physics(name, geometry, c)
    model["reaction"] = [f"{model['reaction'][0]} - ({sp.expand(rate)})"]

    grids = ([cells // axes] * axes for cells in CELLS)
    errors = [departure(posed(geometry, shape, model, (str(c), "0"))) for shape in grids]
    # The next term of the error is smaller by about (kΔr)²/12, a tenth on the coarsest grid.
    assert fitted_order(CELLS, errors) == pytest.approx(2, abs=0.1)


@pytest.mark.deep
@pytest.mark.parametrize("viscous", ["laplacian(v)", "grad(div(v))"])
def test_a_radial_vector_is_kept_at_second_order_in_every_cell(viscous):
    v = r * BUMP
    force = sp.expand(divergence("spherical", v).diff(r))
    model = {"fields": {"v": "vector"}, "reaction": [f"{viscous} - vector({force})"]}
    errors = [departure(posed("spherical", [n], model, ([[str(v)]], [["0"]]))) for n in CELLS]
    assert fitted_order(CELLS, errors) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "geometry", ["spherical", pytest.param("cylindrical", marks=pytest.mark.deep)]
)
def test_the_laplacian_of_a_radial_vector_is_exact_for_a_cubic_and_symmetric(geometry):
    model, v = {"fields": {"v": "vector"}, "reaction": ["laplacian(v)"]}, r + r**3
    problem = posed(geometry, [8], model, ([[str(v)]], [["0"]]))
    flow, exact = grid_flow(problem, 0.0, ()), on_cells(divergence(geometry, v).diff(r), problem)
    assert flow.rate(problem.initial.ravel())[:-1] == pytest.approx(exact[:-1], rel=1e-12)
    matrix = problem.domain.volumes[:, None] * flow.jacobian(problem.initial).matrix.toarray()
    assert matrix == pytest.approx(matrix.T, rel=1e-12)


def test_the_checks_cancel_the_poles_in_the_laplacian_of_a_vector():
    model = {"fields": {"v": "vector"}, "reaction": ["laplacian(v)"]}
    problem = posed("spherical", [16], model, ([["r"]], [["0"]]))
    assert DerivedEquations(problem).drift(0.0, problem.initial)[:-1] == pytest.approx(0, abs=1e-12)


def test_sound_in_a_ball_keeps_its_energy():
    model = {"fields": {"v": "vector", "c": "scalar"}, "reaction": ["-grad(c)", "-div(v)"]}
    problem = posed("spherical", [16], model, [[[str(r * BUMP)], str(BUMP)]] * 2)
    state = problem.initial * (np.arange(16) < 14)  # It has not reached the wall.
    powers = problem.domain.integral(state * grid_flow(problem, 0.0, ()).rate(state).reshape(2, -1))
    assert abs(powers.sum()) < 1e-13 * abs(powers[0])


@pytest.mark.parametrize(
    "geometry", ["spherical", pytest.param("cylindrical", marks=pytest.mark.deep)]
)
def test_the_adjoint_of_advection_is_of_second_order_beside_the_axis(geometry):
    costate = (1 + r**2) * BUMP

    def error(cells):
        problem = posed(geometry, [cells], {"reaction": [f"-{SPEED}*diff(c, r)"]}, (str(BUMP), "0"))
        system, volumes = task_of(problem).system, problem.domain.volumes
        force = jax.jit(Grid.flow)(
            system, 0.0, problem.initial, volumes * on_cells(costate, problem)
        )
        exact = on_cells(divergence(geometry, SPEED * costate), problem)
        return np.abs(force[0] / volumes - exact).max()

    assert fitted_order(CELLS, list(map(error, CELLS))) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    ("geometry", "shape", "radii", "volume"),
    [("cylindrical", [7, 5], (0, 2), 4 * np.pi), ("spherical", [9], (1, 2), 28 * np.pi / 3)],
)
def test_every_flux_keeps_the_mass_of_the_body_to_round_off(geometry, shape, radii, volume):
    model = {
        "controls": ["flux"],
        "mobility": "c",
        "transport_energy": "c**4 + grad(c)**2/100",
        "reaction": ["laplacian(c**2) + integral(c)/V - c"],
    }
    noise = {"random": "uniform", "range": [1, 2], "mean": 3}
    problem = posed(geometry, shape, model, (noise, "3"), radii, parameters={"V": volume})
    task, domain = task_of(problem), problem.domain
    control = np.random.default_rng(0).standard_normal(len(task.system.weights))
    rate = jax.jit(Grid.rate)(task.system, 0.0, task.initial[0], control).reshape(shape)
    assert domain.integral(problem.initial) == pytest.approx(3 * volume, rel=1e-14)
    assert abs(domain.integral(rate)) < 1e-14 * domain.integral(np.abs(rate))
    assert task.region.conserved.all()


def test_quotients_and_roots_of_the_radius_are_finite_on_the_axis():
    model = {"reaction": ["c*diff(diff(c, r)/r, r) + laplacian(r**2.5*c)"]}
    problem = posed("cylindrical", [32], model, ("1 + r**2", "0"))
    flow = grid_flow(problem, 0.0, ())
    exact = on_cells(laplacian("cylindrical", r**2.5 * (1 + r**2)), problem)
    # Δ r^2.5 has a cusp, whose error is under its value in the first cell.
    assert np.abs(flow.rate(problem.initial) - exact)[:-2].max() < exact[0]
    assert np.isfinite(flow.jacobian(problem.initial).matrix.data).all()


def test_end_states_are_compared_by_their_masses_in_the_body():
    model = {"controls": ["flux"]}
    assert task_of(posed("spherical", [16], model, ("3/5", "r**2"))).region.conserved.all()
    with pytest.raises(bn.InputError, match=r"has mass 2\.51\d* here and 1\.396"):
        task_of(posed("spherical", [64], model, ("1/3", "r**2")))


@pytest.mark.parametrize("ends", [(False, False), (False, True), (True, False), (True, True)])
@pytest.mark.parametrize("angles", ANGLES.values())
def test_the_radial_modes_and_their_slopes_are_orthonormal(angles, ends):
    waves = Walls(*(Side(end, end) for end in ends)).waves
    modes, same = radial_modes(Radius(9, angles, 2.5), waves), np.eye(9)
    assert modes.cells.T @ modes.cells == pytest.approx(same, abs=1e-13)
    same[0, 0] = any(ends)
    assert modes.faces.T @ modes.faces == pytest.approx(same, abs=1e-13)
    assert tuple(modes.faces[[0, -1]].any(axis=1)) == ends


def test_the_modes_of_a_disc_diagonalise_its_laplacian_with_bessels_rates():
    walls = {"c": {"r_high": {"value": 0}}}
    problem = posed("cylindrical", [32], {"reaction": ["laplacian(c)"]}, ("0", "0"), walls=walls)

    @jax.jit
    def in_modes(system):
        basis = system.basis
        return jax.vmap(lambda a: basis.forward(system.drift(0.0, basis.backward(a))))(np.eye(32))

    matrix, waves = in_modes(task_of(problem).system), jn_zeros(0, 3)
    assert np.abs(matrix - np.diag(np.diag(matrix))).max() < 1e-13 * np.abs(matrix).max()
    assert (np.abs(np.diag(matrix)[:3] / waves**2 + 1) < (waves / 32) ** 2 / 6).all()


@pytest.mark.parametrize(
    ("geometry", "harmonic"), [("cylindrical", "log(r)"), ("spherical", "1/r")]
)
def test_the_rate_converges_in_the_cells_beside_a_round_wall_of_given_value(geometry, harmonic):
    walls = {"c": {"r_low": {"value": harmonic}, "r_high": {"value": harmonic}}}
    model = {"reaction": ["laplacian(c)"]}
    problem = posed(geometry, [64], model, (harmonic, "0"), (1, 2), walls=walls)
    # The face within errs by Δr² c‴/24, and c‴ is at most 6. A flat half cell would err by c″/4.
    assert np.abs(grid_flow(problem, 0.0, ()).rate(problem.initial)).max() < 2 * (6 / 24) / 64


def test_a_steady_state_keeps_the_mass_of_its_guess():
    problem = posed("spherical", [24], {"reaction": ["laplacian(c)"]}, ({"steady": "r**2"}, "0"))
    # The mean of r² is 3/5 in a ball, where it would be 1/3 on a line.
    assert problem.initial == pytest.approx(3 / 5, abs=1 / 24**2)


@pytest.mark.deep
def test_poissons_equation_in_a_ball_is_solved_at_second_order():
    further = {
        "auxiliary": {"psi": {"equation": "laplacian(psi) + c"}},
        "walls": {"psi": {"r_high": {"gradient": "-psi/r"}}},
    }

    def error(cells):
        problem = posed("spherical", [cells], {"reaction": ["-psi"]}, ("1 - r**2", "0"), **further)
        found = auxiliary_values(problem, np.zeros(1), problem.start.values[None])["psi"][0]
        return np.abs(found - on_cells(1 / 4 - r**2 / 6 + r**4 / 20, problem)).max()

    assert fitted_order(CELLS, list(map(error, CELLS))) == pytest.approx(2, abs=0.1)


@pytest.mark.deep
@pytest.mark.parametrize(
    ("geometry", "grid", "shape", "radii"),
    [
        ("cylindrical", "PolarSymGrid", [24], (0.5, 1.5)),
        ("spherical", "SphericalSymGrid", [24], (0, 1)),
        ("cylindrical", "CylindricalSymGrid", [12, 10], (0, 1)),
    ],
)
def test_a_forward_run_agrees_with_py_pde(geometry, grid, shape, radii):
    import pde

    model = {"reaction": ["0.05*laplacian(c) + 3*c*(1 - c**2)"]}
    ends = ({"random": "normal", "range": [0, 0.5]}, "0")
    walls = {"c": {"r_high": {"gradient": 0.3}}}
    problem = posed(geometry, shape, model, ends, radii, {"horizon": 0.5}, walls=walls)
    ours = bn.simulate(problem, rtol=1e-9, space_error=False).state[-1]

    class AllenCahn(pde.PDEBase):
        def evolution_rate(self, c, t=0):
            sides = {"*": {"derivative": 0}, "r+": {"derivative": 0.3}}
            return 0.05 * c.laplace(sides) + 3 * c * (1 - c**2)

    sizes = (radii, shape[0]) if len(shape) == 1 else (radii[1], (0, 1), shape)
    start = pde.ScalarField(getattr(pde, grid)(*sizes), problem.initial)
    solver = {"solver": "scipy", "backend": "numpy", "rtol": 1e-10, "atol": 1e-10}
    theirs = AllenCahn().solve(start, 0.5, tracker=None, **solver).data
    assert start.grid.cell_volumes == pytest.approx(problem.domain.volumes, rel=1e-13)
    # The stencils are the same, and some hundred steps err by 1e-9 each.
    assert np.abs(ours - theirs).max() < 1e-6 < 0.3 < np.abs(theirs - problem.initial).max()
