"""Estimates of a field's nearest minimum, against closed forms and SciPy's collocation."""

from itertools import islice

import numpy as np
import pytest
from scipy.integrate import solve_bvp
from scipy.interpolate import CubicSpline
from scipy.special import erf

import bridge_numerics as bn
from bridge_numerics.io import Reading, read_trajectory
from bridge_numerics.monitor import Monitor
from bridge_numerics.runtime import with_runtime
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.grids import estimates
from bridge_numerics.verification.reference.residuals.grids.krylov import Gmres
from bridge_numerics.verification.subject.subject import subject_of

RTOL = 1e-2
T = np.linspace(0, 1, 21)
BETWEEN = np.linspace(0, 1, 203)


@with_runtime
def estimated(problem, t, state, count=1, time_limit=np.inf):
    subject = subject_of(read_trajectory(problem, (t, state), Reading({}, (), None), "path"))
    return list(islice(estimates(subject, RTOL, Monitor(time_limit=time_limit)), count))


def posed(model, shape, states, control, boundary="no-flux", **tables):
    domain = {
        "coordinates": ["x", "y"][: len(shape)],
        "bounds": [[0, 1]] * len(shape),
        "shape": shape,
    }
    if "walls" not in tables:
        domain["boundary"] = boundary
    return bn.load_problem(
        {
            "model": {"kind": "field", "fields": ["c"]} | model,
            "domain": domain,
            "states": states,
            "control": {"horizon": 1.0} | control,
        }
        | tables
    )


def require_bound(estimate, exact, name="path"):
    """The stated error bounds the true one, between the nodes too. Returns the stated one."""
    best, lesser = getattr(estimate.best, name), getattr(estimate.lesser, name)
    t = estimate.best.t[-1] * BETWEEN
    stated = np.abs(best - lesser).max()
    assert np.abs(CubicSpline(estimate.best.t, best)(t) - exact(t)).max() <= stated
    return stated


def wells(diffusion, horizon=2.0):
    model = {"controls": ["reaction"], "reaction": ["D*laplacian(c) + c - c^3"]}
    ends = {"initial": "-1", "target": "1"}
    return posed(model, [16], ends, {"horizon": horizon}, parameters={"D": diffusion})


def uniform_extremal(horizon):
    """From one well to the other, as a function from t to (c, Λ)."""

    def rates(t, z):
        return np.stack([z[0] - z[0] ** 3 - z[1], (3 * z[0] ** 2 - 1) * z[1]])

    def ends(first, last):
        return [first[0] + 1, last[0] - 1]

    guess = np.stack([2 * T - 1, 0 * T - 0.5])
    found = solve_bvp(rates, ends, horizon * T, guess, tol=1e-9, max_nodes=5000)
    assert found.success
    return found.sol


@pytest.fixture(scope="module")
def crossing():
    return uniform_extremal(2.0)


def uniform(values):
    return np.outer(values, np.ones(16))


def lowest_curvature(crossing, diffusion, horizon):
    """Of ∫(ẋ − J x)² + Λ b″ x² for the longest wave, over the same with no second term."""
    t = np.linspace(0, horizon, 201)
    (c, costate), dt = crossing((t[1:] + t[:-1]) / 2), t[1]
    decay = diffusion * (32 * np.sin(np.pi / 32)) ** 2
    mean = (np.eye(200, 201) + np.eye(200, 201, 1))[:, 1:-1] / 2
    slope = (np.eye(200, 201, 1) - np.eye(200, 201))[:, 1:-1] / dt
    control = slope - (1 - 3 * c**2 - decay)[:, None] * mean
    bend = mean.T @ ((-6 * c * costate)[:, None] * mean)
    return 1 + np.linalg.eigvals(np.linalg.solve(control.T @ control, bend)).real.min()


@pytest.mark.parametrize("bump", [0.0, 0.3])
def test_each_estimate_bounds_its_error_and_betters_the_last(crossing, bump):
    wrong = bump * np.outer(np.sin(np.pi * T), np.cos(np.linspace(0, 3, 16)))
    found = estimated(wells(1.0), 2 * T, uniform(crossing(2 * T)[0]) + wrong, count=2)
    first, second = (require_bound(each, lambda t: uniform(crossing(t)[0])) for each in found)
    assert second < first / 2 and first < 2 * max(RTOL / 4, bump / 6)
    require_bound(found[0], lambda t: uniform(crossing(t)[1]), "costate")
    t = np.linspace(0, 2, 4001)
    cost, (best, lesser, *_) = np.trapezoid(crossing(t)[1] ** 2 / 2, t), found[0]
    assert abs(best.cost - cost) <= abs(best.cost - lesser.cost)


def test_a_saddle_is_never_yielded():
    """With weak diffusion it is cheaper to nucleate at a wall than to cross everywhere at once."""
    crossing = uniform_extremal(8.0)
    assert lowest_curvature(crossing, 0.08, 8.0) < 0
    with pytest.raises(Undecided, match="not shown to be a minimum"):
        estimated(wells(0.08, 8.0), 8 * T, uniform(crossing(8 * T)[0]))


def test_a_minimum_of_little_curvature_is_yielded():
    crossing = uniform_extremal(6.0)
    assert 0 < lowest_curvature(crossing, 0.12, 6.0) < 0.3
    (found,) = estimated(wells(0.12, 6.0), 6 * T, uniform(crossing(6 * T)[0]))
    require_bound(found, lambda t: uniform(crossing(t)[0]))


