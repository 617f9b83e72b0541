"""The faults of the sweeps, each with the name that it must get and words of its evidence."""

from tests.verification.sweeps import elements, mobile_mixture, neural_field, oscillators

COSTATE, WALL = "wrong term in the costate equation", "adjoint wall condition"
MASS, MEAN, LAG, UNREVERSED = "mass matrix", "mean for a sum", "lagged index", "state not reversed"
FILES = {
    "all three": (),
    "state and control": ("costate",),
    "state and costate": ("control",),
}

KNOWN = {
    (elements, "adjoint Neumann for Robin"): (WALL, "at x_high, Lambda_c has no gradient"),
    (elements, "adjoint Robin sign"): (WALL, "Robin term `b*Lambda_c` has the wrong sign"),
    (elements, "adjoint Neumann for Dirichlet"): (WALL, "at x_low, Lambda_c has no gradient"),
    (elements, "adjoint Dirichlet for Robin"): (WALL, "at x_high, Lambda_c is zero"),
    (elements, "Neumann for Dirichlet"): ("wrong wall condition", "at x_low, c"),
    (elements, "mass matrix missing"): (MASS, "`running_cost` is divided by the cell's volume"),
    (elements, "mass matrix doubled"): (MASS, "`running_cost` is multiplied by the cell's volume"),
    (elements, "mass matrix in the law"): (MASS, "weight` is multiplied by the cell's volume"),
    (elements, "tracking term doubled"): ("wrong term in the model", "`running_cost` is doubled"),
    (elements, "Jacobian missing"): (COSTATE, "`3*Lambda_c*c**2` of dLambda_c/dt is missing"),
    (elements, "Jacobian's sign"): (
        COSTATE,
        "`3*Lambda_c*c**2` of dLambda_c/dt has the wrong sign",
    ),
    (elements, "state not reversed"): (UNREVERSED, "the Jacobian"),
    (elements, "data lagged"): (LAG, "its data or its time from the step before"),
    (elements, "diffusivity"): ("wrong parameter", "`k` = 0.15, not 0.1"),
    (elements, "bounds ignored"): ("wrong bound", "bounds ignored"),
    (elements, "clipped to be saved"): ("wrong bound", "bounds ignored"),
    (elements, "clipped and run again"): ("wrong bound", "bounds ignored"),
    (neural_field, "kernel not flipped"): ("kernel not flipped", "K(x) in place of"),
    (neural_field, "advection not reversed"): (
        COSTATE,
        "x)/5` of dLambda_phi/dt has the wrong sign",
    ),
    (neural_field, "dx in the final costate"): (MASS, "`terminal_weight` is multiplied"),
    (neural_field, "mean for the integral"): (MEAN, "`-integral(phi)/5` of `reaction` is divided"),
    (neural_field, "gamma"): ("wrong gamma", "`gamma_v` = 1, not 0.5"),
    (neural_field, "state not reversed"): (UNREVERSED, "from T − t"),
    (neural_field, "slope of tanh missing"): (COSTATE, "tanh(phi)**2*convolve"),
    (neural_field, "costate lagged"): (
        LAG,
        "the control law takes the costate from the step before",
    ),
    (mobile_mixture, "m′ v·∇Λ missing"): (COSTATE, "mobility's derivative m′, is missing"),
    (mobile_mixture, "m′|∇Λ|² missing"): (COSTATE, "gamma_u)` of dLambda_phi/dt, which holds"),
    (mobile_mixture, "m′|∇Λ|² doubled"): (COSTATE, "mobility's derivative m′, is doubled"),
    (mobile_mixture, "both terms in m′ missing"): (COSTATE, "mobility's derivative m′, is missing"),
    (oscillators, "mean over the bodies"): (MEAN, "`pair_velocity` is divided by N"),
    (oscillators, "mean in the adjoint"): (MEAN, "in the costate equation"),
    (oscillators, "mean in the costs"): (MEAN, "every cost of the state is divided by N"),
    (oscillators, "not transposed"): ("Jacobian not transposed", "J in place of Jᵀ"),
    (oscillators, "cross terms missing"): (COSTATE, "p_x_j"),
    (oscillators, "state not reversed"): (UNREVERSED, "from T − t"),
    (oscillators, "state lagged"): (LAG, "takes the state from the step before"),
    (oscillators, "data lagged"): (LAG, "its data or its time from the step before"),
}
# No cause describes these, so they must get no name.
UNKNOWN = [
    (elements, "miss cubed"),
    (elements, "Jacobian of a square"),
    (neural_field, "state frozen"),
    (neural_field, "slope inside the convolution"),
    (oscillators, "cross terms symmetrised"),
    (oscillators, "self-interaction"),
]


def saved(solver, bug, file, **options):
    """The problem, and the arrays that a `file` of that kind holds."""
    problem, arrays = solver(bug, **options)
    return problem, {name: x for name, x in arrays.items() if name not in FILES[file]}


def outcome(diagnosis, expected):
    """Whether the `diagnosis` holds the `expected` name and words, nothing, or only others."""
    if not diagnosis:
        return "none"
    return "right" if expected and expected[1] in diagnosis.get(expected[0], "") else "wrong"
