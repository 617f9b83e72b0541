"""The estimates from the residuals of landscapes and bodies, against closed forms and solve_bvp."""

from itertools import islice

import numpy as np
import pytest
from scipy.integrate import solve_bvp
from scipy.interpolate import CubicSpline
from scipy.special import erf

import bridge_numerics as bn
from bridge_numerics.io import read_trajectory
from bridge_numerics.monitor import Monitor
from bridge_numerics.verification.reference.residuals.estimate import Undecided
from bridge_numerics.verification.reference.residuals.points import estimates
from bridge_numerics.verification.subject.subject import subject_of
from tests.support import case, landscape
from tests.verification.marks import deep

S = np.linspace(0, 1, 41)


def estimated(problem, t, state, rtol=1e-2, monitor=None, **arrays):
    trajectory = read_trajectory(problem, {"t": t, "state": state, **arrays})
    return estimates(subject_of(trajectory), rtol, monitor or Monitor())


def first(*arguments, **options):
    return next(estimated(*arguments, **options))


def with_inputs(drift, initial, target, bounds=(-np.inf, np.inf), **control):
    return bn.load_problem(
        {
            "model": {
                "kind": "landscape",
                "coordinates": list("xyz")[: len(drift)],
                "drift": drift,
            },
            "inputs": {"u": {"bounds": list(bounds)}},
            "control": {"horizon": 1.0, **control},
            "states": {"initial": initial, "target": target},
        }
    )


def bodies(initial, target, model, **control):
    return bn.load_problem(
        {
            "model": {"kind": "particles", "coordinates": ["x"], **model},
            "control": {"horizon": 1.0, **control},
            "states": {"initial": initial, "target": target},
        }
    )


def collocated(rates, ends, t, start, tol=1e-9):
    found = solve_bvp(rates, ends, t, np.array(start), tol=tol, max_nodes=20_000)
    assert found.success
    return lambda t: found.sol(t).T


def bent_path():
    def rates(t, z):
        x, y, p, q = z
        return [-2 * x * y - p, -(x**2) - q, 2 * y * p + 2 * x * q, 2 * x * p]

    def ends(a, b):
        return [a[0] - 1, a[1], b[0] - 1, b[1] - 1]

    return case("bent-path"), collocated(rates, ends, S, [1 + 0 * S, S, 0 * S, 0 * S])


def spiral():
    """A soft target."""
    drift = np.array([[-0.5, -2], [2, -0.5]])

    def rates(t, z):
        return np.vstack([drift @ z[:2] - z[2:] / 2, -drift.T @ z[2:]])

    def ends(a, b):
        return [*(a[:2] - [1, 0]), *(b[2:] - 50 * (b[:2] - [0, -1]))]

    return case("spiral"), collocated(rates, ends, 1.5 * S, np.zeros((4, len(S))))


def log_gas():
    def rates(t, z):
        x, p = z[:3], z[3:]
        gaps = x[:, None] - x + np.diag([np.inf] * 3)[..., None]
        return np.vstack([(1 / gaps).sum(1) - p, ((p[:, None] - p) / gaps**2).sum(1)])

    start, target = np.array([-1, 0, 1]), np.array([-0.4, 0.1, 0.5])
    line = start[:, None] + np.outer(target - start, S)
    found = collocated(
        rates, lambda a, b: [*(a[:3] - start), *(b[:3] - target)], S, [*line, *(0 * line)]
    )
    return case("log-gas"), found


def free_speed():
    """One input for two variables, and a target that is partly free."""
    return case("free-speed"), lambda t: np.c_[
        1.5 * t**2 - t**3 / 2, 3 * t - 1.5 * t**2, -3 + 0 * t, 3 * t - 3
    ]


def saturated():
    """A mass under u = clip(k(1/2 − t), ±4.5), which leaves the bound where |t − 1/2| = w."""
    w = np.sqrt(3 * (1 / 4 - 1 / 4.5))
    k = 4.5 / w

    def exact(t):
        s, (after, before) = t - 0.5, (np.maximum(t - 0.5 + sign * w, 0) for sign in (1, -1))
        x = 2.25 * t**2 - k * (after**3 - before**3) / 6
        return np.c_[x, 4.5 * t - k * (after**2 - before**2) / 2, -k + 0 * t, k * s]

    return with_inputs(["y", "u"], [0, 0], [1, 0], (-4.5, 4.5)), exact


