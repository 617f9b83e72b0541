"""Walls, data and nonlocal terms on the grid, against manufactured solutions."""

import jax
import numpy as np
import pytest
import sympy as sp
from scipy.integrate import quad

import bridge_numerics as bn
from bridge_numerics.discretise.build import task_of
from bridge_numerics.discretise.grid import spectrum
from bridge_numerics.discretise.grid.boundary import Periodic, Side, Walls
from bridge_numerics.discretise.grid.conservation import conserved_fields
from bridge_numerics.discretise.grid.equation import Control, equation_of
from tests.grid.problems import tables
from tests.support import fitted_order

t, x, y = sp.symbols("t x y")
NOW = 0.3


def walled(model, shape, walls, boundary="no-flux", ends=("1", "1"), **rest):
    stated = tables(model, shape, boundary, ends, horizon=1.0, steps=4)
    return bn.load_problem(stated | {"walls": walls} | rest)


def error_of(problem, inputs=None):
    """The greatest error after one long implicit step, which should return the initial state.

    The rate's source is manufactured so that this state is steady at the time NOW. One Newton step
    on rate(φ) − (φ − φ₀) = 0 then gives the discrete solution, to the square of its error.
    """
    equation, state = equation_of(problem), problem.start.values
    control = inputs and Control((), None, inputs)

    def rate(flat):
        value = equation.rate(NOW, flat.reshape(state.shape), control).ravel()
        return value, value

    jacobian, residual = jax.jit(jax.jacfwd(rate, has_aux=True))(state.ravel())
    return np.abs(np.linalg.solve(np.eye(state.size) - np.asarray(jacobian), residual)).max()


def slope(expr, axis, side):
    """The outward derivative of `expr` on one side of the unit box."""
    return (2 * side - 1) * expr.diff(axis).subs(axis, side)


def test_every_kind_of_wall_is_of_second_order(tmp_path):
    """Two nonlinear, coupled fields, with a drift and data, between eight different walls."""
    a, b = 2 + sp.sin(2 * x + y + 0.5), 1 + sp.exp(x - y**2) / 2
    k, phase = 1 + x * y + sp.sin(3 * x) / 2, sp.cos(t - NOW)

    def divergence(*flux):
        return flux[0].diff(x) + flux[1].diff(y)

    made = [
        divergence(k * a * a.diff(x) - (1 + x) * a, k * a * a.diff(y) - b * a),
        divergence((b**2).diff(x), (b**2).diff(y)) + a.diff(x) * b.diff(x) + a.diff(y) * b.diff(y),
    ]
    model = {
        "fields": ["a", "b"],
        "mobility": ["a", "1"],
        "velocity": [["1 + x", "b"], ["0", "0"]],
        "reaction": [
            f"div(k*a*grad(a)) - ({made[0]})",
            f"laplacian(b**2) + dot(grad(a), grad(b)) - ({made[1]})",
        ],
    }
    walls = {
        "a": {
            "x_low": {"value": str(a.subs(x, 0) * phase)},
            "x_high": {"gradient": f"{slope(a, x, 1)} - 3*(a*b*k - ({(a * b * k).subs(x, 1)}))"},
            "y_low": {"gradient": f"feed*({slope(a, y, 0)})/2"},
            "y_high": {"value": f"{a} + level - 0.7"},
        },
        "b": {
            "x_low": {"value": str(b)},
            "x_high": {"value": str(b)},
            "y_low": {"gradient": f"{slope(b, y, 0)} - 50*(b - ({b}))"},
            "y_high": {"gradient": f"{slope(b, y, 1)} + (t - {NOW})*a"},
        },
    }
    sizes, errors = (8, 16), []
    for cells in sizes:
        centres = (np.arange(cells) + 0.5) / cells
        values = sp.lambdify((x, y), k)(centres[:, None], centres)
        np.save(tmp_path / "k.npy", [values - 0.6, values + 0.4, 0 * values])
        given = {
            "parameters": {"k": {"file": tmp_path / "k.npy"}},
            "inputs": {"feed": {"uniform": True}, "level": {"uniform": True}},
        }
        problem = walled(model, [cells] * 2, walls, ends=([str(a), str(b)],) * 2, **given)
        errors.append(error_of(problem, (2.0, 0.7)))
    assert fitted_order(sizes, errors) > 1.9  # A term in Δx³ still adds to it at these sizes.


