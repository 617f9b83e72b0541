"""A model that jumps or is singular where the path goes never gives a success."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.discretise.jumps import jump_near, jump_on
from tests.support import landscape

T = np.linspace(0, 1, 11)
ACROSS = np.linspace([-1.0], [1.0], 11)


@pytest.mark.parametrize(
    ("keys", "jumps"),
    [
        ({"potential": "Abs(x)"}, True),
        ({"potential": "5*Heaviside(x - 0.33)"}, True),
        ({"potential": "x^2 + 0.01*Max(x, 0)"}, True),
        ({"drift": ["where(x < 0.25, 1, 2)"]}, True),
        ({"potential": "0", "running_cost": "sign(x)"}, True),
        ({"potential": "Abs(x)^3 + Max(x, 0)^2"}, False),
        ({"potential": "Abs(x - 2) + Abs(x + 1)"}, False),
        ({"potential": "x*Heaviside(t - 0.5)"}, False),
        ({"drift": ["Abs(x)"], "running_cost": "where(x < 0.25, x, 0.25)"}, False),
    ],
)
def test_jumps_are_told_from_corners(keys, jumps):
    assert bool(jump_on(landscape([-1], [1], **keys), T, ACROSS)) is jumps


def test_pairs_and_fields_can_jump():
    rest = {"control": {"horizon": 1}, "states": {"initial": [[-1], [1]], "target": [[1], [-1]]}}
    model = {"kind": "particles", "coordinates": ["x"], "pair_energy": "Abs(x_i - x_j)"}
    bodies = bn.load_problem({"model": model} | rest)
    assert jump_on(bodies, T, np.stack([ACROSS, -ACROSS], axis=1))
    assert not jump_on(bodies, T, np.stack([ACROSS, ACROSS + 1], axis=1))
    rest["states"] = {"initial": "-1", "target": "1"}
    rest["domain"] = {"coordinates": ["x"], "bounds": [0, 1], "shape": [8], "boundary": "periodic"}
    for energy, jumps in (("Abs(phi)", True), ("Abs(phi)^3 + phi*Heaviside(x - 0.5)", False)):
        model = {"kind": "field", "fields": ["phi"], "reaction_energy": energy}
        field = bn.load_problem({"model": model} | rest)
        assert bool(jump_on(field, T, ACROSS * np.ones(8))) is jumps


def test_a_bridge_across_a_jump_has_not_converged():
    with pytest.warns(bn.SolveWarning, match="crosses a jump"):
        assert not bn.solve(landscape([-1], [1], potential="Abs(x)")).converged
    beside = bn.solve(landscape([0.5], [1.5], potential="Abs(x)"))
    assert beside.converged and beside.cost == pytest.approx((1 + 1) ** 2 / 2)


def test_apic_warns_of_a_jump_that_its_noise_reaches():
    problem = landscape([0], None, potential="0", noise=0.25, terminal_cost="where(x < 0.5, 1, 0)")
    with pytest.warns(bn.SolveWarning, match="biased"):
        bn.apic_control(problem, 256)
    assert not jump_near(problem.replace({"control.noise": 1e-4}), T, 0 * ACROSS)


@pytest.mark.deep
def test_a_path_through_a_pole_has_not_converged():
    with pytest.warns(bn.SolveWarning, match="singularity"):
        assert not bn.solve(landscape([-1], [1], potential="1/x^2")).converged


def test_a_path_across_a_jump_never_passes():
    """The straight line costs 7. The optimum hurries through the toll, and costs 5.1."""
    toll = landscape([-1], [1], potential="0", running_cost="10*Heaviside(x)")
    result = bn.verify(toll, (T, ACROSS))
    assert result.verdict == "inconclusive" and "jump" in str(result)