def forced(force, integral):
    """Under a force of time alone, the optimal control is constant."""

    def exact(t):
        push = 1 - integral(1.0) + integral(0.0)
        return np.c_[integral(t) - integral(0.0) + push * t, -push + 0 * t]

    return lambda: (landscape([0], [1], drift=[force]), exact)


def layers():
    """The state rests at 0 between two layers that take 1/500 of the horizon."""

    def exact(t):
        early, late = np.exp(-t), 1.5 * np.exp(t - 500)
        return np.c_[early + late, early - late]

    return landscape([1], [1.5], drift=["0"], running_cost="x**2/2", horizon=500), exact


KNOWN = {
    "bent path": bent_path,
    "soft target": spiral,
    "charges": log_gas,
    "free speed": free_speed,
    "saturated": saturated,
    "layers": layers,
    "dose": forced("where(0.371 < t < 0.372, 300, 0)", lambda t: 300 * np.clip(t, 0.371, 0.372)),
    "pulse": forced(
        "1e4*exp(-((t - 0.37)/1e-4)**2)", lambda t: np.sqrt(np.pi) / 2 * erf((t - 0.37) / 1e-4)
    ),
    # Even steps of 1/12, 1/24 and 1/48 would meet this wave only at its crests.
    "wave": forced("20*cos(96*pi*t)", lambda t: 20 * np.sin(96 * np.pi * t) / (96 * np.pi)),
}


def errors(estimate, exact):
    """The true and the stated errors of a spline through the states and the costates."""
    best, lesser = (
        np.hstack([each.path.reshape(len(each.t), -1), each.costate.reshape(len(each.t), -1)])
        for each in estimate[:2]
    )
    t = estimate.best.t
    dense = np.interp(np.arange(0, len(t) - 1, 0.125), np.arange(len(t)), t)
    true = np.abs(CubicSpline(t, best)(dense) - exact(dense)).max(axis=0)
    return true, np.abs(lesser - best).max(axis=0)


def sampled(problem, exact, count=41):
    t = np.linspace(0, problem.horizon, count)
    return t, exact(t)[:, : problem.initial.size].reshape(count, *problem.initial.shape)


@pytest.mark.parametrize("name", deep(KNOWN, "charges", "pulse", "soft target", "wave"))
def test_the_stated_error_bounds_the_true_one_and_falls(name):
    problem, exact = KNOWN[name]()
    t, state = sampled(problem, exact, 2001)
    sizes, stated = np.abs(exact(t)).max(axis=0), []
    for estimate in islice(estimated(problem, t, state.round(4)), 1 if name == "free speed" else 3):
        true, bound = errors(estimate, exact)
        assert (true <= bound + 1e-9 * sizes).all()  # solve_bvp's tolerance.
        stated.append((bound / sizes).max())
    assert stated[0] < 1e-2 / 10
    assert stated[-1] < 1e-2 / 10 / 20**2


def test_the_estimates_reach_the_least_rtol_and_then_end():
    problem, found = case("relaxation"), []
    with pytest.raises(Undecided, match="shorter time steps"):
        found.extend(estimated(problem, S, np.sinh(S)[:, None] / np.sinh(1), rtol=1e-8))
    best = found[0].best
    assert np.abs(best.path[:, 0] - np.sinh(best.t) / np.sinh(1)).max() < 1e-8 / 20
    assert abs(best.cost - 1 / (1 - np.exp(-2))) <= abs(found[0].lesser.cost - best.cost) + 1e-14


@pytest.mark.parametrize("count", [5, 6])
def test_a_few_rounded_samples_lead_to_the_minimum(count):
    problem, exact = bent_path()
    t, state = sampled(problem, exact, count)
    true, bound = errors(first(problem, t, state.round(4)), exact)
    assert (true <= bound).all()


def test_a_path_that_is_far_from_every_minimum_gets_an_estimate():
    problem, exact = bent_path()
    true, bound = errors(first(problem, S, np.c_[1 + 0 * S, S]), exact)
    assert (true <= bound).all()


