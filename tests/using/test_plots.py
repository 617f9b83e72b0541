"""What a run's figure shows, read back from the figure itself."""

import numpy as np
import pytest

import bridge_numerics as bn
from tests.grid.problems import tables
from tests.support import case

T = np.array([0, 0.01, 0.02, 0.03, 0.04, 1 / 3, 2 / 3, 1])


def made_up(problem, control_shape):
    generator = np.random.default_rng(0)
    state = generator.random((len(T), *problem.initial.shape))
    control = generator.random((len(T), *control_shape))
    return bn.Run(problem, "bridge", T, state, control, state, 2 - T, 1.0, True)


def drawn(figure):
    return [np.ravel(line.get_ydata()).tolist() for a in figure.get_axes() for line in a.lines]


def test_a_bounded_input_is_named_and_shown_with_its_bounds():
    run = made_up(case("van-der-pol-bounded"), (1,))
    figure, (each,) = run.plot(), run.problem.model.inputs
    assert run.control[:, 0].tolist() in drawn(figure)
    assert all([float(bound)] * 2 in drawn(figure) for bound in each.bounds)
    assert each.name in figure.get_axes()[1].get_legend().get_texts()[0].get_text()
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_free_entry_is_not_drawn_as_a_target():
    problem = case("free-speed").replace({"states.initial": [0.0, 0.25]})
    lines = drawn(made_up(problem, (1,)).plot())
    assert [problem.target[0]] in lines and [0.25] not in lines


def test_fields_and_inputs_are_shown_at_even_times():
    model = {"fields": ["a", "b"], "reaction": ["light", "pump"]}
    source = tables(model, [6], "no-flux", [["0", "0"], ["x", "free"]], horizon=1.0)
    source["inputs"] = {"light": {}, "pump": {"uniform": True}}
    run = made_up(bn.load_problem(source), (2, 6))
    figure = run.plot()
    rows = np.reshape(figure.get_axes()[:15], (3, 5))
    assert [a.get_title() for a in rows[0, :4]] == [f"$t$ = {k / 3:.3g}" for k in range(4)]
    assert [bool(a.lines) for a in rows[:, 4]] == [True, False, False]
    assert rows[2, 1].lines[0].get_ydata() == pytest.approx(run.control[5, 0])
    assert run.control[:, 1, 0].tolist() in drawn(figure)
