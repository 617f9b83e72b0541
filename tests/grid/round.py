"""Small problems in a cylinder or a ball, and the calculus there, written out by hand."""

import sympy as sp

import bridge_numerics as bn

ANGLES = {"cylindrical": 1, "spherical": 2}
t, r, z = sp.symbols("t r z", real=True)


def tables(geometry, shape, model, states, radii=(0, 1), control=None, **further):
    """A problem in r, and in z from 0 to 1. Its one field is c, unless `model` says otherwise."""
    return {
        "model": {"kind": "field", "fields": ["c"], "controls": ["reaction"]} | model,
        "domain": {
            "geometry": geometry,
            "coordinates": ["r", "z"][: len(shape)],
            "bounds": [list(radii), [0, 1]][: len(shape)],
            "shape": list(shape),
        },
        "control": {"horizon": 0.1} | (control or {}),
        "states": dict(zip(("initial", "target"), states, strict=False)),
    } | further


def posed(*arguments, **keys):
    return bn.load_problem(tables(*arguments, **keys))


def divergence(geometry, radial, axial=0):
    return sp.diff(radial, r) + sp.cancel(ANGLES[geometry] * radial / r) + sp.diff(axial, z)


def laplacian(geometry, scalar):
    return divergence(geometry, scalar.diff(r), scalar.diff(z))


def on_cells(expr, problem, time=0.0):
    places = problem.domain.mesh()
    return sp.lambdify([t, r, z][: 1 + len(places)], expr)(time, *places)
