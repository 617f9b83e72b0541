"""The typeset model of smoothed particles is the one that the solvers use."""

import numpy as np
import pytest

from bridge_numerics import load_problem
from bridge_numerics.discretise.build import task_of
from bridge_theory import derive
from tests.theory.symbolic import field

HEADING = "Smoothed particles"


def test_only_the_papers_closure_gets_the_section():
    assert HEADING in derive(field() | {"particles": {"count": 4}}).latex()
    assert HEADING not in derive(field() | {"particles": {"closure": "consistent"}}).latex()
    assert HEADING not in derive(field()).latex()


def test_the_effective_potential_needs_a_constant_mobility_and_fixed_amplitudes():
    base = {"controls": ["flux"], "mobility": "3", "transport_energy": "phi**2"}

    def text(**change):
        return derive(field(**base | change) | {"particles": {}}).latex()

    assert r"V_{\mathrm{eff}} = -\frac{9}{2}" in text()
    for change in ({"mobility": "phi"}, {"reaction": ["phi"]}, {"transport_energy": "t*phi**2"}):
        assert r"V_{\mathrm{eff}}" not in text(**change)


def test_the_solvers_average_the_mobility_over_the_kernel_as_typeset():
    typeset = " ".join(derive("droplets").latex().split())
    assert r"+ \sqrt{M_{i}}\, \mathbf{u}_{i}" in typeset
    assert r"\int_{\Omega} \phi^{3} K_{i}" in typeset
    tables = field("x", controls=["flux"], mobility="phi**3", control={"horizon": 1.0})
    tables["domain"] |= {"bounds": [[-5, 5]], "shape": [100], "boundary": "periodic"}
    tables["control"] |= {"steps": 2, "terminal_weight": 1.0}
    tables["particles"] = {"count": 1, "width": 0.5}
    layout = {"layout": "lattice", "states": [2.0]}
    tables["states"] = {"initial": layout, "target": layout}
    task = task_of(load_problem(tables))
    # For one kernel, ∫ K (aK)³ / ∫ K = a³/2, where m at the centre would be a³. The grid sum of
    # a Gaussian that is 2.5 cells wide is exact to exp(−π² · 2.5²).
    assert task.system.actuation(0.0, task.initial[0]).gain == pytest.approx(
        np.sqrt([4.0]), rel=1e-12
    )
