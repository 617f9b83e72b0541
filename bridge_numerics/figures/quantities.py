"""The quantities that a run holds, under the names that `Run.to_xarray` gives them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from bridge_numerics.figures.times import interpolated
from bridge_numerics.io.shapes import axis_names, unknown_names
from bridge_numerics.io.writing import dataset_of
from bridge_numerics.problem import Problem
from bridge_numerics.runs.data import RunData, arrays_of
from bridge_numerics.runs.inputs import input_values
from bridge_theory.models import FieldModel, Input, ParticleModel
from bridge_theory.models.field_types import FieldType, TypedField
from bridge_theory.models.symbols import BODY_COUNT, GAMMA_U, GAMMA_V, TIME, name_of, real


@dataclass(frozen=True, eq=False)
class Quantity:
    """`values` is (nodes, components, *sites), where the sites are cells, bodies, or none.

    `target` has no axis for the time, and is NaN where it is free. Each of the `symbols` stands
    for a component in expressions. The `role` is "input", "control", or empty.
    """

    name: str
    values: np.ndarray
    on_grid: bool
    type: FieldType = FieldType.SCALAR
    target: np.ndarray | None = None
    symbols: tuple[sp.Expr, ...] = ()
    input: Input | None = None
    role: str = ""

    def at(self, t: np.ndarray, times: np.ndarray) -> "Quantity":
        """The same at these `times`, from its values at the nodes `t`."""
        return replace(self, values=interpolated(t, self.values, times))


class Quantities:
    """`named` has every quantity of `run`, and `states` and `controls` those drawn by default.

    `mobilities` has the m by which each flux control of a grid moves matter.
    """

    def __init__(self, run: RunData) -> None:
        self.run, self.declared, model = run, declared_names(run.problem), run.problem.model
        self.named: dict[str, Quantity] = {}
        self.mobilities: dict[str, sp.Expr] = {}
        self._read_arrays()
        inputs = []
        for each, values in input_values(run).items():
            on_grid = run.problem.on_grid and not each.uniform
            found = Quantity(each.name, values[:, None], on_grid, symbols=(each.variable,))
            self.named[each.name] = replace(found, input=each, role="input")
            inputs.append(self.named[each.name])
        if isinstance(model, FieldModel):
            fields = model.declared(model.all_fields)
            self.states = [x for each in fields for x in self._typed(each)]
        else:
            self.states = [self.named[name] for name in unknown_names(run.problem)]
        direct = self._on_cells() if run.problem.on_grid else self._on_bodies()
        direct = [replace(each, role="control") for each in direct]
        self.named |= {each.name: each for each in direct}
        self.controls = _worth_showing(run, direct, inputs)

    def _read_arrays(self) -> None:
        run, problem = self.run, self.run.problem
        arrays = arrays_of(run)
        if problem.on_grid and not problem.model.inputs:  # Another solver's run has no details.
            channel = "reaction" if "reaction" in problem.model.controls else "flux"
            if run.control.shape[1:] == run.state.shape[1:] or channel == "flux":
                arrays.setdefault(f"{channel}_control", run.control)
        own = {*unknown_names(problem), *run.auxiliary, *(x.name for x in problem.model.inputs)}
        targets, axes = _targets(run), tuple(axis_names(problem))
        for key, array in dataset_of(problem, arrays, {}, run.auxiliary).data_vars.items():
            name = str(key) if key in own else self._unclaimed(str(key))
            is_costate = name not in own and name.startswith(("p_", "Lambda_", "costate_"))
            if array.dims[:1] != ("t",) or (is_costate and run.method == "simulation"):
                continue
            on_grid = bool(axes) and array.dims[1:] == axes
            symbol = self.declared.get(name, sp.Dummy(name, real=True))
            if on_grid:
                symbol = sp.Function(name, real=True)(TIME, *problem.model.coordinates)
            values, target = array.values[:, None], targets.get(name)
            self.named[name] = Quantity(name, values, on_grid, target=target, symbols=(symbol,))

    def _unclaimed(self, name: str) -> str:
        """A control's or a costate's `name`, or its longer one if the problem has taken that."""
        if name not in self.declared:
            return name
        prefix, mark, rest = name.partition("_")
        return ("costate" if prefix in ("p", "Lambda") else "control") + mark + rest

    def _typed(self, field: TypedField) -> list[Quantity]:
        return self._joined(field.name, field.type, list(map(name_of, field.components)))

    def _joined(self, name: str, kind: FieldType, parts: Sequence[str]) -> list[Quantity]:
        """The quantity that has these components, if the run holds them. It is named too."""
        if not all(part in self.named for part in parts):
            return []
        found, target = [self.named[part] for part in parts], None
        if any(x.target is not None for x in found):  # A free component is shown as it was found.
            target = np.concatenate([x.values[-1] if x.target is None else x.target for x in found])
        values = np.concatenate([x.values for x in found], axis=1)
        symbols = tuple(x.symbols[0] for x in found)
        self.named[name] = Quantity(name, values, found[0].on_grid, kind, target, symbols)
        return [self.named[name]]

    def _derived(self, name: str, kind: FieldType, parts: Sequence[str]) -> list[Quantity]:
        return self._joined(self._unclaimed(name), kind, list(map(self._unclaimed, parts)))

    def _on_cells(self) -> list[Quantity]:
        """The flux and the reaction controls of a grid. Costates are joined as their fields are."""
        model, axes = self.run.problem.model, axis_names(self.run.problem)
        assert isinstance(model, FieldModel)
        found = []
        moved = dict(zip(model.fields, model.mobility, strict=True))
        shared = sp.Add(*(m for field, m in moved.items() if field not in model.advected))
        for suffix, m in {"": shared, **{f"_{x.func}": m for x, m in moved.items()}}.items():
            found += self._derived(f"u{suffix}", FieldType.VECTOR, [f"u_{x}{suffix}" for x in axes])
            self.mobilities[self._unclaimed(f"u{suffix}")] = m
        for field in model.declared(model.fields):
            parts = list(map(name_of, field.components))
            found += self._derived(f"S_{field.name}", field.type, [f"S_{x}" for x in parts])
            self._derived(f"Lambda_{field.name}", field.type, [f"Lambda_{x}" for x in parts])
        return found

    def _on_bodies(self) -> list[Quantity]:
        """The control of each variable. Those of a body's place in a plane form a vector."""
        problem = self.run.problem
        names, found = [*axis_names(problem), *unknown_names(problem)], []
        if self.places is not None:
            places = [f"u_{x.name}" for x in problem.model.coordinates]
            found, names = self._derived("u", FieldType.VECTOR, places), names[len(places) :]
        return found + [
            x for name in names for x in self._derived(f"u_{name}", FieldType.SCALAR, [f"u_{name}"])
        ]

    @property
    def places(self) -> np.ndarray | None:
        """The first two coordinates of each body or particle, (nodes, bodies, 2), if it has two."""
        model = self.run.problem.model
        rows = self.run.state if isinstance(model, ParticleModel) else None
        rows = self.run.details.get("particles", rows)
        return None if rows is None or len(model.coordinates) < 2 else rows[..., :2]


