"""Generated field models against JAX's derivatives of a Hamiltonian that is discretised here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import sympy as sp
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from bridge_theory import derive
from tests.theory.reader import read
from tests.theory.symbolic import equal, field

POINTS, TIME, GAMMA_U, GAMMA_V = 40, 0.3, 0.7, 1.9
X, Y = np.meshgrid(*[2 * np.pi * np.arange(POINTS) / POINTS] * 2, indexing="ij")
_WAVES = np.fft.fftfreq(POINTS, 1 / POINTS) * (np.arange(POINTS) != POINTS // 2)
SLOPE = np.fft.ifft(1j * _WAVES[:, None] * np.fft.fft(np.eye(POINTS), axis=0), axis=0).real
STATE = np.array([0.8 + 0.2 * np.sin(X + 1) + 0.1 * np.cos(X - Y), 1.1 + 0.2 * np.cos(Y + 2 + X)])
COSTATE = np.array([np.cos(X) + 0.5 * np.sin(X + Y + 1), 0.3 + 0.7 * np.sin(Y + 1) * np.cos(X)])

# The fields are analytic and nearly flat, so aliasing is below round-off. That is amplified by at
# most six spectral derivatives: 2e-16 · 19⁶ ≈ 1e-8 for each of some tens of terms.
TOLERANCE = 1e-6


def grad(f):
    return jnp.stack([SLOPE @ f, f @ SLOPE.T])


def dot(a, b):
    return (a * b).sum(0)


def lap(f):
    return SLOPE @ SLOPE @ f + f @ SLOPE.T @ SLOPE.T


# Each entry is stated twice: as a user would write it, and as array code.
DENSITIES = {
    "(1 - phi**2)**2": lambda f, g: (1 - f**2) ** 2,
    "grad(phi)**2": lambda f, g: dot(grad(f), grad(f)),
    "(laplacian(phi) + phi)**2": lambda f, g: (lap(f) + f) ** 2,
    "exp(-phi)*grad(rho)**2": lambda f, g: jnp.exp(-f) * dot(grad(g), grad(g)),
    "dot(grad(phi), grad(rho))*phi": lambda f, g: dot(grad(f), grad(g)) * f,
    "sqrt(4 + grad(phi)**2)": lambda f, g: jnp.sqrt(4 + dot(grad(f), grad(f))),
    "phi*rho**2*cos(x - t)": lambda f, g: f * g**2 * np.cos(X - TIME),
    "rho*diff(phi, x)**2": lambda f, g: g * (SLOPE @ f) ** 2,
    "phi*log(phi)": lambda f, g: f * jnp.log(f),
    "phi**2*laplacian(rho)": lambda f, g: f**2 * lap(g),
    "diff(phi*rho, x, y)*phi": lambda f, g: (SLOPE @ (f * g) @ SLOPE.T) * f,
}
WEIGHTS = {
    "2": lambda f, g: 2 + 0 * f,
    "phi**3": lambda f, g: f**3,
    "rho": lambda f, g: g,
    "2*(1 + phi*rho)": lambda f, g: 2 * (1 + f * g),
    "exp(phi)*(3 + sin(y))": lambda f, g: jnp.exp(f) * (3 + np.sin(Y)),
}
VELOCITIES = {
    "-grad(phi*rho)": lambda f, g: -grad(f * g),
    "phi*grad(rho) + grad(laplacian(phi))": lambda f, g: f * grad(g) + grad(lap(f)),
    ("rho*sin(y)", "t*phi"): lambda f, g: jnp.stack([g * np.sin(Y), TIME * f]),
}

sums = st.dictionaries(
    st.sampled_from(list(DENSITIES)), st.sampled_from([-2, -0.5, 0.25, 3]), min_size=1, max_size=2
)
pairs = st.tuples(*[st.sampled_from(list(WEIGHTS))] * 2)
models = st.fixed_dictionaries(
    {
        "controls": st.sampled_from([["flux", "reaction"], ["flux"], ["reaction"]]),
        "mobility": pairs,
        "reaction_weight": pairs,
        "transport": sums | st.sampled_from(list(VELOCITIES)),
        "reaction": sums | st.tuples(sums, sums),
        "running": sums | st.just({}),
        "coupling": st.sampled_from(["separate", "shared", "advected"]),
    }
)


def written(terms):
    return " + ".join(f"({factor})*{text}" for text, factor in terms.items()) or "0"


def summed(terms, state):
    return sum((k * DENSITIES[text](*state) for text, k in terms.items()), 0 * state[0])


def problem(spec):
    model = {key: list(spec[key]) for key in ("controls", "mobility", "reaction_weight")}
    transport, reaction = spec["transport"], spec["reaction"]
    if isinstance(transport, dict):
        model["transport_energy"] = written(transport)
    else:
        model["velocity"] = transport
    if isinstance(reaction, dict):
        model["reaction_energy"] = written(reaction)
    else:
        model["reaction"] = list(map(written, reaction))
    model["shared_flux"] = spec["coupling"] != "separate"
    if spec["coupling"] == "advected":
        model["advected"] = ["rho"]
    cost = {"running_cost": written(spec["running"])}
    return field(fields=["phi", "rho"], control=cost, **model)


def physics(spec, state):
    """v and R, with an energy's variation taken by JAX."""

    def variation(terms):
        return jax.grad(lambda z: summed(terms, z).sum())(state)

    transport, reaction = spec["transport"], spec["reaction"]
    if isinstance(transport, dict):
        velocity = jnp.stack([-grad(potential) for potential in variation(transport)])
    else:
        velocity = jnp.stack([VELOCITIES[transport](*state)] * 2)
    if isinstance(reaction, dict):
        return velocity, -variation(reaction)
    return velocity, jnp.stack([summed(terms, state) for terms in reaction])