def test_fourth_order_physics_meets_its_wall_and_keeps_its_mass():
    """μ has no slope at either wall. φ has a value at one, and a gradient at the other."""
    phi = sp.cos(sp.pi * x) + x**2 + x / 2
    rate = (phi - phi.diff(x, 2) / 10 - x**2 - x / 2).diff(x, 2)
    model = {
        "controls": ["flux"],
        "transport_energy": "phi**2/2 + grad(phi)**2/20 - (x**2 + x/2)*phi",
        "reaction": [str(-rate)],
    }
    walls = {"phi": {"x_low": {"value": 1}, "x_high": {"gradient": 2.5}}}
    errors = [error_of(walled(model, [n], walls, ends=(str(phi),) * 2)) for n in (16, 32)]
    assert fitted_order((16, 32), errors) == pytest.approx(2, abs=0.2)
    free = walled(model | {"reaction": ["0"]}, [8], walls)
    assert conserved_fields(free, equation_of(free).terms).all()


def test_a_wave_feels_the_walls_of_its_displacement():
    model = {"fields": ["u", "v"], "reaction": ["v", "laplacian(u)"]}
    walls = {"u": {"x_low": {"value": 0}, "x_high": {"value": 0}}}
    problem = walled(model, [16], walls, ends=(["sin(pi*x)", "0"],) * 2)
    rate = equation_of(problem).rate(0.0, problem.initial)
    np.testing.assert_allclose(rate[1], -((32 * np.sin(np.pi / 32)) ** 2) * problem.initial[0])


@pytest.mark.deep
def test_a_flux_crosses_a_wall_where_its_potential_vanishes():
    problem = walled({"reaction": ["laplacian(phi**2)"]}, [8], {"phi": {"x_high": {"value": 0}}})
    state = np.sqrt(1 - problem.domain.mesh())
    assert equation_of(problem).rate(0.0, state)[0, 1:] == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("boundary", ["no-flux", "periodic"])
def test_nonlocal_terms_agree_with_quadrature(boundary):
    """The kernel is lopsided, so that a displacement of the wrong sign shows."""
    kernel, phi = sp.exp(-60 * (x - 0.05) ** 2), 2 + sp.sin(2 * sp.pi * x)
    weight, slant, value = (sp.lambdify(x, e) for e in (kernel, kernel.diff(x), phi))

    def convolution(function, at):
        ends = (at - 0.5, at + 0.5) if boundary == "periodic" else (0, 1)
        return quad(lambda other: function(at - other) * value(other), *ends)[0]

    errors = []
    for cells in (32, 64):
        term = f"convolve({kernel}, phi)"
        model = {"reaction": [f"{term} + phi*diff({term}, x) - integral(phi**2)"]}
        problem = walled(model, [cells], {}, boundary, (str(phi),) * 2)
        exact = [
            convolution(weight, at) + value(at) * convolution(slant, at) - 4.5
            for at in problem.domain.axes()[0]
        ]
        rate = jax.jit(equation_of(problem).rate.__func__)(
            equation_of(problem), 0.0, problem.start.values
        )
        errors.append(np.abs(rate[0] - np.array(exact)).max())
    assert fitted_order((32, 64), errors) == pytest.approx(2, abs=0.1)


@pytest.mark.deep
def test_a_convolution_in_a_channel_is_the_direct_sum():
    model = {"reaction": ["convolve(exp(x - 2*y**2 + y), phi)"]}
    problem = walled(model, [5, 6], {}, ["periodic", "no-flux"], ({"random": "normal"}, "0"))
    places = problem.domain.mesh().reshape(2, -1)
    along, across = places[:, :, None] - places[:, None]
    weights = np.exp((along + 0.5) % 1 - 0.5 - 2 * across**2 + across) / 30
    rate = equation_of(problem).rate(0.0, problem.start.values)
    np.testing.assert_allclose(rate.ravel(), weights @ problem.initial.ravel(), atol=1e-13)


