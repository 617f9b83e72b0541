"""Verdicts on complex and vector fields, on auxiliary fields and in a ball.

Each case is a sum of modes a(t), with ȧ = λa + S, whose optimum is written out here.
"""

from functools import cache

import numpy as np
import pde
import pytest
from scipy.linalg import expm, solve_continuous_lyapunov

import bridge_numerics as bn
from bridge_numerics.io import read_trajectory
from bridge_numerics.io.writing import write_dataset
from bridge_numerics.testing import check_adjoint, check_gradient
from bridge_numerics.verification.evidence.constraints import constraint_evidence
from bridge_numerics.verification.evidence.replaying.site import site_of
from tests.support import CASES

deep = pytest.mark.deep
SHAPES = {"complex-mode": [48], "poisson-mode": [16, 16], "stokes-mode": [16, 16], "sphere": [48]}


@cache
def problem(name, **control):
    overrides = {f"control.{key}": value for key, value in control.items()}
    return bn.load_problem(
        CASES / f"{name}.toml", overrides=overrides | {"domain.shape": SHAPES[name]}
    )


def mode(t, rate, first, last):
    """The amplitude and the source that cost least, by the Gramian W(t) = ∫ |exp(λs)|² ds."""
    gramian = np.expm1(2 * rate.real * t) / (2 * rate.real)
    source = (
        np.exp(np.conj(rate) * (t[-1] - t)) * (last - np.exp(rate * t[-1]) * first) / gramian[-1]
    )
    return np.array([np.exp(rate * t) * first + gramian * source, source])


def wave(t, x, rate=-0.5 + 1j):
    return np.multiply.outer(mode(t, rate, 1, 1j), np.exp(1j * x))


def decay(t, x, y, rate=-0.5):
    return np.multiply.outer(mode(t, rate, 0, 1), np.outer(np.cos(x), np.cos(y)))


def polarisation(t, x, y, along=-1.0):
    """sin x is a gradient and makes no flow. sin y makes v = 3P/2."""
    first = np.multiply.outer(mode(t, along, 0, 1), np.outer(np.sin(x), 1 + 0 * y))
    first += np.multiply.outer(mode(t, 0.5, 0, 1), np.outer(1 + 0 * x, np.sin(y)))
    return np.stack([first, 0 * first], axis=-1)


def heat(t, r):
    return np.multiply.outer(mode(t, -(np.pi**2), 0, 1), np.pi * np.sinc(r))


EXACT = {"complex-mode": wave, "poisson-mode": decay, "stokes-mode": polarisation, "sphere": heat}


def exact(name, points=None, **changes):
    stated = problem(name)
    t, points = np.linspace(0, stated.horizon, 41), points or stated.domain.axes()
    state, source = EXACT[name](t, *points, **changes)
    places = dict(zip(map(str, stated.model.coordinates), points, strict=True))
    return {"t": t, **places, "state": state, "control": source, "costate": -source}


def only(path, *names):
    return {k: x for k, x in path.items() if k in names or k not in ("control", "costate")}


@pytest.mark.parametrize(
    "name", ["sphere", *(pytest.param(x, marks=deep) for x in list(EXACT)[:3])]
)
def test_the_exact_solution_passes_on_the_problems_grid_and_on_another(name):
    stated = problem(name)
    nodes = [np.linspace(*ends, 21) for ends in stated.domain.bounds]
    for path in (exact(name), exact(name, nodes)):
        found = bn.verify(stated, path)
        assert found.verdict == "pass", found
        assert {"control", "costate", "excess cost"} <= {x.name for x in found.checks}
        found = bn.verify(stated, only(path, "control"), forward=True)
        assert found.verdict == "pass", found


def fails(name, path, **options):
    found = bn.verify(problem(name), path, **options)
    assert found.verdict == "fail", found
    return found.diagnosis


