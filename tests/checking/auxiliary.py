"""Problems with auxiliary fields, and with an integral in a wall, for the tests of the checks."""

from tests.checking.problems import REACTION, field, slope, value
from tests.theory.auxiliary_cases import ADVECTION, DARCY, POISSON, stokes

PERIODIC = {"boundary": "periodic"}


def solving(equations, *args, **keys):
    """A field c, with an auxiliary field for each of `equations`."""
    equations = {"psi": equations} if isinstance(equations, str) else equations
    tables = {name: {"equation": equation} for name, equation in equations.items()}
    return field(*args, **keys) | {"auxiliary": tables}


POTENTIAL = solving(
    "div((1 + a*c**2 + x)*grad(psi)) + c",
    walls={"psi": {"x_low": value("a*c"), "x_high": slope("c - b*psi")}},
    controls=REACTION,
    reaction=["laplacian(c) - c*psi"],
)
AUXILIARY = {
    "a potential with a varying permittivity": POTENTIAL,
    "an integral in each wall": field(
        walls={"c": {"x_low": value("a*integral(x*c**2)"), "x_high": slope("c*integral(c)")}},
        controls=REACTION,
        reaction=["laplacian(c)"],
    ),
}
LARGER_AUXILIARY = {
    "a floating potential with a charged wall": solving(
        POISSON,
        walls={"psi": {"x_low": slope("a*c")}},
        control={"terminal_cost": "psi**2*(1 + x) + grad(psi)**2"},
        controls=["flux"],
        mobility="1 + psi**2",
        reaction=["laplacian(c) - c*psi"],
    ),
    "a wall that holds a field which only slides along it": solving(
        POISSON, "xy", {"psi": {"x_low": value("c**2")}}, controls=["flux"], reaction=["c*psi"]
    ),
    "a static input that acts on the end through a potential": solving(
        "laplacian(psi) - psi + diff(sin(f*c), x)",
        walls={"psi": {"x_low": slope("c"), "x_high": value(0)}},
        inputs={"f": {"uniform": True, "static": True}},
        control={"terminal_cost": "psi**2"},
        reaction=["laplacian(c) - psi"],
    ),
    "Darcy flow from an open wall": solving(
        DARCY, "xy", {"p": {"x_low": value("a")}}, controls=REACTION, reaction=[ADVECTION]
    ),
    "Stokes flow under an activity": solving(
        stokes(force=("diff(f*c, y)", "a*c")),
        "xy",
        inputs={"f": {"bounds": [-1, 2]}},
        domain=PERIODIC,
        reaction=[ADVECTION],
    ),
    "light that an input sends in": solving(
        "diff(psi, x) + a*c*psi",
        walls={"psi": {"x_low": value("f")}},
        inputs={"f": {"uniform": True}},
        reaction=["laplacian(c) + c*psi"],
    ),
    "an input that screens, under constraints": solving(
        POISSON + " - (1 + f)*psi",
        inputs={"f": {"bounds": [0, 1]}},
        control={"running_cost": "a*psi**2"},
        domain=PERIODIC,
        reaction=["laplacian(c) + psi"],
    )
    | {"constraints": {"low": {"path": "psi <= 1"}}},
    "a potential that is constrained at a free end": solving(
        "laplacian(psi) + a*c*exp(t)",
        control={"horizon": [1, 2], "terminal_cost": "psi**2"},
        domain=PERIODIC,
        controls=REACTION,
    )
    | {"constraints": {"low": {"final": "psi <= 1"}, "arm": {"final": "integral(x*psi) <= 1"}}},
}
