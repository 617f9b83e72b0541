"""Problem files with auxiliary fields, as tables."""


def problem(equations, reaction="-psi", axes="x", boundary="no-flux", model=(), **tables):
    """A field c under a reaction control, with an auxiliary field for each of `equations`."""
    equations = {"psi": equations} if isinstance(equations, str) else equations
    physics = {"kind": "field", "fields": ["c"], "reaction": [reaction], **dict(model)}
    if "inputs" not in tables:
        physics.setdefault("controls", ["reaction"])
    return {
        "model": physics,
        "auxiliary": {name: {"equation": each} for name, each in equations.items()},
        "domain": {
            "coordinates": list(axes),
            "bounds": [[0, "2*pi"]] * len(axes),
            "boundary": boundary,
        },
        **tables,
    }


def stokes(friction="0", force=("diff(c, y)", "c**2")):
    return {
        "vx": f"laplacian(vx) - {friction}*vx - diff(q, x) + {force[0]}",
        "vy": f"laplacian(vy) - {friction}*vy - diff(q, y) + {force[1]}",
        "q": "diff(vx, x) + diff(vy, y)",
    }


POISSON = "laplacian(psi) + c"
DARCY = {
    "vx": "vx + (1 + c**2)*diff(p, x)",
    "vy": "vy + (1 + c**2)*diff(p, y)",
    "p": "diff(vx, x) + diff(vy, y) - c",
}
ADVECTION = "laplacian(c) - vx*diff(c, x) - vy*diff(c, y)"