@deep
def test_the_optimum_of_the_conjugate_equation_fails_and_is_named():
    path = exact("complex-mode", rate=-0.5 - 1j)
    fails("complex-mode", only(path, "control"), forward=True)
    (said,) = fails("complex-mode", path).values()
    assert "imaginary part of every coefficient" in said and "wrong sign" in said


@pytest.mark.parametrize(
    ("key", "change", "mistake", "words"),
    [
        ("costate", np.conj, "costate convention", "is conj(Λ)."),
        ("costate", lambda x: x / 2, "costate convention", "is Λ/2,"),
        ("costate", lambda x: -np.conj(x) / 2, "costate convention", "is −conj(Λ)/2,"),
        ("control", np.conj, "components rearranged", "conjugate"),
        ("state", np.conj, "components rearranged", "conjugate"),
        ("state", lambda x: x.imag + 1j * x.real, "components rearranged", "reverse order"),
    ],
)
def test_another_convention_for_a_complex_array_is_named(key, change, mistake, words):
    path = exact("complex-mode")
    assert words in fails("complex-mode", only(path) | {key: change(path[key])})[mistake]


@deep
def test_a_flow_that_is_not_projected_and_swapped_components_fail():
    path = exact("stokes-mode", along=0.5)
    fails("stokes-mode", only(path))
    fails("stokes-mode", only(path, "control"), forward=True)
    right = only(exact("stokes-mode"))
    fails("stokes-mode", right | {"state": right["state"][..., ::-1]})


@deep
def test_a_component_at_rest_is_judged_on_the_scale_of_its_field():
    path = exact("stokes-mode")
    arch = np.sin(np.pi * path["t"])[:, None, None] * np.sin(path["y"])
    for size, verdict in ((1e-3, "pass"), (0.1, "fail")):
        moved = {"state": path["state"] + size * arch[..., None] * [0, 1]}
        for forward in (False, True):
            assert (
                bn.verify(problem("stokes-mode"), path | moved, forward=forward).verdict == verdict
            )


@deep
def test_a_small_component_that_is_wrong_on_its_own_scale_does_not_pass():
    changes = {"model.reaction": ["laplacian(psi)/10 - psi"], "states.initial": "0"}
    stated = problem("complex-mode").replace(changes | {"states.target": "sin(x) + I*cos(x)/500"})
    t, (x,) = np.linspace(0, 1, 41), stated.domain.axes()
    state, source = np.multiply.outer(mode(t, -1.1, 0, 1), np.sin(x) + 1j * np.cos(x) / 500)
    right = {"t": t, "state": state, "control": source}
    bent = right | {"state": state - 0.4j * np.outer(np.sin(np.pi * t), np.cos(x)) / 500}
    for forward in (False, True):
        assert bn.verify(stated, right, forward=forward).verdict == "pass"
        for wrong in (bent, right | {"control": source.conj()}):
            found = bn.verify(stated, wrong, forward=forward)
            assert found.verdict == "inconclusive" and "psi_im errs by" in str(found)


def test_a_path_that_is_wrong_only_on_the_axis_fails_forward():
    changes = {"model.reaction": ["laplacian(c)/20"], "states.initial": "sin(pi*r)/r"}
    stated, t, r = (
        problem("sphere").replace(changes),
        np.linspace(0, 0.1, 11),
        np.linspace(0, 1, 81),
    )
    c = np.outer(np.exp(-(np.pi**2) * t / 20), np.pi * np.sinc(r))
    assert forward(stated, {"t": t, "r": r, "c": c}) == "pass"
    c += 0.1 * np.outer(c[0, 0] - c[:, 0], np.exp(-((r / 0.03) ** 2)))
    assert forward(stated, {"t": t, "r": r, "c": c}) == "fail"


