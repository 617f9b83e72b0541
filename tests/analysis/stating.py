"""Problems as tables, and their results as functions of numbers."""

import numpy as np
import sympy as sp

from bridge_theory import derive
from bridge_theory.analysis import closed_form
from bridge_theory.reading.document import read_document
from bridge_theory.reading.model import read_model
from bridge_theory.reading.stated import read_stated

_MODEL = (
    *("potential", "drift", "controls", "mobility", "velocity", "reaction", "states"),
    *("transport_energy", "reaction_energy", "shared_flux", "energy", "pair_energy"),
    "pair_velocity",
)


def _tables(model, initial, target, keys):
    model |= {key: keys.pop(key) for key in _MODEL if key in keys}
    more = {key: keys.pop(key) for key in ("parameters", "inputs", "walls") if key in keys}
    states = {"initial": initial} | ({} if target is None else {"target": target})
    return {"model": model, "control": {"horizon": 1.0, **keys}, "states": states} | more


def point(initial, target, **keys):
    """A landscape in x, y, z and w. `keys` go to the table in which they belong."""
    model = {"kind": "landscape", "coordinates": list("xyzw"[: len(initial)])}
    return _tables(model, initial, target, keys)


def bodies(initial, target, **keys):
    return _tables({"kind": "particles", "coordinates": ["x", "y"]}, initial, target, keys)


def field(initial, target, boundary="periodic", cells=(32,), bounds=(0, 1), **keys):
    """The field c, or the fields a and b, on a line or a square."""
    model = {"kind": "field", "fields": ["a", "b"] if isinstance(initial, list) else ["c"]}
    domain = {"coordinates": ["x", "y"][: len(cells)], "bounds": [list(bounds)] * len(cells)}
    domain |= {"shape": list(cells), "boundary": boundary}
    return _tables(model, initial, target, keys) | {"domain": domain}


def optimum(problem):
    root = read_document(problem).root
    model = read_model(root)
    return closed_form(model, read_stated(root, model))


def numbers(problem):
    """The names that a formula may hold, at their stated values."""
    control = problem["control"]
    weights = {name: control.get(name, 1) for name in ("gamma_u", "gamma_v")}
    return {"T": control["horizon"], **weights, **problem.get("parameters", {})}


def evaluated(expr, values):
    """A formula or a list of them, by NumPy, with each symbol taken from `values` by name."""
    expr = sp.Tuple(*expr) if isinstance(expr, list) else expr
    symbols = sorted(expr.free_symbols, key=str)
    found = sp.lambdify(symbols, expr, ["scipy", "numpy"], cse=not expr.has(sp.Integral))(
        *(values[x.name] for x in symbols)
    )
    return np.array(np.broadcast_arrays(*found)) if isinstance(expr, sp.Tuple) else found


def result(problem, name, **values):
    return evaluated(derive(problem).equations[name].sympy, numbers(problem) | values)


def met(equation, values):
    """Whether all the conditions of an equation hold at some values, which are taken by name."""
    sides = [(x.func, x.lhs - x.rhs) for x in equation.conditions]
    with np.errstate(all="ignore"):
        gaps = [evaluated(gap, {x: np.float64(y) for x, y in values.items()}) for _, gap in sides]
    return all(np.isfinite(y) and kind(y, 0) for (kind, _), y in zip(sides, gaps, strict=True))


def prose(problem):
    """The document on one line."""
    return " ".join(derive(problem).latex().split())
