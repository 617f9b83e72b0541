"""A large grid starts from the optimum of a coarser one, and ends where a direct search does."""

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.discretise.build import task_of
from bridge_numerics.monitor import Monitor
from bridge_numerics.optimise import solver
from bridge_numerics.optimise.coarse_grid import CoarseGridSettings, coarse_grid
from bridge_numerics.runtime import with_runtime


def fronts(shape=(32, 32), **keys):
    states = {"states.initial": "tanh(3*(x - 1))", "states.target": "tanh(3*(y - 2))"}
    sizes = {"domain.shape": list(shape), "control.steps": 8, "control.horizon": 0.3}
    return bn.load_problem("pde-allen-cahn", overrides=sizes | states | keys)


@with_runtime
def coarsened(problem):
    return coarse_grid(problem, task_of(problem))


@with_runtime
def searched(problem, monitor=None):
    return solver.find_bridge(task_of(problem), monitor, problem=problem)


@pytest.fixture
def searches(monkeypatch):
    """The cells of each search. Any task counts as large, and none as nearly linear."""
    cells, polish = [], solver.polish

    def counted(task, *others):
        cells.append(task.initial.size)
        return polish(task, *others)

    settings = solver.MultistartSettings(smallest_staged=0, direct_steps=0, largest_explored=0)
    monkeypatch.setattr(solver, "MULTISTART", settings)
    monkeypatch.setattr(solver, "polish", counted)
    return cells


def test_a_grid_is_halved_only_if_that_saves_much_and_keeps_the_end_states():
    assert coarsened(fronts((32, 35))).problem.domain.shape == (16, 17)
    assert coarsened(fronts((32, 16))) is None
    assert coarsened(fronts(**{"states.target": "cos(8*pi*x)"})) is None


SPOT = "exp(-((x - 1.078)**2 + (y - 1.078)**2)/{})"


def test_a_grid_is_not_halved_if_that_would_miss_a_seed_of_one_cell():
    assert coarsened(fronts(**{"states.initial": "-1 + 2*" + SPOT.format(0.002)})) is None


@pytest.mark.parametrize(("width", "halved"), [(0.002, False), (0.5, True)])
def test_a_grid_is_not_halved_if_that_would_miss_a_defect_in_the_model(width, halved):
    energy = f"(1 - phi**2)**2 + eps/2*grad(phi)**2 - t*phi*{SPOT.format(width)}"
    assert (coarsened(fronts(**{"model.reaction_energy": energy})) is not None) == halved


def test_a_grid_is_not_halved_if_that_would_miss_a_defect_in_the_data(tmp_path):
    np.save(tmp_path / "spot.npy", np.pad([[1.0]], [(11, 20)] * 2))
    energy = "(1 - phi**2)**2 + eps/2*grad(phi)**2 - a*phi"
    keys = {"parameters.a": {"file": str(tmp_path / "spot.npy")}, "model.reaction_energy": energy}
    assert coarsened(fronts(**keys)) is None


def test_a_uniform_field_is_coarsened():
    assert coarsened(fronts(**{"states.initial": "0.3", "states.target": "0.3"})) is not None


@pytest.mark.deep
def test_the_coarse_optimum_leads_to_the_same_optimum_in_fewer_steps(searches):
    problem = fronts()
    direct = with_runtime(lambda: solver.find_bridge(task_of(problem)))()
    searches.clear()
    nested = searched(problem)
    assert nested.converged and 16 * 16 in searches and searches.count(32 * 32) == 2
    assert nested.cost == pytest.approx(direct.cost, rel=1e-7)  # The loosest stopping rule here.
    assert nested.details["newton_steps"] < direct.details["newton_steps"]


@pytest.mark.deep
def test_a_coarse_grid_whose_cost_is_far_off_does_not_replace_the_usual_start(
    searches, monkeypatch
):
    monkeypatch.setattr(solver, "COARSE_GRID", CoarseGridSettings(most_change=0.0))
    assert searched(fronts()).converged
    assert searches.count(32 * 32) == 3


@pytest.mark.deep
def test_a_limit_that_comes_on_the_coarse_grid_gives_a_path_on_the_fine_one(searches):
    class Brief(Monitor):
        def report(self, label, cost, residual):
            if searches[-1] == 16 * 16:
                self.expire()

    bridge = searched(fronts(), Brief())
    assert bridge.is_out_of_time and bridge.path.shape == (1, 9, 32 * 32)
    assert np.isfinite(bridge.cost)


@pytest.mark.deep
def test_a_guess_is_not_replaced_by_the_coarse_optimum(searches):
    guess = "(1 - t/2)*tanh(3*(x - 1)) + t/2*tanh(3*(y - 2))"
    assert searched(fronts(**{"states.guess": guess})).converged
    assert searches == [32 * 32]