@pytest.mark.parametrize(
    ("change", "verdict", "words"),
    [
        (lambda psi: psi, "pass", "auxiliary psi"),
        (lambda psi: psi - psi[:, :1, :1], "pass", "auxiliary psi"),
        (np.negative, "fail", "It has the wrong sign."),
        (lambda psi: 1.1 * psi, "fail", "from the solution of its equation"),
        (lambda psi: np.r_[psi[:-1], 0 * psi[:1]], "inconclusive", "Solve for it there too"),
        (lambda psi: psi[-1], "inconclusive", "could not be compared"),
    ],
)
def test_the_auxiliary_field_of_a_file_is_compared_up_to_its_free_constant(change, verdict, words):
    path = only(exact("poisson-mode"), "control")
    path["psi"] = change(path["state"] / 2)
    found = bn.verify(problem("poisson-mode"), path, forward=True)
    assert found.verdict == verdict and words in str(found), found


@deep
def test_a_wrong_potential_fails_beside_an_optimal_state():
    path = only(exact("poisson-mode"))
    fails("poisson-mode", path | {"psi": -path["state"] / 2})
    found = bn.verify(problem("poisson-mode"), path | {"psi": path["state"] / 2})
    assert found.verdict == "pass" and "Not used" not in str(found)


@deep
def test_a_flow_in_a_file_must_be_projected_and_lie_on_the_states_axes():
    path = only(exact("stokes-mode"), "control")
    for projected, axes, verdict in (
        (True, (0, 2, 3, 1), "pass"),
        (False, (0, 2, 3, 1), "fail"),
        (True, (0, 3, 2, 1), "inconclusive"),
    ):
        flows = [flow_of(3 * np.moveaxis(each, -1, 0), projected) for each in path["state"]]
        assert forward(problem("stokes-mode"), path | {"v": np.transpose(flows, axes)}) == verdict


@deep
def test_a_field_that_vanishes_but_for_round_off_passes():
    stated, t = problem("poisson-mode").replace({"states.initial": "1"}), np.linspace(0, 1, 5)
    noise = np.random.default_rng(0).standard_normal((5, 16, 16))
    for size, verdict in ((1e-12, "pass"), (1e-2, "fail")):
        assert forward(stated, {"t": t, "c": 1 + 0 * noise, "psi": size * noise}) == verdict


def test_a_constraint_on_a_field_that_an_input_drives_is_not_tested_without_that_input():
    stated = problem("poisson-mode").replace(
        {
            "domain.shape": [4, 4],
            "inputs.f.weight": 1,
            "auxiliary.psi.equation": "laplacian(psi) - psi + c + f",
            "constraints.level.path": "psi >= 1",
        }
    )
    t = np.linspace(0, 1, 5)
    site = site_of(read_trajectory(stated, {"t": t, "c": np.zeros((5, 4, 4))}))
    assert "no control was given" in constraint_evidence(site, None, 0.01).skipped.popitem()[1]
    for source, breaks in ((0.5, True), (2.0, False)):
        control = np.full((5, site.dynamics.control.shape[1]), source)
        assert bool(constraint_evidence(site, control, 0.01).faults) == breaks


def test_an_ensemble_in_a_ball_is_not_judged_by_the_waves_of_a_box():
    path = exact("sphere")
    paths = path["state"] * np.linspace(0.9, 1.1, 50)[:, None, None]
    found = bn.verify(problem("sphere", noise=0.1), {"t": path["t"], "state": paths})
    assert found.verdict == "inconclusive" and "spherical grid" in str(found)


@deep
def test_the_wrong_sign_of_the_potential_fails():
    """The optimal state of a real mode is even in its rate, so only the control can show this."""
    path = only(exact("poisson-mode", rate=0.5), "control")
    fails("poisson-mode", path)
    fails("poisson-mode", path, forward=True)


def radial_laplacian(angles, cells=48):
    """Central differences for c'' + (angles/r) c', with an even centre and a cold surface."""
    r = (np.arange(cells) + 0.5) / cells
    up, down = (cells**2 + sign * angles * cells / (2 * r) for sign in (1, -1))
    matrix = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - 2 * cells**2 * np.eye(cells)
    matrix[0, 0] += down[0]
    matrix[-1, -1] -= up[-1]
    return r, matrix


