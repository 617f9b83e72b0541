"""What a run's figure shows, read back from the figure itself."""

from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from PIL import Image

import bridge_numerics as bn
from bridge_numerics.cli import main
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


def line_run(**more):
    model = {"fields": ["a", "b"], "reaction": ["light", "pump"]}
    source = tables(model, [6], "no-flux", [["0", "0"], ["x", "free"]], horizon=1.0)
    source["inputs"] = {"light": {}, "pump": {"uniform": True}}
    return made_up(bn.load_problem(source | more), (2, 6))


def plane_run():
    source = tables({"controls": ["reaction"]}, [4, 4], "no-flux", ["0", "x"], horizon=1.0)
    return made_up(bn.load_problem(source), (4, 4))


def maps(figure):
    return {a.get_title(): a.collections[0] for a in figure.get_axes() if a.collections}


def test_a_line_has_kymographs_on_its_uneven_times_and_shows_each_input():
    run = line_run()
    figure = run.plot()
    found = maps(figure)
    assert list(found) == ["a", "b", "input light"]
    assert np.array_equal(found["b"].get_array(), run.state[:, 1])
    assert np.array_equal(found["input light"].get_array(), run.control[:, 0])
    edges = np.asarray(found["a"].get_coordinates()[:, 0, 1])
    assert edges == pytest.approx([0, 0.005, 0.015, 0.025, 0.035, 0.56 / 3, 1 / 2, 5 / 6, 1])
    assert found["a"].get_rasterized() and run.control[:, 1, 0].tolist() in drawn(figure)
    assert run.problem.target[0].tolist() in drawn(figure)


def test_a_time_between_nodes_is_interpolated():
    run = line_run()
    (axes,) = run.plot("b", times=[0.5, 1], control=False).get_axes()
    assert [x.get_label() for x in axes.lines] == ["$t$ = 0.5", "$t$ = 1"]
    assert axes.lines[0].get_ydata() == pytest.approx(run.state[5:7, 1].mean(axis=0))
    assert len(run.plot("b", times=0.5).get_axes()) == 3  # The two inputs are added.


def test_expressions_hold_operators_inputs_costates_and_parameters():
    run = line_run(parameters={"k": 3.0}, definitions={"twice": "2*a"})
    (x,), t = run.problem.domain.axes(), T[:, None]
    run.state[:, 0] = (1 + t) * x**2  # Differences of a parabola are exact, also beside a wall.
    expected = {
        "laplacian(twice) + k*t": 4 * (1 + t) + 3 * t + 0 * x,
        "grad(a)": 2 * (1 + t) * x,
        "diff(x*pump, x)": run.control[:, 1, :1] + 0 * x,
        "light*Lambda_b": run.control[:, 0] * run.costate[:, 1],
    }
    figure = run.plot([*expected, "integral(b)"], control=False)
    for mesh, values in zip(maps(figure).values(), expected.values(), strict=True):
        assert np.asarray(mesh.get_array()) == pytest.approx(values)
    assert drawn(figure)[-1] == pytest.approx(run.state[:, 1].mean(axis=1))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_only_a_signed_quantity_gets_a_diverging_map_whatever_its_unit(unit):
    run = line_run()
    run.state[:] *= unit
    run.state[:, 1] -= 0.2 * unit
    run.state[0, 0, 0] = -1e-6 * unit
    density, signed = maps(run.plot(["a", "b"], control=False)).values()
    assert (density.cmap.name, signed.cmap.name) == ("viridis", "RdBu_r")
    assert signed.norm(0) == 0.5 and signed.norm.vmax == run.state[:, 1].max()


def test_expressions_of_a_landscape_and_of_bodies():
    run = made_up(case("bent-path"), (2,))
    (x, y), control = run.state.T, run.control[:, 1]
    assert drawn(run.plot("x*u_y + t*p_y"))[0] == pytest.approx(x * control + T * y)
    run = made_up(case("log-gas"), case("log-gas").initial.shape)
    lines = drawn(run.plot("N*x**2"))
    assert np.transpose(lines[:3]) == pytest.approx(3 * run.state[..., 0] ** 2)
    assert all(each.tolist() in lines for each in run.control[..., 0].T)


def test_the_controls_of_bodies_in_a_plane_are_arrows_and_colours():
    problem = bn.load_problem("cell-fate")
    run = made_up(problem, problem.initial.shape)
    arrows, dots = (a.collections[0] for a in run.plot(times=1 / 3).get_axes()[2:4])
    assert np.column_stack([arrows.U, arrows.V]) == pytest.approx(run.control[5, :, :2])
    assert np.asarray(dots.get_offsets()) == pytest.approx(run.state[5, :, :2])


def test_a_velocity_in_a_vacuum_is_shown_as_its_flux():
    model = {"controls": ["flux"], "mobility": "phi"}
    problem = bn.load_problem(tables(model, [6], "no-flux", ["1", "1"], horizon=1.0))
    run = made_up(problem, (6, 1))
    run.state[:] += 1
    assert np.array_equal(maps(run.plot())["control u"].get_array(), run.control[..., 0])
    run.state[:, 0] = 0
    assert np.array_equal(
        maps(run.plot())["control φ*u"].get_array(), run.state * run.control[..., 0]
    )


