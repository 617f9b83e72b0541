"""The Hamiltonian of a general problem, with a run's own multipliers adjoined.

    H = ℓ + p·f + Σ μ c,    dp = −∂(ℓ + p·f)/∂x dt − Σ ∂c/∂x dη

A run gives the mass Δη of a path constraint's multiplier on each step, but not where in the step
it lies: it may be an atom. It is taken as spread evenly, and the checks allow for what any other
place would change. So a junction need not be a node.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from bridge_numerics.evidence.dynamics import Dynamics, Points
from bridge_numerics.runs.multipliers import accumulated_multipliers
from bridge_theory.models.auxiliary_structure import underlying

Multipliers = dict[str, np.ndarray]


class Hamiltonian:
    """`masses` has Δη, (steps, sites or 1), for each path constraint of the run of `dynamics`.

    `constants` has the multipliers of the others, as one row. Those that the run lacks are zero.
    """

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics, self.durations = dynamics, np.diff(dynamics.times)
        self.constraints = dynamics.problem.model.constraints
        self.masses: Multipliers = {}
        self.constants: Multipliers = {}
        accumulated, nodes = accumulated_multipliers(dynamics.run), len(dynamics.times)
        for each in self.constraints:
            if each.kind == "path":
                values = accumulated.get(each.name, np.zeros(nodes))
                self.masses[each.name] = np.diff(np.reshape(values, (nodes, -1)), axis=0)
            else:
                value = dynamics.run.multipliers.get(each.name, 0.0)
                self.constants[each.name] = np.reshape(value, (1, -1))

    def multipliers(self, steps: np.ndarray) -> Multipliers:
        """Each multiplier with a row for each of the `steps`. That of a path is its mean there."""
        found = {name: x[steps] / self.durations[steps, None] for name, x in self.masses.items()}
        return found | {name: x.repeat(len(steps), axis=0) for name, x in self.constants.items()}

    def value(self, at: Points) -> np.ndarray:
        """H without the path constraints, from the model and not from its derivation."""
        rate, effort, running = self.dynamics.terms(at.t, at.x, at.u)
        return effort + running + np.sum(at.p * rate, axis=1) + self.adjoined("total", at)

    def adjoined(self, kind: str, at: Points) -> np.ndarray:
        """Σ multiplier · constraint over those of one `kind`, for each row."""
        total, chosen = np.zeros(len(at.t)), [x for x in self.constraints if x.kind == kind]
        values = self.dynamics.constraints(at.t, at.x, at.u) if chosen else {}
        multipliers = self.multipliers(at.steps)
        for each in chosen:
            total += self.summed(multipliers[each.name] * values[each.name])
        return total

    def summed(self, values: np.ndarray) -> np.ndarray:
        """The total of each row of a density on the sites, or else its one value."""
        return np.sum(values * (self.dynamics.site_volumes if values.shape[1] > 1 else 1.0), axis=1)

    def force(self, at: Points, changed: Multipliers | None = None) -> np.ndarray:
        """ṗ by the derived equation. `changed` replaces some multipliers."""
        exprs, dynamics = self.dynamics.derived.symbolic.with_inputs_free("costate"), self.dynamics
        return dynamics.volume * dynamics.as_state(self.derived(exprs, at, changed))

    def slopes(self, at: Points, changed: Multipliers | None = None) -> np.ndarray:
        """The derived gradient in each input without its sparsity, as (inputs, rows, sites)."""
        exprs = self.dynamics.derived.symbolic.with_inputs_free("gradient")
        return self.derived(exprs, at, changed)

    def derived(self, exprs: Any, at: Points, changed: Multipliers | None = None) -> np.ndarray:
        """Scalars in the derivation's symbols, as (exprs, rows, sites)."""
        dynamics, derived = self.dynamics, self.dynamics.derived
        multipliers = self.multipliers(at.steps) | (changed or {})
        pairs = zip(derived.symbolic.multipliers, self.constraints, strict=True)
        further = {symbol: multipliers[each.name] for symbol, each in pairs}
        for variable, entries in zip(derived.symbolic.inputs, dynamics.input_entries, strict=True):
            further[variable] = at.u[:, entries]
        return derived.at_sites(exprs, at.t, at.x, at.p / dynamics.volume, further)

    def jumps(self, at: Points) -> Iterator[np.ndarray]:
        """For each path constraint that acts, how much it changes the costate over each step."""
        for name, masses in self.masses.items():
            if masses.any():
                both = [self.force(at, {name: on * masses[at.steps]}) for on in (1, 0)]
                yield both[0] - both[1]

    def leeway(self, first: Points, last: Points) -> np.ndarray:
        """How much the change of p between these ends of the steps depends on where atoms lie.

        An atom at an end acts with the constraint's slope there, and shifts p by half its jump.
        """
        found = np.zeros(first.p.shape)
        for early, late in zip(self.jumps(first), self.jumps(last), strict=True):
            shifted = self.force(last._replace(p=last.p + late)) - self.force(last)
            found += (np.abs(late - early) + self.durations[last.steps, None] * np.abs(shifted)) / 2
        return found

    def nearest(
        self, function: Callable[[Points], np.ndarray], at: Points, wanted: np.ndarray
    ) -> np.ndarray:
        """`function` at midpoints, with each step's masses placed to bring it nearest `wanted`.

        A mass at either end shifts the costate in the middle by half of its jump.
        """
        found = own = function(at)
        for jump in self.jumps(at):
            change = function(at._replace(p=at.p + jump / 2)) - own
            place = np.vecdot(wanted - found, change) / np.vecdot(change, change)
            found = found + np.clip(np.nan_to_num(place), -1, 1)[:, None] * change
        return found

    def slope_range(self, at: Points, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the greatest that `slopes` may be, wherever the multipliers' masses lie.

        A constraint on an input has no atoms. Its μ lies among the means on the nearest steps,
        which are extrapolated beyond the two ends.
        """
        changes = []
        for jump in self.jumps(at):
            change = self.slopes(at._replace(p=at.p + jump)) - slopes
            changes.append([-at.fractions[:, None] * change, (1 - at.fractions[:, None]) * change])
        model = self.dynamics.problem.model
        inputs = [each.variable for each in model.inputs]
        for each in self.constraints:
            if each.kind == "path" and underlying(model, each.expr).has(*inputs):
                means = self.masses[each.name] / self.durations[:, None]
                means = np.pad(means, ((1, 1), (0, 0)), "reflect", reflect_type="odd")
                beside = ({each.name: means[at.steps + k]} for k in (0, 2))
                changes.append([self.slopes(at, mean) - slopes for mean in beside])
        low = slopes + sum(np.min(pair, axis=0, initial=0) for pair in changes)
        return low, slopes + sum(np.max(pair, axis=0, initial=0) for pair in changes)