@pytest.mark.parametrize(
    ("kernel", "mass"),
    [("where(Abs(x) < 0.21, 1, 0)", 0.42), ("log(Abs(x))", -1 - np.log(2))],
)
def test_a_rough_kernel_is_averaged_over_cells(kernel, mass):
    problem = walled({"reaction": [f"convolve({kernel}, phi)"]}, [16], {}, "periodic")
    # The mean takes 1,024 points in all, and errs by at most one of them at each rough place.
    assert equation_of(problem).rate(0.0, np.ones((1, 16))) == pytest.approx(mass, abs=2 / 1024)


@pytest.mark.parametrize(
    ("reaction", "walls", "kept"),
    [
        ("laplacian(phi)", {"x_low": {"gradient": 1}}, False),
        ("laplacian(phi) + phi*(1 - phi**2) - integral(phi - phi**3)", {}, True),
        ("phi**2 - phi*integral(phi**2)/integral(phi)", {}, True),
        ("phi**2 - integral(phi**2)/2", {}, False),
    ],
)
def test_what_keeps_its_mass_is_recognised(reaction, walls, kept):
    problem = walled({"controls": ["flux"], "reaction": [reaction]}, [8], {"phi": walls})
    assert conserved_fields(problem, equation_of(problem).terms).tolist() == [kept]


def test_the_spectrum_diagonalises_the_response_between_any_walls():
    model = {"fields": ["a", "b"], "controls": ["flux"]}
    walls = {
        "a": {"x_low": {"value": 0}, "x_high": {"value": 1}},
        "b": {"x_high": {"value": 0}, "x_low": {"gradient": 1}},
    }
    task = task_of(walled(model, [4, 3], walls, ["no-flux", "periodic"], (["1", "1"],) * 2))
    basis, actuation = task.system.basis, task.system.actuation(0.0, task.initial[0])
    images = jax.jit(jax.vmap(lambda e: basis.forward(actuation.response(basis.backward(e)))))
    along = np.pi * np.array([[1, 2, 3, 4], [0.5, 1.5, 2.5, 3.5]])[..., None]
    squares = (8 * np.sin(along / 8)) ** 2 + (6 * np.sin(np.pi * np.arange(3) / 3)) ** 2
    np.testing.assert_allclose(images(np.eye(24)), 12 * np.diag(squares.ravel()), atol=1e-10)


@pytest.mark.parametrize("boundary", [Periodic(), Walls(), Walls(Side(True, True))])
def test_fast_transforms_equal_the_matrices(boundary, monkeypatch):
    def transforms():
        channels = (spectrum.Channel(((0,),), 0), spectrum.Channel(((0,),)))
        basis = spectrum.Spectrum(shape=(1, 6), boundaries=((boundary,),), channels=channels)
        values = np.random.default_rng(0).standard_normal(13)
        return np.append(basis.forward_control(values), basis.backward_control(values[:12]))

    expected = transforms()
    monkeypatch.setattr(spectrum, "_LONGEST_PRODUCT", 0)
    np.testing.assert_allclose(transforms(), expected, atol=1e-13)


@pytest.mark.deep
def test_a_flux_control_feeds_a_mode_through_walls_of_given_value():
    model = {"controls": ["flux"], "reaction": ["0.1*laplacian(phi)"]}
    walls = {"phi": {"x_low": {"value": 0}, "x_high": {"value": 0}}}
    exact, errors = 0.05 / (1 - np.exp(-0.2 * np.pi**2)), []
    for cells in (8, 16):
        problem = walled(model, [cells], walls, ends=("0", "sin(pi*x)"))
        errors.append(bn.solve(problem.replace({"control.steps": 256})).cost - exact)
    assert fitted_order((8, 16), errors) == pytest.approx(2, abs=0.1)