def test_a_final_layer_does_not_blank_the_earlier_controls():
    run = plane_run()
    run.control[-1] *= 50
    scale = run.plot().get_axes()[5].images[0].norm
    assert scale.vmax == run.control[[0, 5, 6]].max() and scale.extend == "max"


def test_no_panel_is_empty():
    model = {"fields": ["a", "b"], "controls": {"a": ["reaction"]}}
    source = tables(model, [4, 4], "no-flux", [["0", "0"], ["x", "free"]], horizon=1.0)
    run = made_up(bn.load_problem(source), (2, 4, 4))
    run.control[:, 1], run.error[:] = 0, np.nan
    panels = run.plot().get_axes()
    assert len(panels) == 3 * 4 + 1 and all(a.images and not a.texts for a in panels)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--times", "0,1.5"], "1.5 is outside the run"),
        (["--times", "nan"], "outside the run"),
        (["--show", "lihgt"], "light"),
        (["--show", "open('x')"], "unknown name 'open'"),
        (["--show", "log(-1 - a**2)"], "show: in"),
    ],
)
def test_the_command_refuses_what_it_cannot_draw(options, message, tmp_path, capsys):
    line_run().save(tmp_path / "run.npz")
    assert main(["plot", str(tmp_path / "run.npz"), *options]) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "run.png").exists()


def test_the_command_writes_a_movie_of_chosen_times_and_a_vector_picture(tmp_path):
    line_run().save(tmp_path / "run.npz")
    command = ["plot", str(tmp_path / "run.npz"), "--show", "a*b", "--no-control", "--out"]
    assert main([*command, str(tmp_path / "a.gif"), "--times", "0,0.2,0.9"]) == 0
    with Image.open(tmp_path / "a.gif") as movie:
        assert movie.n_frames == 3
    assert main([*command, str(tmp_path / "a.svg")]) == 0
    assert (tmp_path / "a.svg").read_text().count("<image") == 2  # The map and its colour bar.


def test_a_squared_gradient_is_the_square_of_the_gradient_that_is_drawn():
    run = line_run()
    slope = np.gradient(run.state[:, 0], *run.problem.domain.axes(), axis=1, edge_order=2)
    (mesh,) = maps(run.plot("grad(a)**2", control=False)).values()
    assert np.asarray(mesh.get_array()) == pytest.approx(slope**2)


def test_a_control_that_is_only_negative_is_drawn_about_zero():
    run = line_run()
    run.control[:] -= 1
    mesh = maps(run.plot())["input light"]
    assert mesh.cmap.name == "RdBu_r" and mesh.norm(0) == 0.5


@pytest.mark.parametrize("choice", [{"times": [0, 1]}, {"show": "phi"}])
def test_no_colour_is_clipped_in_what_was_asked_for(choice):
    run = plane_run()
    run.control[-1] *= 50
    run.state[-1, 0, 0] = 900
    state, *_, control = (a.images[0].norm for a in run.plot(**choice).get_axes() if a.images)
    assert (state.vmax, control.vmax) == (900, run.control[-1].max())


def test_the_components_of_an_integral_are_not_labelled_as_its_size():
    (axes,) = plane_run().plot("integral(grad(phi))", control=False).get_axes()
    assert axes.get_ylabel() == "integral(grad(φ))"


def test_close_times_have_distinct_labels_and_many_times_a_short_legend():
    def labels(times):
        (axes,) = line_run().plot("b", times=times, control=False).get_axes()
        return [x.get_text().removeprefix("$t$ = ") for x in axes.get_legend().get_texts()]

    assert labels([0.12345, 1 / 3, 1 / 3 + 1e-4]) == ["0.12345", "0.3333", "0.3334"]
    assert labels(np.arange(51) / 50) == [f"{k / 10:g}" for k in range(11)]


def test_the_error_of_an_exact_target_spans_the_whole_run():
    run = plane_run()
    run.error[-1] = 0
    assert run.plot().get_axes()[-1].get_xlim()[1] >= 1


def test_names_stay_text_when_the_host_program_uses_latex():
    with mpl.rc_context({"text.usetex": True}):
        figure = line_run().plot("Lambda_b", control=False)
    assert not any(text.get_usetex() for text in figure.findobj(mpl.text.Text))


def test_three_states_are_mixed_as_colours_only_between_0_and_1():
    def strips(problem):
        return len(made_up(problem, (len(problem.initial), 3)).plot(control=False).get_axes())

    problem = bn.load_problem("reaction-diffusion")
    assert strips(problem.replace({"states.target.states": ["5*x", "-y", "0"]})) > strips(problem)


def test_an_error_is_on_a_logarithmic_axis_if_it_spans_a_decade():
    run = plane_run()
    assert run.plot().get_axes()[-1].get_yscale() == "linear"
    run.error[-1] = 1e-3
    assert run.plot().get_axes()[-1].get_yscale() == "log"


def test_a_figure_of_an_ensemble_says_that_it_shows_the_mean():
    run = replace(line_run(), method="simulation")
    assert not run.plot("a**2").get_suptitle()
    assert "mean" in replace(run, details={"standard_error": run.state}).plot("a**2").get_suptitle()