def declared_names(problem: Problem) -> dict[str, sp.Expr]:
    """What each name means in the problem's own expressions."""
    model = problem.model
    symbols = [*getattr(model, "variables", model.coordinates), *model.data]
    names: dict[str, Any] = {"t": TIME, "gamma_u": GAMMA_U, "gamma_v": GAMMA_V}
    names |= {"N": BODY_COUNT} if isinstance(model, ParticleModel) else {}
    names |= {name: real(name) for name in problem.parameters}
    names |= {name_of(x): x for x in (*symbols, *(each.variable for each in model.inputs))}
    if not isinstance(model, FieldModel):
        return names | {x.name: value for x, value in model.definitions}
    for field in model.declared(model.all_fields):
        names |= {each.name: each.value for each in (field, *field.scalars)}
    return names | {x.name: value for x, value in model.typed_definitions}


def _targets(run: RunData) -> dict[str, np.ndarray]:
    """The target of each variable that has one, shaped as a `Quantity` holds it."""
    problem, names = run.problem, unknown_names(run.problem)
    if problem.end is None or problem.target is None:
        return {}
    if "target_field" in run.details:
        targets = run.details["target_field"]
    elif problem.target.shape == run.state.shape[1:]:
        targets = np.where(problem.constrained, problem.target, np.nan)
    else:
        return {}
    if axis_names(problem) and problem.domain is not None:
        targets = targets.reshape(-1, *problem.domain.shape)
    else:
        targets = targets.T
    return {name: x[None] for name, x in zip(names, targets, strict=True) if np.isfinite(x).any()}


def _worth_showing(run: RunData, direct: list[Quantity], inputs: list[Quantity]) -> list[Quantity]:
    """The controls that the run holds, but for idle channels and those of a passive simulation."""
    known = [x for x in (*inputs, *direct) if np.isfinite(x.values).any()]
    if run.method == "simulation":
        return [x for x in known if x.values.any()]
    return [x for x in known if x.input or x.values.any()] or known[:1]
