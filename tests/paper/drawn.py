"""Small versions of the five systems, and Hypothesis strategies that vary them.

A drawn example is a plain table of overrides, so a failure shrinks and can be pasted into a test.
Shrinking tends to equal values. The ranges keep the bodies unlike each other and on the move, since
a law of curvature says nothing about a path that is straight by symmetry.
"""

import itertools

import numpy as np
from hypothesis import strategies as st

import bridge_numerics as bn
from bridge_numerics.paper.paper_systems import SYSTEMS

FIELD = {"domain.bounds": [[0, 1.5], [0, 1.5]], "domain.shape": [12, 12], "particles.count": 4}
WELL, FILM = "c*(1 - phi**2)**2", "c*(eta - 1 - phi**2)*exp(-phi**2)/2"
SMALL = {
    name: FIELD | {f"model.{key}": f"{bulk} + eps/2*grad(phi)**2", "parameters.c": 1.0}
    for name, key, bulk in (
        ("allen-cahn", "reaction_energy", WELL),
        ("cahn-hilliard", "transport_energy", WELL),
        ("droplets", "transport_energy", FILM),
    )
} | {"reaction-diffusion": {"particles.count": 4}, "cell-fate": {"particles.count": 4}}
SMALL["cahn-hilliard"] |= {"particles.width": 0.35}
# Four Cahn-Hilliard particles feel weaker forces than 25, so their physics takes longer to show.
HORIZONS = {name: entry.horizon for name, entry in SYSTEMS.items()} | {"cahn-hilliard": 0.4}

REACTIONS = zip(
    itertools.product("123", repeat=3), np.random.default_rng(0).normal(size=27), strict=True
)
COEFFICIENTS = {
    "allen-cahn": {"c": (0.5, 1.2), "eps": (1e-3, 0.1)},
    "cahn-hilliard": {"c": (0.5, 1.2), "eps": (1e-3, 0.05)},
    "droplets": {"c": (0.5, 1.2), "eps": (1e-3, 0.05), "eta": (5, 10)},
    "reaction-diffusion": {f"M_{''.join(ijk)}": (m - 1, m + 1) for ijk, m in REACTIONS},
    "cell-fate": {"ell_1": (1, 2), "ell_2": (0.3, 1), "eta": (0.5, 1.5), "delta_c": (5, 15)},
}
# Particles stay within 0.17 of a lattice. Piled up, they are too stiff for a fixed number of steps.
LATTICE = np.array([[0.375, 0.375], [0.375, 1.125], [1.125, 0.375], [1.125, 1.125]])
# The ranges of a body's states at the start and at the end. Only a control can make them differ.
STATES = {
    "allen-cahn": lambda k: [((0.2 * k - 0.8, 0.2 * k - 0.65), (0.2, 0.8))],
    "cahn-hilliard": lambda k: [((0.75, 0.9), None)],
    "droplets": lambda k: [((0.5, 0.7), None)],
    "reaction-diffusion": lambda k: [((0.1, 0.9), (0, 1))] * 3,
    "cell-fate": lambda k: [((0.1 * k - 0.2, 0.1 * k - 0.12), None)],
}


def overrides_of(name, number):
    """A variation of a system, in which `number`(low, high) chooses each value."""
    first, last = [], []
    for k, site in enumerate(LATTICE):
        angle = 0.4 + 2.4 * k + number(0, 2 * np.pi)
        for rows, turn in ((first, angle), (last, angle + number(np.pi / 2, 3 * np.pi / 2))):
            radius = 0 if name == "allen-cahn" else number(0.08, 0.17)
            place = site + radius * np.array([np.cos(turn), np.sin(turn)])
            rows.append((place * (4 if name == "cell-fate" else 1)).tolist())
        for start, end in STATES[name](k):
            first[-1].append(number(*start))
            last[-1].append(number(*end) if end else first[-1][-1])
    found = {f"parameters.{key}": number(*span) for key, span in COEFFICIENTS[name].items()}
    found |= {f"control.gamma_{channel}": number(0.5, 2) for channel in "uv"}
    found |= {
        "control.horizon": HORIZONS[name] * number(0.5, 1),
        "states.initial": {"bodies": first},
    }
    return found if name == "cell-fate" else found | {"states.target": {"bodies": last}}


@st.composite
def variations(draw, name):
    return overrides_of(name, lambda low, high: draw(st.floats(float(low), float(high))))


def posed(name, overrides):
    declared = {"parameters.M": None} if name == "reaction-diffusion" else {}
    return bn.load_problem(name, overrides=SMALL[name] | declared | {"apic.paths": 4} | overrides)


def small(name, seed=0, **overrides):
    """One variation, with the built-in's own horizon and weights."""
    drawn = overrides_of(name, np.random.default_rng(seed).uniform)
    return posed(name, {k: v for k, v in drawn.items() if not k.startswith("control")} | overrides)
