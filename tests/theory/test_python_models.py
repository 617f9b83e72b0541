"""Models written in plain SymPy."""

from dataclasses import replace

import pytest
import sympy as sp

from bridge_theory import (
    FieldModel,
    InputError,
    LandscapeModel,
    ParticleModel,
    derive,
    div,
    dot,
    grad,
    laplacian,
)
from tests.theory.symbolic import equal, field, finite

t, x, y, eps, s = sp.symbols("t x y eps s")
phi, well = sp.Function("phi")(t, x, y), sp.Function("U")


@pytest.mark.parametrize(
    "slope",
    [grad(phi) ** 2, dot(grad(phi), grad(phi)), phi.diff(x) ** 2 + phi.diff(y) ** 2],
)
def test_plain_sympy_gives_the_same_result_as_the_file(slope):
    energy = (1 - phi**2) ** 2 + eps / 2 * slope
    model = FieldModel([phi], [x, y], controls="flux", mobility=1, transport_energy=energy)
    mine, shipped = (derive(each).equations["costate"] for each in (model, "cahn-hilliard"))
    assert mine.latex == shipped.latex
    assert mine.sympy == shipped.sympy
    assert replace(model) == model


@pytest.mark.parametrize(
    ("python", "text"),
    [
        ({"velocity": [y, 0]}, {"velocity": ["y", "0"]}),
        ({"velocity": sp.Matrix([y, phi])}, {"velocity": ["y", "phi"]}),
        ({"velocity": -grad(phi**2)}, {"velocity": "-grad(phi**2)"}),
        ({"reaction": div(phi * grad(phi))}, {"reaction": ["div(phi*grad(phi))"]}),
        ({"reaction": [sp.Derivative(phi**2, x)]}, {"reaction": ["diff(phi**2, x)"]}),
        ({"reaction": 0.5 * laplacian(phi)}, {"reaction": ["0.5*laplacian(phi)"]}),
        ({"reaction": -well(phi).diff(phi)}, {"reaction_energy": "U(phi)"}),
        ({"reaction": -well(2 * phi).diff(phi)}, {"reaction_energy": "U(2*phi)"}),
        ({"mobility": sp.Symbol("phi") ** 3}, {"mobility": "phi**3"}),
        ({"mobility": sp.Function("phi")(x, y)}, {"mobility": "phi"}),
        ({"reaction": sp.Max(phi, 0) ** 2}, {"reaction": ["Max(phi, 0)**2"]}),
        (
            {"reaction": sp.Piecewise((phi**2, (phi > 0) & (x < 1)), (0, True))},
            {"reaction": ["where(phi > 0 & x < 1, phi**2, 0)"]},
        ),
    ],
)
def test_each_way_to_write_a_field_model(python, text):
    mine, theirs = derive(FieldModel(phi, (x, y), **python)), derive(field(functions=["U"], **text))
    for name in ("state", "costate"):
        assert equal(mine.equations[name].sympy[0], theirs.equations[name].sympy[0])


def test_landscapes_and_particles():
    mine = derive(LandscapeModel([x, y], drift=[abs(x), 1]))
    assert mine.model == derive(finite("landscape", drift=["abs(x)", "1"])).model
    first, second, count = sp.symbols("x_i x_j N")
    mine = derive(ParticleModel([x], [s], pair_energy=(first - second) ** 4 / count))
    theirs = derive(finite("particles", "x", states=["s"], pair_energy="(x_i - x_j)**4/N"))
    assert mine.model == theirs.model


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: LandscapeModel([x], potential="x**2"), "potential: takes a SymPy expression"),
        (lambda: LandscapeModel([x, x]), "already in use"),
        (lambda: LandscapeModel([t]), "already in use"),
        (lambda: LandscapeModel([x + 1]), "must list symbols"),
        (lambda: LandscapeModel([x, y], drift=[x]), "1 entries where 2"),
        (lambda: LandscapeModel([x], x, [x]), "conflicts with potential"),
        (lambda: LandscapeModel([x], sp.I * x), "for complex values"),
        (lambda: LandscapeModel([x], sp.Symbol("p_x")), "another meaning"),
        (lambda: LandscapeModel([x], laplacian(x**2)), "needs a field model"),
        (lambda: LandscapeModel([x], sp.Integral(x, x)), "Evaluate it first"),
        (lambda: FieldModel([phi], [x]), "Write a field as phi"),
        (lambda: FieldModel([], [x]), "must list functions"),
        (lambda: FieldModel([phi], [x, y], controls=["flx"]), "Did you mean 'flux'"),
        (lambda: FieldModel([phi], [x, y], reaction=phi.diff(t)), "along t"),
        (lambda: FieldModel([phi], [x, y], reaction=phi.subs(x, 0)), "Write a field as"),
        (lambda: FieldModel([phi], [x, y], reaction=grad(phi)), "vector where a scalar"),
        (lambda: FieldModel([phi], [x, y], reaction=grad(phi) * grad(x)), "multiplies two vectors"),
        (lambda: FieldModel([phi], [x, y], reaction=well(x) * sp.Symbol("U")), "another meaning"),
        (lambda: FieldModel([phi], [x, y], velocity=[1, 2, 3]), "3 entries where 2"),
        (lambda: FieldModel([phi], [x, y], advected=[phi]), "after the first"),
        (lambda: ParticleModel([x], pair_energy=x**2), "x_i and x_j"),
        (lambda: ParticleModel([x], energy=sp.Symbol("x_j")), "another meaning"),
        (lambda: ParticleModel([x], controls="reaction"), "needs states"),
        (lambda: derive(x), "cannot read a Symbol"),
        (lambda: derive(LandscapeModel([x], x), given_physics=True), "field models only"),
    ],
)
def test_misuse_names_the_cause(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_results_display_in_a_notebook():
    derivation = derive("cahn-hilliard")
    shown = derivation.equations["costate"]._repr_latex_()
    assert shown.startswith(r"$$\begin{aligned} \partial_{t} \Lambda &= ")
    page = derivation._repr_markdown_()
    assert derivation.equations["costate"].latex[0] in page
    assert "#### Optimality system" in page and r"\section" not in page
