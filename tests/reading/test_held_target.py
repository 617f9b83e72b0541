"""`terminal_weight = inf` holds the target exactly, also beside a terminal cost."""

import json
import math

import numpy as np
import pytest
import sympy as sp

import bridge_numerics as bn
from bridge_numerics.cli import main
from bridge_theory import derive
from tests.analysis.stating import field, optimum, point, result

# Without physics x goes straight to 1, at the cost 1/2. Then y ends where y²/2 + (y − 1)² is
# least, at 2/3, which adds 1/3.
HELD = point(
    [0, 0], [1, "free"], drift=[0, 0], terminal_cost="(y - x)**2", terminal_weight=math.inf
)
FINAL_STATE, LEAST_COST = [1, 2 / 3], 5 / 6


@pytest.mark.parametrize(
    ("weight", "exact", "enforced"),
    [(math.inf, True, True), ("inf", True, True), (2.0, False, True), (None, False, False)],
)
def test_the_weight_decides_how_the_target_counts(weight, exact, enforced):
    problem = bn.load_problem(HELD, overrides={"control.terminal_weight": weight})
    assert (problem.exact_target, problem.target_enforced) == (exact, enforced)
    assert problem.terminal_weight == (None if exact else weight)


@pytest.mark.parametrize("weight", [-math.inf, math.nan, 0])
@pytest.mark.parametrize("read", [bn.load_problem, derive])
def test_any_other_weight_must_be_positive(read, weight):
    with pytest.raises(bn.InputError, match=r"control\.terminal_weight: must be positive.*= inf"):
        read(HELD | {"control": HELD["control"] | {"terminal_weight": weight}})


def test_it_is_solved_saved_and_replayed(tmp_path):
    bn.solve(bn.load_problem(HELD)).save(tmp_path / "run.npz")
    run = bn.load_run(tmp_path / "run.npz")
    assert run.converged and run.problem.exact_target
    for each in (run, bn.simulate(run.problem, run)):
        assert each.cost == pytest.approx(LEAST_COST)
        assert each.state[-1] == pytest.approx(FINAL_STATE)


def test_the_command_sets_it_and_verify_judges_both_entries(tmp_path, capsys):
    file, t = tmp_path / "held.toml", np.linspace(0, 1, 21)
    file.write_text(
        '[model]\nkind = "landscape"\ncoordinates = ["x", "y"]\ndrift = [0, 0]\n'
        '[control]\nhorizon = 1\nterminal_cost = "(y - x)**2"\n'
        '[states]\ninitial = [0, 0]\ntarget = [1, "free"]\n'
    )
    for end, verdict in [(FINAL_STATE, "pass"), ([1, 0], "fail"), ([0.75, 0.5], "fail")]:
        np.savez(tmp_path / "mine.npz", t=t, state=np.outer(t, end))
        held = ["--set", "control.terminal_weight=inf", "--json"]
        main(["verify", str(file), str(tmp_path / "mine.npz"), *held])
        assert json.loads(capsys.readouterr().out)["verdict"] == verdict


def test_apic_asks_for_a_finite_weight():
    problem = bn.load_problem(HELD, overrides={"control.noise": 0.1})
    with pytest.raises(bn.InputError, match=r"control\.terminal_weight: .*a finite weight"):
        bn.solve(problem, "apic")


def test_the_terminal_cost_sets_the_final_costate_of_free_entries_alone():
    derivation = derive(HELD)
    x, y, nu = (derivation.symbols[name] for name in ("x", "y", "nu_x"))
    held, free = derivation.equations["transversality"].sympy
    assert held == nu and sp.expand(free - 2 * (y - x)) == 0
    assert "leaves that entry free" in derivation.equations["terminal"].assumption


def test_the_closed_forms_count_the_terminal_cost():
    assert optimum(HELD).cost == pytest.approx(LEAST_COST)
    assert result(HELD, "least_cost") == pytest.approx(LEAST_COST)
    # At any horizon the cost is 1/2T + 1/(1 + 2T).
    assert result(HELD, "short_horizon", T=0.25) == pytest.approx(2 + 1 - 0.5)


def test_a_formula_that_would_omit_the_terminal_cost_is_left_out():
    keys = {"terminal_weight": math.inf}
    well = point([0], [1], potential="x**2/2", **keys)
    source = field("0", "1", controls=["reaction"], reaction=["-c"], **keys)
    for problem, cost, name in [(well, "x", "long_horizon"), (source, "c", "short_horizon")]:
        assert name in derive(problem).equations
        costed = problem | {"control": problem["control"] | {"terminal_cost": cost}}
        assert name not in derive(costed).equations


@pytest.mark.parametrize(("target", "on_walls"), [(["1", "free"], False), (["free", "1"], True)])
def test_a_held_field_leaves_no_final_term_on_the_walls(target, on_walls):
    keys = {"terminal_cost": "x*diff(a, x)", "terminal_weight": math.inf}
    problem = field(["0", "0"], target, "no-flux", controls=["reaction"], **keys)
    assert ("walls" in derive(problem).equations["transversality"].assumption) == on_walls