def ball(angles, weight):
    """The optimum for that Laplacian if the cost has the `weight` rʷ, by Lyapunov's equation."""
    (r, matrix), t = radial_laplacian(angles), np.linspace(0, 0.1, 41)
    flows, whole = (
        [expm(matrix * s) for s in t],
        solve_continuous_lyapunov(matrix, -np.diag(r**-weight)),
    )
    gramians = [whole - flow @ whole @ flow.T for flow in flows]
    pulls = np.array(flows[::-1]).mT @ np.linalg.solve(gramians[-1], np.pi * np.sinc(r))
    return {"t": t, "state": np.einsum("tij,tj->ti", gramians, pulls), "control": pulls / r**weight}


@deep
@pytest.mark.parametrize(("angles", "geometry"), [(0, "cartesian"), (1, "cylindrical")])
def test_another_laplacian_in_a_ball_fails_and_is_named(angles, geometry):
    path = ball(angles, float(angles))
    assert geometry in fails("sphere", only(path))["wrong geometry"]
    fails("sphere", path, forward=True)


@deep
def test_the_optimum_of_an_unweighted_cost_obeys_the_dynamics_and_fails():
    assert bn.verify(problem("sphere"), ball(2, 2.0)).verdict == "pass"
    fails("sphere", only(ball(2, 0.0)))


def heating(weighted_cost=True, weighted_gradient=True):
    """The cost of a source in the ball, and its gradient, by the trapezoid rule."""
    r, matrix = radial_laplacian(2)
    volumes = 4 * np.pi * r**2 / len(r) if weighted_cost else 0 * r + 1 / len(r)

    def function(source):
        dt = 0.1 / (len(source) - 1)
        gain = np.linalg.inv(np.eye(len(r)) - dt * matrix / 2)
        step, c = gain @ (np.eye(len(r)) + dt * matrix / 2), 0 * r
        for pair in source[1:] + source[:-1]:
            c = step @ c + dt / 2 * gain @ pair
        times = dt * np.r_[0.5, np.ones(len(source) - 2), 0.5][:, None]
        miss, gradient = c - np.pi * np.sinc(r), times * volumes * source
        cost, p = np.sum(gradient * source) / 2 + 10 * volumes @ miss**2, 20 * volumes * miss
        for k in reversed(range(len(source) - 1)):
            gradient[k : k + 2] += dt / 2 * gain.T @ p
            p = step.T @ p
        return cost, gradient if weighted_gradient else gradient / (4 * np.pi * r**2)

    return function


@deep
def test_a_gradient_in_a_ball_needs_the_volumes():
    stated, control = problem("sphere", terminal_weight=20.0), exact("sphere")["control"] / 2
    assert check_gradient(stated, heating(), control).exact
    with pytest.raises(AssertionError, match="stated one"):
        check_gradient(stated, heating(weighted_cost=False), control)
    with pytest.raises(AssertionError, match="volume"):
        check_gradient(stated, heating(weighted_gradient=False), control)


def test_a_complex_control_is_not_cast_to_a_real_one():
    with pytest.raises(bn.InputError, match="real numbers"):
        check_gradient(problem("complex-mode"), print, np.full((5, 2, 48), 1j))


@deep
def test_the_adjoint_in_a_ball_is_its_laplacian_and_not_the_transpose():
    matrix = radial_laplacian(2)[1]
    assert not check_adjoint(problem("sphere"), lambda t, x, p: -matrix @ p).unseen
    for wrong in (matrix.T, radial_laplacian(1)[1]):
        with pytest.raises(AssertionError, match="not the derived one"):
            check_adjoint(problem("sphere"), lambda t, x, p, wrong=wrong: -wrong @ p)


