"""The `Problem` type. `loading` reads one from a file."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property, partial, reduce
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_numerics.display import html_table
from bridge_numerics.problem.data import at_time
from bridge_numerics.problem.domain import Domain
from bridge_numerics.problem.guess import Guess, SampledGuess
from bridge_numerics.problem.settings import (
    Sampling,
    Smoothing,
)
from bridge_numerics.problem.states import EndState, given_entries
from bridge_numerics.problem.summary import model_rows, setting_rows
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, Model, StatedProblem
from bridge_theory.models.generality import Feature, general_features
from bridge_theory.models.symbols import TIME, real
from bridge_theory.reading.document import Document
from bridge_theory.reading.table import Table

MAX_SEED = 2**63 - 1


@dataclass(frozen=True, eq=False)
class Problem:
    """A model with everything needed to solve it. Make one with `load_problem`.

    `initial` and `target` are arrays: (d,) for a landscape, the grid (after the fields, if there
    are several) for a field, and (N, position and states) for bodies. A free entry of the target
    holds the initial value. `data` has an array for each of the model's, with time first (one row
    if it is static). The times are even from 0 to T, unless `data_times` has the file's own.
    `guess` maps times to states, each shaped as `start.values`.

    `terminal_weight` is always finite. Where the file says `inf` it is None, and `holds_target` is
    set. `steps_stated` says whether the file gives the steps. A `weight_floor` of None stands for
    the default of the grid; `problem.regularisation` says when it and `flux_averaging` act. Unequal
    terminal weights are in `listed_weights`, one for each unknown, and `terminal_weight` is None.

    `horizon` is always finite. If it is to be chosen within `horizon_limits`, or the file states an
    `infinite_horizon`, it is the one in hand: a first guess, or the last time of a run. With
    `names_horizon` the formulas hold it as T, which is then the last of the `parameters`.

    `advection` is the scheme that the file names, "central" or "limited", if it names one.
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
    tolerance: float | None = None
    data: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    guess: Guess | None = field(default=None, repr=False)
    steps_stated: bool = field(default=True, repr=False)
    holds_target: bool = field(default=False, repr=False)
    weight_floor: float | None = field(default=None, repr=False)
    flux_averaging: bool = field(default=True, repr=False)
    listed_weights: tuple[float, ...] | None = field(default=None, repr=False)
    horizon_limits: tuple[float, float] | None = field(default=None, repr=False)
    infinite_horizon: bool = field(default=False, repr=False)
    names_horizon: bool = field(default=False, repr=False)
    advection: str | None = field(default=None, repr=False)
    data_times: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)

    @property
    def initial(self) -> np.ndarray:
        """The initial state."""
        return _shown(self.start)

    @property
    def target(self) -> np.ndarray | None:
        """The target, unless a terminal cost alone sets the goal."""
        return None if self.end is None else _shown(self.end)

    @property
    def constrained(self) -> np.ndarray:
        """Whether each entry of `target` counts, or is free. With no target, none counts."""
        if self.end is None:
            return np.zeros(self.initial.shape, bool)
        flags = given_entries(self.document.root, "target", self.end, self.model, self.parameters)
        return _shown(self.end._replace(values=flags))

    @property
    def exact_target(self) -> bool:
        """Whether the target is a constraint rather than a cost."""
        if self.end is None or self.terminal_weight is not None:
            return False
        if self.listed_weights is not None:
            return False
        return self.holds_target or self.model.terminal_cost is None

    @property
    def pinned(self) -> np.ndarray:
        """Whether each entry of the final state is held to the target. Shaped as `start.values`."""
        return np.isinf(self._end_weights)

    @property
    def terminal_weights(self) -> np.ndarray:
        """δ of each entry, shaped as `start.values`. It is 0 where the entry is pinned or free."""
        return np.where(self.pinned, 0.0, self._end_weights)

    @cached_property
    def _end_weights(self) -> np.ndarray:
        shape = self.start.values.shape
        same = math.inf if self.exact_target else self.terminal_weight or 0.0
        weights = np.array(self.listed_weights or [same])
        if self.start.form == "field":
            weights = weights.reshape(-1, *[1] * (len(shape) - 1))
        counts = True if self.constrained.all() else self.constrained.reshape(shape)
        return np.where(counts, np.broadcast_to(weights, shape), 0.0)

    @cached_property
    def free_initial(self) -> np.ndarray:
        """Whether the solver chooses each entry of `start.values`, which is then only a guess."""
        return ~given_entries(
            self.document.root, "initial", self.start, self.model, self.parameters
        )

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        """What makes this a general problem. A standard one has none."""
        stated = StatedProblem(
            parameters=self.parameters,
            terminal_weights=self.listed_weights,
            horizon_limits=self.horizon_limits,
            infinite_horizon=self.infinite_horizon,
            free_initial=(bool(self.free_initial.any()),),
        )
        return general_features(self.model, stated)

    def require_standard(self, who: str, remedy: str, but: Collection[str] = ()) -> None:
        """Refuse a general problem in the name of `who`. `remedy` gives the reason and the way.

        Features whose keys match a pattern in `but`, such as "inputs.*.weight", are let through.
        """
        for key, what in self.features:
            if not any(fnmatchcase(key, pattern) for pattern in but):
                raise self.error(key, f"{who} cannot take {what}. {remedy}")

    def require_central(self, who: str) -> None:
        """Refuse limited advection in the name of `who`, which needs a smooth rate."""
        if self.advection == "limited":
            raise self.error(
                "domain.advection",
                f"{who} cannot take limited advection, whose rate has no second derivative. "
                "Remove the key. A simulation can then replay the control with it.",
            )

    def at_horizon(self, horizon: float) -> "Problem":
        """The same problem with this horizon in hand, if its horizon is free or infinite."""
        if self.horizon_limits is None and not self.infinite_horizon:
            return self
        own = {"T": float(horizon)} if self.names_horizon else {}
        guess = self.guess
        if guess is not None:
            guess = partial(_stretched, guess, self.horizon / horizon)
            if isinstance(self.guess, SampledGuess):
                guess = SampledGuess(self.guess.shares, self.guess.states, horizon)
        parameters = {**self.parameters, **own}
        return replace(self, horizon=float(horizon), parameters=parameters, guess=guess)

    @property
    def target_enforced(self) -> bool:
        """False if there is a target, but neither a constraint nor a weight draws the path to it.

        That is so beside a `terminal_cost` with no `terminal_weight`.
        """
        return self.end is None or bool(self._end_weights.any())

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

    def data_knots(self, name: str) -> np.ndarray | None:
        """A datum's own times, as fractions of the horizon. It is None if they are even."""
        return self.data_times[name] / self.horizon if name in self.data_times else None

    def data_at(self, t: Any) -> dict[str, np.ndarray]:
        """Each datum at the time `t`, or at several times, which then come first."""
        return {
            name: at_time(values, self.data_knots(name), t / self.horizon)
            for name, values in self.data.items()
        }

    def _repr_html_(self) -> str:
        root = self.document.root
        rows = model_rows(root, self.parameters, self.data, self.domain)
        rows |= {"particles": self.count, "horizon": self._horizon_in_words()}
        rows["target"] = self._target_in_words()
        if self.free_initial.any():
            rows["initial"] = f"{self.free_initial.sum()} of its entries are chosen"
        title = "Problem" if root.source == "problem" else f"Problem: {root.source}"
        return html_table(title, rows | setting_rows(root))

    def _horizon_in_words(self) -> str:
        steps = f"tolerance {self.tolerance:g}" if self.tolerance else f"{self.steps} steps"
        horizon = "inf" if self.infinite_horizon else f"{self.horizon:g}"
        if self.horizon_limits is not None:
            horizon = "chosen from {:g} to {:g}".format(*self.horizon_limits)
        return f"{horizon} ({steps})"

    def _target_in_words(self) -> str:
        if self.listed_weights is not None:
            return "with weights " + ", ".join(f"{x:g}" for x in self.listed_weights)
        if self.terminal_weight is not None:
            return f"soft, with weight {self.terminal_weight:g}"
        return "exact" if self.exact_target else "none; a terminal cost sets the goal"

    def error(self, key: str, message: str) -> InputError:
        """An error placed at a dotted key of the problem file."""
        *path, name = key.split(".") if "." in key else (key, "")
        return reduce(Table.table, path, self.document.root).error(name, message)

    def replace(
        self, overrides: Mapping[str, Any] | None = None, *, seed: int | None = None
    ) -> "Problem":
        """A copy with dotted keys set, as in {"control.horizon": 2}, or drawn with another seed.

        A whole table, as in {"control": {...}}, takes the place of the old one. Data and a guess
        from a file are kept unless their key is set, and follow a change of grid by interpolation.
        """
        from bridge_numerics.problem.loading import reread  # That module builds this class.

        return reread(self, overrides or {}, self.seed if seed is None else seed)


