"""The right solvers and the seeded faults that docs/checks.md tabulates."""

import numpy as np

from tests.support import case
from tests.verification.solvers import (
    adjoint,
    displacement,
    laplacian,
    path,
    plant,
    pontryagin,
    transcribe,
    trio_drift,
)


def frozen(jacobian, p):
    return 0 * p


def flipped(jacobian, p):
    return -adjoint(jacobian, p)


def untransposed(jacobian, p):
    return adjoint(jacobian.swapaxes(0, 1), p)


def own_terms_only(jacobian, p):
    return adjoint(jacobian * np.eye(len(p))[:, :, None], p)


def off_axis(side):
    return lambda share: np.outer(np.sin(np.pi * share), [0, 0.3 * side])


def bvp(name, rule=adjoint, **changes):
    return lambda: (plant(name).problem, path(pontryagin(plant(name).changed(**changes), rule)))


def whole_bvp(name):
    return lambda: (plant(name).problem, pontryagin(plant(name)))


def ipopt(name, steps, **options):
    return lambda: (plant(name).problem, transcribe(plant(name), steps, **options))


def scaled(name, factor):
    def solve():
        return bvp(name, drift=lambda z: factor * plant(name).drift(z))()

    return solve


def edited(name, edit):
    return lambda: (plant(name).problem, edit(pontryagin(plant(name))))


def backwards(answer):
    return {"t": answer["t"], "state": answer["state"][::-1]}


def half_relaxed(answer):
    state = answer["state"]
    return {"t": answer["t"], "state": (state + np.linspace(state[0], state[-1], len(state))) / 2}


def transport(edit=lambda answer: answer, changes=None):
    def solve():
        problem = case("gaussian-transport").replace({"domain.shape": [128]} | (changes or {}))
        return problem, edit(displacement(problem))

    return solve


# Densities with no vacuum, whose optimum is quick to find.
HUMPS = {"states.initial": "1 + 0.5*cos(pi*x/4)", "states.target": "1 + 0.8*sin(pi*x/8)"}


def cross_fade(answer):
    return answer | {"state": np.linspace(*answer["state"][[0, -1]], len(answer["t"]))}


def leaking(answer):
    return answer | {"state": answer["state"] * (1 - 0.08 * np.sin(np.pi * answer["t"]))[:, None]}


def on_axis():
    axis = plant("maier-stein")
    return axis.problem, path(
        transcribe(axis.changed(drift=lambda z: [z[0] - z[0] ** 3, -z[1]]), 400)
    )


RIGHT = {
    **{
        f"solve_bvp, {name}": whole_bvp(name)
        for name in ("double-well", "bent-path", "spiral", "trio", "allen-cahn", "two-channels")
    },
    **{f"IPOPT, {name}": ipopt(name, 100) for name in ("double-well", "bent-path", "spiral")},
    "IPOPT, maier-stein above the axis": ipopt("maier-stein", 400, guess=off_axis(1)),
    "IPOPT, maier-stein below the axis": ipopt("maier-stein", 400, guess=off_axis(-1)),
    "POT, gaussian-transport": transport(),
    "POT, two humps": transport(changes=HUMPS),
}

MODEL, COSTATE = "wrong term in the model", "wrong term in the costate equation"
# Each fault: its solver, and the mistakes that must be named.
FAULTS = {
    "landscape: no drift": (scaled("bent-path", 0), ["physics ignored"]),
    "landscape: constant costate": (bvp("double-well", frozen), ["costate frozen"]),
    "landscape: sign of the adjoint": (bvp("spiral", flipped), ["adjoint sign"]),
    "landscape: J for its transpose": (bvp("spiral", untransposed), ["Jacobian not transposed"]),
    "landscape: gamma left at 1": (bvp("soft-spiral", gain=1.0), ["wrong gamma"]),
    "landscape: potential halved": (scaled("bent-path", 0.5), ["factor of two"]),
    "landscape: rows stored backwards": (edited("bent-path", backwards), ["time reversed"]),
    "landscape: sign of the drift": (scaled("spiral", -1), ["time reversed"]),
    "landscape: shot short of the target": (bvp("bent-path", target=[0.95, 0.9]), ["unconverged"]),
    "landscape: relaxation stopped halfway": (edited("bent-path", half_relaxed), ["unconverged"]),
    "landscape: sign of the terminal condition": (
        bvp("soft-spiral", weight=-4.0),
        ["adjoint sign"],
    ),
    "landscape: terminal weight ignored": (
        bvp("soft-spiral", weight=None),
        ["soft target made exact"],
    ),
    "landscape: saddle on the axis": (on_axis, ["saddle"]),
    "landscape: Euler's rule with 8 steps": (
        ipopt("bent-path", 8, scheme="euler"),
        ["steps too long"],
    ),
    "landscape: control saved as +p/gamma": (
        edited("spiral", lambda x: path(x) | {"control": x["costate"] / 2}),
        ["adjoint sign"],
    ),
    "landscape: costate saved without gamma": (
        edited("spiral", lambda x: x | {"costate": x["costate"] / 2}),
        ["wrong gamma"],
    ),
    "particles: no forces": (scaled("trio", 0), ["physics ignored"]),
    "particles: constant costate": (bvp("trio", frozen), ["costate frozen"]),
    "particles: sign of the adjoint": (bvp("brief-trio", flipped), ["adjoint sign"]),
    "particles: gamma_v left at 1": (bvp("trio", gain=1.0), ["wrong gamma"]),
    "particles: each pair counted once": (bvp("trio", drift=lambda z: trio_drift(z, 1.0)), [MODEL]),
    "particles: no cross terms in the adjoint": (bvp("trio", own_terms_only), [COSTATE]),
    "field: linear interpolant": (scaled("allen-cahn", 0), ["physics ignored"]),
    "field: the paper's (8)": (bvp("allen-cahn", frozen), ["costate frozen"]),
    "field: sign of the adjoint": (bvp("brief-allen-cahn", flipped), ["adjoint sign"]),
    "field: energy halved": (scaled("allen-cahn", 0.5), ["factor of two"]),
    "field: gradient term doubled twice": (
        bvp("allen-cahn", drift=lambda z: 4 * z * (1 - z**2) + 0.04 * laplacian(32) @ z),
        [MODEL],
    ),
    "field: frames stored backwards": (edited("allen-cahn", backwards), ["time reversed"]),
    "field: weights exchanged": (
        bvp("two-channels", gain=-0.03 * laplacian(32) / 2.0 + np.eye(32) / 0.5),
        ["wrong gamma"],
    ),
    "field: densities cross-faded": (transport(cross_fade, HUMPS), ["unconverged"]),
    "field: mass leaks": (transport(leaking, HUMPS), []),
}
