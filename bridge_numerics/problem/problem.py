"""The `Problem` type, and reading one from a file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.problem.domain import Domain, read_domain
from bridge_numerics.problem.limits import require_memory
from bridge_numerics.problem.patterns import PatternReader
from bridge_numerics.problem.settings import (
    Sampling,
    Smoothing,
    read_count,
    read_sampling,
    read_smoothing,
)
from bridge_numerics.problem.states import EndState, read_state
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, LandscapeModel, Model, ParticleModel
from bridge_theory.models.symbols import TIME, real
from bridge_theory.reading.document import Document, read_document
from bridge_theory.reading.model import read_model
from bridge_theory.reading.parameters import Normal, read_parameters
from bridge_theory.reading.table import Table

MAX_STEPS = 10**6
MAX_SEED = 2**63 - 1
_COPIES_OF_A_PATH = 40
_FREE_CHANNEL = "Zero would make the control free. To switch it off, drop it from model.controls."


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with everything needed to solve it. Make one with `load_problem`.

    `initial` and `target` are arrays: (d,) for a landscape, the grid (after the fields, if there
    are several) for a field, and (N, position and states) for bodies.
    """

    model: Model
    parameters: Mapping[str, float]
    horizon: float
    steps: int
    gamma_u: float
    gamma_v: float
    noise: float
    reaction_noise: float
    terminal_weight: float | None
    seed: int
    domain: Domain | None
    count: int | None = field(repr=False)
    smoothing: Smoothing | None = field(repr=False)
    sampling: Sampling = field(repr=False)
    start: EndState = field(repr=False)
    end: EndState | None = field(repr=False)
    document: Document = field(repr=False)

    @property
    def initial(self) -> np.ndarray:
        """The initial state."""
        return _shown(self.start)

    @property
    def target(self) -> np.ndarray | None:
        """The target, unless a terminal cost alone sets the goal."""
        return None if self.end is None else _shown(self.end)

    @property
    def exact_target(self) -> bool:
        """Whether the target is a constraint rather than a cost."""
        return self.terminal_weight is None and self.model.terminal_cost is None

    @property
    def on_grid(self) -> bool:
        """Whether this is a field that is solved on its grid, not on smoothed particles."""
        return isinstance(self.model, FieldModel) and self.smoothing is None

    @property
    def parameter_symbols(self) -> tuple[sp.Symbol, ...]:
        """The parameters' symbols, in the order of `parameter_values`."""
        return tuple(map(real, self.parameters))

    @property
    def parameter_values(self) -> np.ndarray:
        """The parameters' values."""
        return np.array(list(self.parameters.values()), dtype=float)

    def error(self, key: str, message: str) -> InputError:
        """An error placed at a dotted key of the problem file."""
        table, _, name = key.partition(".")
        return self.document.root.table(table).error(name, message)

    def replace(
        self, overrides: Mapping[str, Any] | None = None, *, seed: int | None = None
    ) -> "Problem":
        """A copy with dotted keys set, as in {"control.horizon": 2}, or drawn with another seed."""
        overrides, seed = overrides or {}, self.seed if seed is None else seed
        keeps_states = seed == self.seed and all(
            key.partition(".")[0] in ("control", "apic") and key != "control.horizon"
            for key in overrides
        )
        known = (self.parameters, self.start, self.end) if keeps_states else None
        return build_problem(self.document.overridden(overrides), seed, known)


def load_problem(
    problem: str | PathLike[str] | Mapping[str, Any],
    *,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
) -> Problem:
    """Read a TOML file, a built-in name, or a mapping with the tables of a file.

    `seed` draws any random states and coefficients. `overrides` sets dotted keys, as in
    {"control.horizon": 2.0}; None removes a key.
    """
    return build_problem(read_document(problem).overridden(overrides or {}), seed)


def depends_on_time(model: Model) -> bool:
    """Whether time enters the model other than through the state."""
    parts = (
        value for name, value in vars(model).items() if name not in ("fields", "terminal_cost")
    )
    exprs = sp.Tuple(
        *(x for x in sp.flatten([x for x in parts if x is not None]) if isinstance(x, sp.Basic))
    )
    fields = model.fields if isinstance(model, FieldModel) else ()
    return exprs.xreplace({field: sp.Dummy() for field in fields}).has(TIME)