def hamiltonian(spec, state, costate, frozen=False):
    velocity, reaction = physics(spec, jax.lax.stop_gradient(state) if frozen else state)
    mobility = [WEIGHTS[text](*state) for text in spec["mobility"]]
    forces = [m * grad(x) for m, x in zip(mobility, costate, strict=True)]
    if spec["coupling"] == "advected":
        mobility[1], forces[1] = 0, -costate[1] * grad(state[1])
        velocity = [velocity[0]] * 2
    density = summed(spec["running"], state) + dot(costate, reaction)
    density += sum(dot(force, v) for force, v in zip(forces, velocity, strict=True))
    if spec["coupling"] != "separate":
        forces, mobility = [sum(forces)], [sum(mobility)]
    if "flux" in spec["controls"]:
        density -= sum(dot(f, f) / (2 * GAMMA_U * m) for f, m in zip(forces, mobility, strict=True))
    if "reaction" in spec["controls"]:
        for x, text in zip(costate, spec["reaction_weight"], strict=True):
            density -= x**2 / (2 * GAMMA_V * WEIGHTS[text](*state))
    return density.sum()


def on_grid(expr):
    """Evaluate plain SymPy, with spectral derivatives of the band-limited test fields."""
    known = {"x": X, "y": Y, "t": TIME, "gamma_u": GAMMA_U, "gamma_v": GAMMA_V}
    known |= zip(("phi", "rho", "Lambda_phi", "Lambda_rho"), (*STATE, *COSTATE), strict=True)

    def value(node):
        if isinstance(node, sp.Derivative):
            result = value(node.expr)
            for x in node.variables:
                result = SLOPE @ result if x.name == "x" else result @ SLOPE.T
            return result
        if node.is_number:
            return float(node)
        if getattr(node, "name", None) in known:
            return known[node.name]
        parts = np.broadcast_arrays(*map(value, node.args))
        if node.is_Add or node.is_Mul:
            return np.sum(parts, 0) if node.is_Add else np.prod(parts, 0)
        return np.power(*parts) if node.is_Pow else getattr(np, type(node).__name__)(*parts)

    return value(expr) + 0 * X


def error(exprs, reference):
    return np.abs(np.array([on_grid(x) for x in exprs]) - reference).max() / (
        1 + np.abs(reference).max()
    )


@settings(max_examples=25, phases=[Phase.generate])  # Shrinking would take minutes.
@given(models, st.booleans())
@pytest.mark.deep
def test_hamiltons_equations_are_the_gradients_of_the_discrete_hamiltonian(spec, frozen):
    equations = derive(problem(spec), given_physics=frozen).equations
    total, (by_state, by_costate) = jax.value_and_grad(hamiltonian, (1, 2))(
        spec, STATE, COSTATE, frozen
    )
    assert on_grid(equations["hamiltonian"].sympy).mean() == pytest.approx(
        float(total) / X.size, rel=TOLERANCE, abs=TOLERANCE
    )
    assert error(equations["state"].sympy, by_costate) < TOLERANCE
    assert error(equations["costate"].sympy, -by_state) < TOLERANCE


def test_the_comparison_notices_physics_that_is_not_varied():
    spec = {
        "controls": ["flux"],
        "mobility": ("phi**3", "2"),
        "reaction_weight": ("2", "2"),
        "transport": {"(1 - phi**2)**2": 1},
        "reaction": {},
        "running": {},
        "coupling": "separate",
    }
    wrong = derive(problem(spec), given_physics=True).equations["costate"].sympy
    assert error(wrong, -jax.grad(hamiltonian, 1)(spec, STATE, COSTATE)) > 0.1


@settings(max_examples=15)
@given(models.filter(lambda spec: not isinstance(spec["transport"], tuple)))
@pytest.mark.deep
def test_the_typeset_form_expands_to_the_same_expression(spec):
    derivation = derive(problem(spec))
    axes, (phi, rho) = derivation.model.coordinates, derivation.model.fields
    names = {"x": axes[0], "y": axes[1], "t": phi.args[0], r"\phi": phi, r"\rho": rho}
    names |= zip((r"\Lambda_{\phi}", r"\Lambda_{\rho}"), derivation.costates, strict=True)
    names |= {rf"\gamma_{{{x}}}": sp.Symbol(f"gamma_{x}") for x in "uv"}
    hamiltonian, costate = (derivation.equations[name] for name in ("hamiltonian", "costate"))
    assert equal(read(hamiltonian.latex, names, axes), hamiltonian.sympy)
    assert equal(read(costate.latex[1], names, axes), costate.sympy[1])
