"""Amplitude and phase, arrows, directors and defects, read back from a run's figure."""

import numpy as np
import pytest
from matplotlib.quiver import Quiver

import bridge_numerics as bn
from bridge_numerics.figures.defects import defects
from bridge_numerics.problem.domain import Domain

BOX = Domain(((-2.0, 2.0), (-1.0, 3.0)), (16, 20))
X, Y = BOX.mesh()
TORUS = Domain(((-np.pi, np.pi),) * 2, (16, 16), "periodic")


def panels(kind, components, domain=BOX, show=None):
    """The first column of the figure of a run that rests at these components."""
    names = ["x", "y"][: len(domain.shape)]
    tables = {
        "model": {"kind": "field", "fields": {"f": kind}, "controls": ["reaction"]},
        "domain": {"coordinates": names, "bounds": domain.bounds, "shape": domain.shape},
        "control": {"horizon": 1.0},
        "states": {"initial": [["0", "0"]], "target": [["1", "0"]]},
    }
    t, state = np.linspace(0, 1, 4), np.stack([components] * 4)
    run = bn.Run(bn.load_problem(tables), "bridge", t, state, state, state, 2 - t, 1.0, True)
    return [a for a in run.plot(show, times=0, control=False).get_axes() if a.get_ylabel()]


def quiver_of(axes):
    (found,) = (each for each in axes.collections if isinstance(each, Quiver))
    return found


def test_defects_are_found_to_second_order_with_their_signs():
    z, plus, minus = X + 1j * Y, 0.71 + 0.33j, -1.08 + 1.9j
    places, windings = defects((z - plus) * np.conj(z - minus), BOX)
    assert windings.tolist() == [-1, 1]
    # Bilinear interpolation errs by Σ h² f″/8, where f″ = 2, and the slope is the distance.
    allowed = np.sum(BOX.spacing**2) / 4 / abs(plus - minus)
    assert places @ [1, 1j] == pytest.approx([minus, plus], abs=allowed)


def test_the_charges_on_a_torus_cancel_though_defects_lie_on_its_seam():
    x, y = TORUS.mesh()
    places, windings = defects(np.sin(x) + 1j * np.sin(y), TORUS)
    assert len(windings) == 4 and windings.sum() == 0
    assert np.sin(places) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("order", [0 * X + 0j, np.sin(3 * X + Y) * np.exp(0.4j), np.exp(3j * X)])
def test_a_vacuum_a_standing_wave_and_a_plane_wave_have_none(order):
    assert not defects(order, BOX).windings.size


def test_a_complex_field_shows_its_amplitude_and_its_phase():
    psi = (X - 0.3) - 1j * (Y - 1.1)
    amplitude, phase, _ = panels("complex", [psi.real, psi.imag])
    assert np.asarray(amplitude.images[0].get_array()) == pytest.approx(np.abs(psi).T)
    assert np.asarray(phase.images[0].get_array()) == pytest.approx(np.angle(psi).T)
    assert [len(line.get_xdata()) for line in phase.lines] == [0, 1]
    assert phase.lines[1].get_xydata()[0] == pytest.approx([0.3, 1.1])
    assert [text.get_text() for text in phase.get_legend().get_texts()] == ["−1"]


def test_a_phase_on_a_line_is_broken_where_it_wraps():
    line = Domain(((0.0, 6.0),), (24,))
    (x,) = line.axes()
    amplitude, phase, _ = panels("complex", [2 * np.cos(x), 2 * np.sin(x)], line)
    assert amplitude.lines[0].get_ydata() == pytest.approx(2) and amplitude.get_ylim()[0] <= 0
    assert np.nanmax(np.abs(np.diff(phase.lines[0].get_ydata()))) == pytest.approx(0.25)


def test_arrows_point_along_the_vector():
    arrows = quiver_of(panels("vector", [-Y, X])[0])
    assert np.angle(arrows.U + 1j * arrows.V) == pytest.approx(np.angle(1j * arrows.X - arrows.Y))


def test_directors_are_the_leading_eigenvectors_and_defects_have_half_a_charge():
    axes = panels("nematic", [X - 0.3, Y - 1.1])[0]
    rods = quiver_of(axes)
    a, b = rods.X - 0.3, rods.Y - 1.1
    leading = np.linalg.eigh(np.moveaxis([[a, b], [b, -a]], -1, 0)).eigenvectors[..., -1]
    assert rods.U * leading[:, 1] == pytest.approx(rods.V * leading[:, 0])
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["+½"]


def test_an_expression_is_drawn_as_its_own_type_asks():
    (curl,) = panels("vector", [-Y, X * Y], show="curl(f)")
    assert np.asarray(curl.images[0].get_array()) == pytest.approx(1 + Y.T)
    (slope,) = panels("nematic", [X * Y, X], show="grad(f_xx)")
    arrows = quiver_of(slope)
    assert pytest.approx(arrows.V * arrows.Y) == arrows.U * arrows.X
    amplitude, phase = panels("complex", [X, Y], show="I*conjugate(f)*Lambda_f")
    assert np.asarray(amplitude.images[0].get_array()) == pytest.approx((X**2 + Y**2).T)
    assert np.asarray(phase.images[0].get_array()) == pytest.approx(np.pi / 2)


def test_a_field_that_is_not_finite_does_not_look_like_one_of_zero():
    said = [[x.get_text() for x in panels("vector", [y, X])[0].texts] for y in (Y, np.nan * Y)]
    assert said == [[], ["not finite"]]
