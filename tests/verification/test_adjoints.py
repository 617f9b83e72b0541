"""`check_adjoint`, on costate equations that are written out by hand."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.testing import InconclusiveWarning, check_adjoint
from tests.verification.solvers import adjoint, laplacian, line_field, plant

PENDULUM = {
    "model": {"kind": "landscape", "coordinates": ["q", "w"], "drift": ["w", "-sin(q) - drag*w"]},
    "parameters": {"drag": 0.4},
    "control": {"horizon": 2},
    "states": {"initial": [0, 0], "target": [3, 0]},
}
LOADED = bn.load_problem(PENDULUM)


def pendulum(drag=0.4, gravity=1.0, coupling=1.0, extra=0.0):
    return lambda t, x, p: [gravity * np.cos(x[0]) * p[1] + extra, drag * p[1] - coupling * p[0]]


def test_a_right_adjoint_passes_with_every_term_seen():
    found = check_adjoint(LOADED, pendulum())
    assert len(found.resolution) == 3 and max(found.resolution.values()) < 1e-3


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (pendulum(drag=1.1), r"`drag` = 1.1, not 0.4"),
        (pendulum(gravity=-1), r"`p_w\*cos\(q\)` of dp_q/dt has the wrong sign"),
        (pendulum(gravity=2, coupling=0), r"cos\(q\)` of dp_q/dt is doubled.*`-p_q` .* is missing"),
        (pendulum(-0.4, -1, -1), r"\+Jᵀp in place of −Jᵀp"),
        (lambda t, x, p: [-p[1], np.cos(x[0]) * p[0] + 0.4 * p[1]], "J in place of Jᵀ"),
        (pendulum(extra=1e-3), "equation of q .* a term of its own"),
        (lambda t, x, p: p[0], "shape of the state"),
    ],
)
def test_the_term_that_differs_is_named(function, message):
    with pytest.raises(AssertionError, match=message):
        check_adjoint(LOADED, function)


def test_a_spectral_adjoint_passes_and_a_missing_term_does_not():
    model = {"controls": ["flux"], "transport_energy": "(1 - phi**2)**2 + grad(phi)**2/100"}
    problem, d2 = line_field(model, {"horizon": 1}, "cos(2*pi*x)", "sin(2*pi*x)"), laplacian(32)

    def cahn_hilliard(epsilon):
        return lambda t, phi, p: epsilon * d2 @ d2 @ p - (12 * phi**2 - 4) * (d2 @ p)

    check_adjoint(problem, cahn_hilliard(0.02))
    with pytest.raises(
        AssertionError, match=r"`laplacian\(laplacian\(Lambda_phi\)\)/50`.* missing"
    ):
        check_adjoint(problem, cahn_hilliard(0))


def test_bodies_whose_adjoint_forgets_their_partners():
    model = plant("trio")

    def rate(mask):
        def function(t, x, p):
            jacobian = model.jacobian(x.reshape(-1, 1)) * mask[:, :, None]
            return adjoint(jacobian, p.reshape(-1, 1)).reshape(p.shape)

        return function

    check_adjoint(model.problem, rate(np.ones((6, 6))))
    with pytest.raises(AssertionError, match=r"cross term.* is missing"):
        check_adjoint(model.problem, rate(np.eye(6)))


def test_too_few_examples_are_refused():
    with pytest.raises(bn.InputError, match="examples"):
        check_adjoint(PENDULUM, pendulum(), examples=1)


def hidden_terms(small=1, window=1, below=1):
    def function(t, z, p):
        x, y = z
        limits = 2 * max(y - 3, 0) + 2 * below * min(y + 3, 0)
        dose = 50 * window * (0.7 < t < 0.702)
        return [p[1] - small * 1e-5 * y, -p[0] - small * 1e-5 * x - dose - limits]

    return function


def test_terms_that_the_paths_hide_are_exposed():
    cost = "1e-5*x*y + 50*Heaviside(t - 0.7)*Heaviside(0.702 - t)*y + max(abs(y) - 3, 0)**2"
    problem = {
        "model": {"kind": "landscape", "coordinates": ["x", "y"], "drift": ["y", "-x"]},
        "control": {"horizon": 1, "running_cost": cost},
        "states": {"initial": [0, 0], "target": [1, 0]},
    }
    assert not check_adjoint(problem, hidden_terms()).unseen
    for name, term in {"small": r"x\*y/100000", "window": "Heaviside", "below": "Max"}.items():
        with pytest.raises(AssertionError, match=f"{term}.* is missing"):
            check_adjoint(problem, hidden_terms(**{name: 0}))


def test_a_term_that_no_draw_shows_is_named():
    problem = bn.load_problem(PENDULUM, overrides={"control.running_cost": "max(q - 1e9, 0)**2"})
    with pytest.warns(InconclusiveWarning, match="Max.* was not checked"):
        assert check_adjoint(problem, pendulum()).unseen


def between_walls(low, high):
    """The adjoint of c_t = Δc − c³ on 32 cells, with these ghosts."""

    def function(t, c, p):
        return 3 * c**2 * p - 32**2 * np.diff([low(p), *p, high(p[::-1])], 2)

    return function


def robin(cooling):
    return lambda p: p[0] * (64 - cooling) / (64 + cooling)


def extrapolated(p):
    return 3 * p[0] - 3 * p[1] + p[2]


@pytest.mark.deep
def test_the_walls_are_judged_whatever_their_stencil():
    model = {"kind": "field", "fields": ["c"], "controls": ["reaction"]}
    problem = {
        "model": model | {"reaction": ["laplacian(c) - c**3"]},
        "walls": {"c": {"x_low": {"value": 1}, "x_high": {"gradient": "-2*c"}}},
        "domain": {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [32]},
        "control": {"horizon": 1, "terminal_weight": 1},
        "states": {"initial": "0", "target": "x"},
    }
    for low in (lambda p: -p[0], lambda p: p[1] / 3 - 2 * p[0]):
        assert not check_adjoint(problem, between_walls(low, robin(2))).unseen
    with pytest.raises(AssertionError, match=r"Diagnosis: [^;]* c at x_high is wrong[^;]*$"):
        check_adjoint(problem, between_walls(lambda p: -p[0], robin(2.2)))
    with pytest.raises(AssertionError, match=r"Diagnosis: [^;]* c at x_low is wrong[^;]*$"):
        check_adjoint(problem, between_walls(lambda p: p[0], robin(2)))
    with pytest.warns(InconclusiveWarning, match="no condition on the costate of c at x_low"):
        check_adjoint(problem, between_walls(extrapolated, robin(2)))