def test_a_wrong_path_of_a_convex_problem_gets_an_estimate_whatever_the_bounds():
    problem, exact = saturated()
    unbounded = np.c_[3 * S**2 - 2 * S**3, 6 * S * (1 - S)]
    true, bound = errors(first(problem, S, unbounded), exact)
    assert (true <= bound + 1e-9).all()


def test_a_wrong_costate_or_control_does_not_mislead():
    problem, exact = saturated()
    t, state = sampled(problem, exact)
    wrong = {"costate": -exact(t)[:, 2:], "control": np.ones((len(t), 1))}
    assert np.array_equal(
        first(problem, t, state, **wrong).best.path, first(problem, t, state).best.path
    )


@pytest.mark.parametrize("unit", deep([1e-9, 1e9], 1e9))
def test_the_estimate_does_not_depend_on_the_units(unit):
    """y is in other units than x, and so is the time."""
    plain = with_inputs(["y", "u - sin(x)"], [0, 0], [1, "free"])
    drift = [f"1e3*y*{unit}**2", f"1e3*(u - sin(x/{unit}))/{unit}"]
    other = with_inputs(drift, [0, 0], [unit, "free"], horizon=1e-3)
    state, scales = np.c_[S**2, 2 * S], [unit, 1 / unit]
    expected, found = first(plain, S, state).best, first(other, S / 1e3, state * scales).best
    assert found.path / scales == pytest.approx(expected.path, abs=1e-5)  # Newton's tolerance.


def test_a_small_manoeuvre_is_resolved_beside_a_large_passive_motion():
    problem = with_inputs(["y", "-x + u"], [1, 0], [1.0001, 0], horizon=2 * np.pi)
    t, a = 2 * np.pi * S, 1e-4 / np.pi
    *_, (best, lesser, *_) = islice(estimated(problem, t, np.c_[np.cos(t), -np.sin(t)]), 3)
    exact = (1 + a * best.t / 2) * np.cos(best.t) - a / 2 * np.sin(best.t)
    assert np.abs(best.path[:, 0] - exact).max() <= np.abs(lesser.path - best.path).max() < 1e-7
    assert best.cost == pytest.approx(np.pi * a**2 / 2, rel=1e-3)


@pytest.mark.parametrize(("target", "conjugate"), [([1], np.pi), (None, np.pi / 2)])
def test_an_extremal_is_a_minimum_only_before_its_conjugate_point(target, conjugate):
    def swing(horizon):
        costs = {"running_cost": "-x**2/2", "terminal_cost": 0, "terminal_weight": np.inf}
        if target is None:
            del costs["terminal_weight"]
        problem = landscape([1], target, drift=["0"], horizon=horizon, **costs)
        return first(problem, horizon * S, np.ones((len(S), 1))).best

    horizon = 0.99 * conjugate
    slope = np.tan(horizon) if target is None else np.tan(horizon / 2)
    assert swing(horizon).costate[0, 0] == pytest.approx(-slope, rel=1e-3)
    for factor in (1.01, 2.5):
        with pytest.raises(Undecided, match="no strict minimum"):
            swing(factor * conjugate)


def test_an_input_on_its_bound_cannot_make_a_conjugate_point():
    """Were the input free, the horizon would be past the conjugate point at π/2."""
    costs = {"running_cost": "-x**2/2", "terminal_cost": 0, "horizon": 3.0}
    problem = with_inputs(["u"], [50], ["free"], (-1, 1), **costs)
    best = first(problem, 3 * S, 50 + 3 * S[:, None]).best
    assert np.interp(2, best.t, best.path[:, 0]) == pytest.approx(52)


@pytest.mark.parametrize("bounds", [(0, 1), (-1, 0)])
def test_a_saddle_on_a_bound_that_exerts_no_force_is_declined(bounds):
    costs = {"running_cost": "-x**2/2", "terminal_cost": 0, "horizon": 3.0}
    with pytest.raises(Undecided, match="kink"):
        first(with_inputs(["u"], [0], ["free"], bounds, **costs), 3 * S, 0 * S[:, None])


@pytest.mark.parametrize("noise", [0, 1e-17])
def test_the_maier_stein_saddle_is_declined(noise):
    state = np.c_[2 * S - 1, noise * np.sin(9 * S)]
    with pytest.raises(Undecided, match="no strict minimum"):
        first(case("maier-stein"), 10 * S, state)