def _stretched(guess: Guess, factor: float, times: np.ndarray) -> np.ndarray:
    return guess(factor * times)


def depends_on_time(model: Model) -> bool:
    """Whether time enters the model other than through the state and the inputs.

    Data counts, since the model does not say whether it is static.
    """
    return bool(model.data) or any(map(holds_time, stated_expressions(model, "terminal_cost")))


def physics_of(model: Model) -> sp.Tuple:
    """The expressions of `model` that set its rates."""
    rates = [rate for exprs in model.input_rates().values() for rate in exprs]
    return sp.Tuple(*rates, *(model.mobility if isinstance(model, FieldModel) else ()))


def holds_time(expr: sp.Basic) -> bool:
    """Whether t stands in `expr` other than as the argument of a field, an input or a datum."""
    return expr == TIME or (not isinstance(expr, AppliedUndef) and any(map(holds_time, expr.args)))


def checked_seed(seed: object) -> int:
    """`seed` as an int, if it can be one."""
    if (
        isinstance(seed, bool)
        or not isinstance(seed, int | np.integer)
        or not 0 <= seed <= MAX_SEED
    ):
        raise InputError(f"seed: {seed!r} is out of range. Use a whole number from 0 to 2^63 - 1.")
    return int(seed)


def stated_expressions(model: Model, without: str = "") -> list[sp.Expr]:
    """Every expression of `model`, its inputs and its walls, but for the attribute `without`."""

    def within(value: Any) -> list[sp.Expr]:
        if is_dataclass(value):
            value = tuple(getattr(value, x.name) for x in fields(value) if x.name != without)
        if isinstance(value, tuple):
            return [expr for entry in value for expr in within(entry)]
        return [value] if isinstance(value, sp.Basic) else []

    return within(model)


def _shown(state: EndState) -> np.ndarray:
    return state.values[0] if state.form == "field" and len(state.values) == 1 else state.values