def checked_seed(seed: object) -> int:
    """`seed` as an int, if it can be one."""
    if (
        isinstance(seed, bool)
        or not isinstance(seed, int | np.integer)
        or not 0 <= seed <= MAX_SEED
    ):
        raise InputError(f"seed: {seed!r} is out of range. Use a whole number from 0 to 2^63 - 1.")
    return int(seed)


def build_problem(
    document: Document,
    seed: int,
    known: tuple[Mapping[str, float], EndState, EndState | None] | None = None,
) -> Problem:
    """Validate `document`. `known` gives parameters and end states that are already drawn."""
    root, seed = document.root, checked_seed(seed)
    model, control = read_model(root), root.table("control")
    if root.table("model").values.get("functions"):
        raise root.table("model").error(
            "functions", "abstract functions can be derived but not solved. Write them out."
        )
    horizon = control.positive("horizon")
    steps = control.as_count("steps", control.values.get("steps", 100), 2, MAX_STEPS)
    domain, count, smoothing = _geometry(root, model)
    size = count or (math.prod(domain.shape) if domain else len(model.coordinates))
    require_memory(
        control,
        "steps",
        _COPIES_OF_A_PATH * size * steps,
        "Use fewer steps, bodies or grid points.",
    )
    parameters, start, end = known or _draw(document, model, domain, count, horizon, seed)
    if end is None and (model.terminal_cost is None or "terminal_weight" in control):
        raise root.table("states").error("target", "missing. Give the state to steer towards.")
    noise = _noise(control, "noise", 0.0)
    return Problem(
        model=model,
        parameters=parameters,
        horizon=horizon,
        steps=steps,
        gamma_u=control.positive("gamma_u", 1.0, _FREE_CHANNEL),
        gamma_v=control.positive("gamma_v", 1.0, _FREE_CHANNEL),
        noise=noise,
        reaction_noise=_noise(control, "reaction_noise", noise),
        terminal_weight=(
            control.positive("terminal_weight", remedy="Remove it for an exact target.")
            if "terminal_weight" in control
            else None
        ),
        seed=seed,
        domain=domain,
        count=count,
        smoothing=smoothing,
        sampling=read_sampling(root.table("apic")),
        start=start,
        end=end,
        document=document,
    )


def _geometry(root: Table, model: Model) -> tuple[Domain | None, int | None, Smoothing | None]:
    box, particles = root.table("domain"), root.table("particles")
    if isinstance(model, LandscapeModel):
        if "particles" in root:
            raise root.error("particles", "a landscape has none. Remove the table.")
        return None, None, None
    dimensions = len(model.coordinates)
    if isinstance(model, ParticleModel):
        particles.only("count")
        domain = read_domain(box, dimensions, gridded=False) if "bounds" in box else None
        return domain, read_count(particles, root.table("states").values.get("initial")), None
    domain = read_domain(box, dimensions, gridded=True)
    if "particles" not in root:
        return domain, None, None
    count = read_count(particles, None)
    return domain, count, read_smoothing(particles, domain, count)


def _draw(
    document: Document,
    model: Model,
    domain: Domain | None,
    count: int | None,
    horizon: float,
    seed: int,
) -> tuple[Mapping[str, float], EndState, EndState | None]:
    coefficients, first, last = np.random.default_rng(seed).spawn(3)
    parameters = {
        name: float(coefficients.normal(*value)) if isinstance(value, Normal) else value
        for name, value in read_parameters(document.root.table("parameters")).items()
    }
    states = document.root.table("states")

    def read(key: str, time: float, generator: np.random.Generator) -> EndState:
        patterns = PatternReader(model.coordinates, parameters, time, document.folder, generator)
        return read_state(states, key, model, domain, count, patterns)

    start = read("initial", 0.0, first)
    return parameters, start, read("target", horizon, last) if "target" in states else None


def _noise(control: Table, key: str, default: float) -> float:
    value = control.number(key, default)
    if value < 0:
        raise control.error(key, f"is a diffusion constant, not {value:g}. Make it zero or more.")
    return value


def _shown(state: EndState) -> np.ndarray:
    return state.values[0] if state.form == "field" and len(state.values) == 1 else state.values
