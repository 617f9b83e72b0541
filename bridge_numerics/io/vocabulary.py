"""The names under which solvers save their arrays."""

import re
from collections.abc import Container, Hashable

# Julia calls its state u, so u is the state if nothing else is.
STATES = ("state", "states")
OTHER_STATES = (
    *("y", "x", "ys", "xs", "x_opt", "sol", "solution", "path", "trajectory", "data", "field"),
    *("value", "values", "z", "", "u"),
)
CONTROLS = ("control", "controls", "flux_control", "reaction_control", "direct_control")
OTHER_CONTROLS = ("u", "S", "us", "u_opt", "ctrl", "input", "inputs")
COSTATES = ("costate", "costates", "Lambda", "p", "adjoint")
# The names of one variable's control and costate.
OF_A_CONTROL = ("u_{}", "S_{}", "control_{}", "{}_control")
OF_A_COSTATE = ("p_{}", "costate_{}", "Lambda_{}")
# What the two parts of a complex number are called.
REAL_AND_IMAGINARY = (("re", "im"), ("real", "imag"), ("r", "i"))
# What an exported run says of a round grid.
GEOMETRY, CELL_VOLUME = "geometry", "cell_volume"
# Attributes of a file or of a group that are read like its arrays.
SEED = "hbridge_seed"
ATTRIBUTES = ("t", "time", SEED, f"{SEED}_", GEOMETRY, f"{GEOMETRY}_")
# Columns of a long table that say which variable, or which body, a row belongs to.
VARIABLE_LABELS = ("variable", "name", "field", "component")
LABELS = ("body", "id", "particle", "agent", "i", *VARIABLE_LABELS)
# The two lists of places that a mesh has, by the name of the axis that runs over each.
POINT, CELL, VECTOR = "point", "cell", "vector"
PLACES = {
    POINT: ("points", "nodes", "vertices", "coords", "coordinates", "doflocs", "xy", "xyz"),
    CELL: ("centroids", "cell_centres", "cell_centers"),
}
LIKE_A_CONTROL = re.compile(
    r"^(u|s|v|f|lam)(\d|_|$)|^u[a-z]$|(^|_)u$|contr|ctrl|input|forc(e|ing)|actuat|source|flux|"
    r"costate|adjoint|lambda"
)
LIKE_A_DIAGNOSTIC = re.compile(
    r"^(h|j|k|n|i|dt|id)$|cost|energ|hamilt|err|resid|index|step|iter|mass|speed|norm|objective|"
    r"potential|time|target|exact|unnamed|^(node|vertex|point|cell)s?$|^vtk|^\w+:|tag|marker|domain"
)
# What a solver of a constrained or a bang-bang problem saves beside its control.
OF_AN_OPTIMUM = re.compile(r"(accumulated_)?multiplier|switching_times|transition_")
NUMBERED = re.compile(r"(.*?)[\s_:(\[]*(\d{1,9})[)\]]?")


def spellings(axis: str, index: int) -> tuple[str, ...]:
    """The names of the coordinates along an axis."""
    return (axis, f"axis {index}", *(axis + end for end in ("s", "grid", "c", "coords")))


def unclaimed(name: str, taken: Container[Hashable]) -> str:
    """One of our names. If the user has `taken` it, it ends in an underscore."""
    return unclaimed(f"{name}_", taken) if name in taken else name


def leaf_of(key: str) -> str:
    """The name of an array without those of its groups."""
    return key.rpartition("/")[2]


def folded(name: str) -> str:
    """`name` without case and separators."""
    return re.sub(r"[\s_-]", "", name).lower()