@pytest.mark.deep
def test_a_ring_of_equal_minima_is_not_strict():
    cost = "30*exp(-4*(x**2 + y**2 + z**2))"
    problem = bn.load_problem(
        {
            "model": {"kind": "landscape", "coordinates": list("xyz"), "drift": ["0"] * 3},
            "control": {"horizon": 1.0, "running_cost": cost},
            "states": {"initial": [-1, 0, 0], "target": [1, 0, 0]},
        }
    )
    with pytest.raises(Undecided):
        first(problem, S, np.c_[2 * S - 1, np.outer(np.sin(np.pi * S), [0.6, 0.5])])


def obstacle(offset):
    cost = f"30*exp(-4*(x**2 + (y - {offset})**2))"
    return landscape([-1, 0], [1, 0], drift=["0", "0"], running_cost=cost)


def detour(side):
    return np.c_[2 * S - 1, 0.8 * side * np.sin(np.pi * S)]


@pytest.mark.deep
def test_only_a_clearly_cheaper_extremal_is_reported():
    above, below = (first(obstacle(0.05), S, detour(side)) for side in (1, -1))
    assert above.cheaper == pytest.approx(below.best.cost, rel=1e-4)
    assert below.cheaper is None
    assert first(obstacle(0), S, detour(1)).cheaper is None


def test_a_path_between_two_minima_within_rtol_gets_neither():
    """The minima bow by about 0.06 to either side, and the path bows by 0.12."""
    problem = landscape([0], [0], drift=["0"], running_cost="-5.5*x**2 + 100*x**4")
    state = 0.12 * np.sin(np.pi * S)[:, None]
    assert first(problem, S, state).best.path.max() == pytest.approx(0.061, abs=2e-3)
    with pytest.raises(Undecided, match="another optimum"):
        first(problem, S, state, rtol=0.9)


def test_independent_bodies_take_the_rows_of_a_layout_as_the_path_does():
    problem = bn.load_problem(
        {
            "model": {"kind": "particles", "coordinates": ["x"]},
            "domain": {"bounds": [[0, 3]]},
            "control": {"horizon": 1.0},
            "states": {"initial": [[0], [1], [2]], "target": {"layout": "lattice"}},
        }
    )
    moves = np.array([1.5, -0.5, 0.5])
    estimate = first(problem, S, (np.arange(3) + np.outer(S, moves))[..., None])
    assert estimate.best.cost == pytest.approx(moves @ moves / 2)
    assert estimate.cheaper == pytest.approx(3 * 0.5**2 / 2)


def test_each_body_goes_to_the_site_that_its_path_nears():
    """A weight of 3 leaves a quarter of the way, at the cost of 3/8 of its square."""
    problem = bodies([[0.4], [1.9]], {"nearest": [[0], [2]]}, {}, terminal_weight=3)
    moves = np.array([-0.4, 0.1])
    best = first(problem, S, ([0.4, 1.9] + 0.75 * np.outer(S, moves))[..., None]).best
    assert best.cost == pytest.approx(3 / 8 * moves @ moves)


def test_a_cheaper_choice_of_sites_is_reported():
    problem = bodies([[0.8], [0.9]], {"nearest": [[0], [2]]}, {}, terminal_weight=3)
    state = ([0.8, 0.9] + 0.75 * np.outer(S, [-0.8, 1.1]))[..., None]
    assert first(problem, S, state).cheaper == pytest.approx(3 / 8 * (0.8**2 + 0.9**2))


def test_what_cannot_be_shown_is_declined_with_the_reason():
    line, problem = S[:, None], case("relaxation")
    with pytest.raises(Undecided, match="horizon"):
        first(problem, S[:20], line[:20])
    with pytest.raises(Undecided, match="time limit"):
        first(problem, S, line, monitor=Monitor(time_limit=0))
    with pytest.raises(Undecided, match="jump"):
        first(landscape([-1], [1], potential="Abs(x)"), S, 2 * line - 1)
    crowd = np.arange(150.0)[:, None]
    many = bodies(crowd.tolist(), crowd.tolist(), {"pair_energy": "exp(-r_ij**2)"})
    with pytest.raises(Undecided, match="too many variables"):
        first(many, S, crowd + 0 * S[:, None, None])
