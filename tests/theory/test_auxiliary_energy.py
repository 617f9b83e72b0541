"""Energies that hold an auxiliary field, against exact solutions of its equation."""

from dataclasses import replace

import pytest
import sympy as sp

from bridge_theory import InputError, derive
from tests.theory.auxiliary_cases import POISSON, problem

t, x, k, e = sp.symbols("t x k e", real=True)
c, psi = (sp.Function(name, real=True)(t, x) for name in ("c", "psi"))
GROUNDED = {"psi": {"x_low": {"value": 0}}}
CHARGED = {"psi": {"x_low": {"value": 3}}}


def descent(energy, equation=POISSON, **keys):
    return problem(equation, "0", model={"reaction_energy": energy}, **keys)


@pytest.mark.parametrize(
    ("energy", "density", "permittivity", "walls"),
    [
        ("c*psi", c * psi, 1, GROUNDED),
        ("grad(psi)**2/(2*c)", psi.diff(x) ** 2 / (2 * c), 1 / c, GROUNDED),
        ("c*psi - grad(psi)**2/2", c * psi - psi.diff(x) ** 2 / 2, 1, CHARGED),
    ],
)
def test_the_force_is_the_slope_of_the_energy(energy, density, permittivity, walls):
    """ψ is integrated from its closed wall at 2π, and from its value at 0."""
    model = descent(energy, f"div({str(permittivity).replace('(t, x)', '')}*grad(psi)) + c")
    derivation = derive(model | {"walls": walls})
    state, change = 1 + x + e * x**2, x**2
    charge = sp.integrate(state, x)
    slope = (charge.subs(x, 2 * sp.pi) - charge) / sp.S(permittivity).subs(c, state)
    potential = walls["psi"]["x_low"]["value"] + sp.integrate(sp.expand(slope), x)

    def total(expr):
        return sp.integrate(
            sp.cancel(expr.subs({psi: potential, c: state}).doit()), (x, 0, 2 * sp.pi)
        )

    (rate,) = derivation.components["dynamics"].sympy
    force = rate.subs(sp.Function("S_c", real=True)(t, x), 0)
    assert sp.expand((total(force * change) + total(density).diff(e)).subs(e, 0)) == 0
    assert replace(derivation.model) == derivation.model


@pytest.mark.parametrize("term", ["grad(psi)**2/2", "(c - 1/3)*psi/2"])
def test_ohta_kawasaki_has_its_dispersion_relation(term):
    energy = f"grad(c)**2/2 - c**2/2 + 5*{term}"
    model = {"mobility": "1", "transport_energy": energy, "controls": ["flux"]}
    derivation = derive(problem(POISSON, "0", model=model))
    assert sp.expand(derivation.components["growth_rate"].sympy) == k**2 - k**4 - 5


@pytest.mark.parametrize(
    ("tables", "reason"),
    [
        (descent("psi**4"), "own energy"),
        (descent("c*psi", "psi - c"), "stands for a formula"),
        (descent("c*psi", f"{POISSON} + diff(psi, x) - psi"), "not self-adjoint"),
        (descent("c*psi", {"psi": f"{POISSON} + w", "w": "laplacian(w) - c"}), "holds another"),
        (descent("c*psi", walls=CHARGED), "a wall does work"),
        (descent("psi*diff(c, x)", "laplacian(psi) - psi + diff(c, x)"), "holds a derivative"),
        (descent("c*psi", "laplacian(laplacian(psi)) + c"), "more than the second order"),
    ],
)
def test_any_other_energy_is_refused(tables, reason):
    with pytest.raises(InputError, match=reason):
        derive(tables)