@pytest.mark.deep
@pytest.mark.parametrize(("slope", "decided"), [(0.7, True), (-0.7, True), (0.004, False)])
def test_a_path_between_two_minima_is_not_given_to_either(slope, decided):
    """c = a t costs a²/2 + (a² − 1)², which is least at a = ±√3/2 and has a ridge at a = 0."""
    control = {"terminal_cost": "(c^2 - 1)^2"}
    problem = posed(
        {"controls": ["reaction"], "reaction": ["laplacian(c)"]}, [16], {"initial": "0"}, control
    )
    path = uniform(slope * T)
    if decided:
        (found,) = estimated(problem, T, path)
        require_bound(found, lambda t: uniform(np.sign(slope) * np.sqrt(0.75) * t))
    else:
        with pytest.raises(Undecided):
            estimated(problem, T, path)


def test_the_estimates_of_an_exact_optimum_come_to_an_end():
    problem = wells(1.0).replace({"states.initial": "0", "states.target": "0"})
    with pytest.raises(Undecided, match="round-off"):
        estimated(problem, 2 * T, uniform(0 * T), count=2)


def test_the_time_limit_is_kept(crossing):
    with pytest.raises(Undecided, match="time limit"):
        estimated(wells(1.0), 2 * T, uniform(crossing(2 * T)[0]), time_limit=0)


def test_a_varying_mobility_is_declined():
    model = {"controls": ["flux"], "mobility": ["c"]}
    problem = posed(model, [8], {"initial": "1", "target": "1 + cos(pi*x)/2"}, {})
    with pytest.raises(Undecided, match="mobility"):
        estimated(problem, T, np.ones((len(T), 8)))


@pytest.mark.parametrize(("greatest", "expected"), [(0.95, True), (1.02, False), (30.0, False)])
def test_the_residual_polynomial_shows_one_eigenvalue_beyond_one(greatest, expected):
    generator = np.random.default_rng(0)
    vectors = np.eye(200) + generator.normal(size=(200, 200)) / 40
    values = np.append(greatest, -5 / np.arange(1, 200) ** 2)
    matrix = vectors @ np.diag(values) @ np.linalg.inv(vectors)
    space = Gmres(lambda x: matrix @ x, generator.normal(size=200), np.ones(200))
    assert space.excludes_negative(1e-4) == expected


@pytest.mark.deep
@pytest.mark.parametrize("unit", [1.0, 1e-6])
def test_a_flux_on_a_fine_grid_and_in_the_continuum(unit):
    """One mode grows as sinh, at the rate of the grid's Laplacian or of the true one."""
    model = {"controls": ["flux"], "mobility": ["1"], "transport_energy": "0.03*c^2/2"}
    ends = {"initial": "0", "target": "A*sin(2*pi*x)*cos(2*pi*y)"}
    problem = posed(model, [48, 48], ends, {}, "periodic", parameters={"A": unit})
    x, y = problem.domain.mesh()

    on_the_grid = 96 * np.sin(np.pi / 48)

    def exact(t, wavenumber=on_the_grid):
        rate, wave = 0.06 * wavenumber**2, np.sin(2 * np.pi * x) * np.cos(2 * np.pi * y)
        return unit * np.multiply.outer(np.sinh(rate * t) / np.sinh(rate), wave)

    (found,) = estimated(problem, T, exact(T**1.2))
    require_bound(found, exact)
    limit = exact(found.best.t, 2 * np.pi)
    # What Richardson's rule leaves is of relative size (kh)², which is 7% on the coarse grid.
    change, expected = found.continuum.path - found.best.path, limit - exact(found.best.t)
    assert np.abs(change - expected).max() < 0.2 * np.abs(expected).max()


@pytest.mark.deep
def test_a_masked_and_bounded_input_between_walls():
    cells = 32
    x = (np.arange(cells)[:, None] + 0.5) / cells
    laplacian = np.eye(cells, k=1) + np.eye(cells, k=-1) - 2 * np.eye(cells)
    laplacian[0, 0], laplacian[-1, -1] = -3, -1
    diffusion = 0.02 * cells**2 * laplacian

    def rates(t, z):
        c, costate = np.split(z, 2)
        heat = (x > 0.25) * np.clip(-costate / 0.1, -0.5, 1.5)
        force = diffusion @ costate - 3 * c**2 * costate + c - 2 * x * np.sin(np.pi * t)
        return np.concatenate([diffusion @ c - c**3 + heat, -force])

    def ends(first, last):
        return np.concatenate([first[:cells], last[cells:]])

    solved = solve_bvp(rates, ends, T, np.zeros((2 * cells, len(T))), tol=1e-4)
    assert solved.success and (-solved.y[cells:] / 0.1).max() > 1.5

    def exact(t):
        return np.repeat(solved.sol(t)[:cells].T[..., None], 36, axis=2)

    problem = posed(
        {"reaction": ["0.02*laplacian(c) - c^3 + where(x > 0.25, f, 0)"]},
        [cells, 36],
        {"initial": "0"},
        {"terminal_cost": 0, "running_cost": "(c - 2*x*sin(pi*t))^2/2"},
        inputs={"f": {"weight": 0.1, "bounds": [-0.5, 1.5]}},
        walls={"c": {"x_low": {"value": 0}}},
    )
    for path in (exact(T), 0 * exact(T)):
        require_bound(estimated(problem, T, path)[0], exact)


@pytest.mark.deep
def test_a_pulse_between_the_nodes_is_seen():
    model = {"controls": ["reaction"], "reaction": ["exp(-((t - 0.4123)/0.002)^2)*100"]}
    problem = posed(model, [16], {"initial": "0", "target": "1"}, {})

    def exact(t):
        height = 0.1 * np.sqrt(np.pi)
        return uniform(height * (1 + erf((t - 0.4123) / 0.002)) + (1 - 2 * height) * t)

    assert require_bound(estimated(problem, T, uniform(T))[0], exact) < 0.05
