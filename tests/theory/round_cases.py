"""Problems in cylinders and balls, as tables."""


def round_problem(geometry, model, bounds=((0, 1),), boundary=None, **tables):
    domain = {"geometry": geometry, "coordinates": ["r", "z"][: len(bounds or [0])]}
    domain |= {"bounds": [list(x) for x in bounds]} if bounds else {}
    domain |= {"boundary": boundary} if boundary else {}
    model = {"kind": "field", "fields": ["c"], "controls": ["reaction"]} | model
    return {"model": model, "domain": domain, **tables}


def ends(initial, target, **control):
    return {
        "control": {"horizon": 0.1, **control},
        "states": {"initial": initial, "target": target},
    }


HEAT, COLD = {"reaction": ["laplacian(c)"]}, {"c": {"r_high": {"value": 0}}}
TUBE = ((0, 1), (0, 2))
CAHN_HILLIARD = {
    "controls": ["flux"],
    "mobility": "1",
    "transport_energy": "c**4/4 - c**2/2 + kappa*grad(c)**2/2",
}

CASES = {
    "sphere": round_problem("spherical", HEAT, walls=COLD, **ends("0", "sin(pi*r)/r")),
    "model alone": round_problem("cylindrical", HEAT, bounds=None),
    "cahn-hilliard": round_problem("cylindrical", CAHN_HILLIARD, TUBE, parameters={"kappa": 0.01}),
    "pipe": round_problem(
        "cylindrical",
        {"reaction": ["D*laplacian(c)"], "velocity": ["0", "U*(1 - r**2)"], "mobility": "c"},
        TUBE,
        parameters={"D": 0.1, "U": 1.0, "h": 2.0},
        walls={"c": {"r_high": {"gradient": "-h*c + a"}, "z_low": {"value": 1}}},
        inputs={"a": {"uniform": True}},
    ),
    "annulus": round_problem(
        "cylindrical",
        {"reaction_energy": "grad(c)**2/2 + c**4/4"},
        ((1, 2),),
        walls={"c": {"r_low": {"gradient": "-c**3"}}},
    ),
    "swift-hohenberg": round_problem(
        "spherical",
        {"reaction_energy": "(c + laplacian(c))**2/2 + c**4/4"},
        **ends("0", "(1 - r**2)**4"),
    ),
    "typed by hand": round_problem(
        "spherical", {"reaction": ["diff(r**2*(1 + c**2)*diff(c, r), r)/r**2 - integral(c)*c"]}
    ),
    "vortex": round_problem(
        "cylindrical",
        {"reaction": ["diff(c, r, 2) + diff(c, r)/r - n**2*c/r**2 + c - c**3"]},
        parameters={"n": 1},
    ),
    "settling": round_problem("spherical", HEAT | {"velocity": ["-1"], "mobility": "c"}),
    "phase-field crystal": round_problem(
        "spherical", {"controls": ["flux"], "transport_energy": "(c + laplacian(c))**2 + c**4"}
    ),
    "tracer": round_problem(
        "cylindrical",
        {"fields": ["n", "c"], "advected": ["c"], "controls": ["flux"], "mobility": "n"}
        | {"reaction": ["laplacian(n)", "0"]},
    ),
    "poisson": round_problem(
        "spherical",
        {"reaction": ["laplacian(c) - div(c*grad(psi))"]},
        auxiliary={"psi": {"equation": "laplacian(psi) + c"}},
        control={"terminal_cost": "psi**2"},
    ),
    "polar": round_problem(
        "cylindrical",
        {"fields": {"P": "vector"}, "reaction": ["laplacian(P) - dot(P, grad(P)) - dot(P, P)*P"]},
        TUBE,
    ),
    "transport": round_problem(
        "cylindrical",
        {"controls": ["flux"], "mobility": "c", "transport_energy": "c*r**2/2"},
        TUBE,
        ["no-flux", "periodic"],
    ),
}