@deep
def test_the_adjoint_keeps_a_coefficient_that_jumps_inside_the_divergence():
    changes = {"model.reaction": ["div(where(r < 0.5, 0.05, 1)*grad(c))"], "walls": {}}
    stated = problem("sphere").replace(changes | {"domain.geometry": "cartesian"})
    d = np.where(stated.domain.axes()[0] < 0.5, 0.05, 1)

    def adjoint(on_faces, outside=1):
        return lambda t, x, p: -(48**2) * outside * np.diff(np.r_[0, on_faces * np.diff(p), 0])

    for mean in ((d[1:] + d[:-1]) / 2, 2 / (1 / d[1:] + 1 / d[:-1])):
        check_adjoint(stated, adjoint(mean))
    with pytest.raises(AssertionError, match="where a coefficient jumps"):
        check_adjoint(stated, adjoint(1, outside=d))


def flow_of(force, projected=True):
    """The v of Δv − v − ∇q + force = 0 and ∇·v = 0, by Fourier's method."""
    k = np.array(np.meshgrid(*(np.fft.fftfreq(n, 1 / n) for n in force.shape[1:]), indexing="ij"))
    squares, modes = np.sum(k**2, axis=0), np.fft.fft2(force)
    modes -= projected * k * np.sum(k * modes, axis=0) / np.maximum(squares, 1)
    return np.fft.ifft2(modes / (1 + squares)).real


@deep
def test_the_adjoint_of_a_flow_is_projected_too():
    stated = problem("stokes-mode")
    assert not check_adjoint(stated, lambda t, x, p: p - flow_of(3 * p)).unseen
    with pytest.raises(AssertionError, match="not the derived one"):
        check_adjoint(stated, lambda t, x, p: p - flow_of(3 * p, projected=False))


class Equation(pde.PDEBase):
    def __init__(self, rate):
        super().__init__()
        self.rate = rate

    def evolution_rate(self, state, t=0):
        return self.rate(state)


def by_py_pde(field, rate, horizon):
    stored, options = pde.MemoryStorage(), {"solver": "scipy", "backend": "numpy", "rtol": 1e-7}
    Equation(rate).solve(field, horizon, tracker=stored.tracker(horizon / 40), atol=1e-9, **options)
    return stored


def forward(stated, stored):
    return bn.verify(stated, stored, forward=True).verdict


@deep
def test_a_complex_run_of_py_pde_passes_forward():
    grid = pde.CartesianGrid([(0, 2 * np.pi)], 64, periodic=True)
    start = pde.ScalarField(grid, np.exp(1j * grid.axes_coords[0]))
    for sign, verdict in ((1j, "pass"), (-1j, "fail")):
        stored = by_py_pde(
            start, lambda z, i=sign: (0.5 + 2 * i) * z + (1 + i) * z.laplace("periodic"), 1.0
        )
        assert forward(problem("complex-mode"), stored) == verdict


@deep
def test_a_run_of_py_pde_in_a_ball_passes_forward():
    grid = pde.SphericalSymGrid(1, 40)
    start = pde.ScalarField(grid, 1 - grid.axes_coords[0] ** 2)
    stored = by_py_pde(start, lambda c: c.laplace({"value": 0}), 0.1)
    assert forward(problem("sphere").replace({"states.initial": "1 - r**2"}), stored) == "pass"


@deep
@pytest.mark.parametrize("name", ["sphere", "stokes-mode"])
def test_an_exported_run_is_read_back_and_passes(name, tmp_path):
    stated = problem(name)
    run = bn.solve(stated)
    dataset = run.to_xarray()
    assert set(dataset) >= {x.func.__name__ for x in stated.model.all_fields}
    for suffix in (".nc", ".mat", ".csv"):
        write_dataset(dataset, path := tmp_path / f"run{suffix}")
        found = bn.verify(stated, path)
        assert found.verdict == "pass", found
        assert {"control", "costate"} <= {x.name for x in found.checks}
        if name == "sphere":
            with pytest.raises(bn.InputError, match="is on a spherical grid"):
                bn.verify(stated.replace({"domain.geometry": "cylindrical"}), path)
    if name == "sphere":
        assert dataset.cell_volume.sum() == pytest.approx(4 * np.pi / 3)
