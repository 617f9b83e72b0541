"""`check_adjoint`, on costate equations that are written out by hand."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.testing import check_adjoint
from tests.verification.solvers import adjoint, laplacian, line_field, plant

PENDULUM = {
    "model": {"kind": "landscape", "coordinates": ["q", "w"], "drift": ["w", "-sin(q) - drag*w"]},
    "parameters": {"drag": 0.4},
    "control": {"horizon": 2},
    "states": {"initial": [0, 0], "target": [3, 0]},
}


def pendulum(drag=0.4, gravity=1.0, coupling=1.0, extra=0.0):
    return lambda t, x, p: [gravity * np.cos(x[0]) * p[1] + extra, drag * p[1] - coupling * p[0]]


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
    check_adjoint(PENDULUM, pendulum())
    with pytest.raises(AssertionError, match=message):
        check_adjoint(PENDULUM, function)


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
