"""The stated problem as graphs: its rates under given controls, and its costs.

Only the model's attributes are read, as they were typed. Energies are differentiated here.
"""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.checking.reference import graph
from bridge_theory.checking.reference.differentiation import gradient
from bridge_theory.checking.reference.graph import ZERO, Node
from bridge_theory.checking.reference.lowering import Lowering
from bridge_theory.checking.reference.spaces import Bodies, Space
from bridge_theory.models import (
    Constraint,
    Input,
    LandscapeModel,
    Model,
    ParticleModel,
    StatedProblem,
)
from bridge_theory.models.constraints import is_local
from bridge_theory.models.generality import general_features
from bridge_theory.models.stated import unstated
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, HORIZON, name_of, real

# With three bodies, a sum over the others has two terms, and so differs from any one of them.
_BODIES = 3


@dataclass(frozen=True)
class Control:
    """One control, whose `leaves` are its components or its values on the bodies.

    Each costs its entry of `weights` times half its square. `channel` is "flux", "reaction" or
    "input". An input also costs its entry of `sparsities` times its magnitude, and `roughness`.
    """

    name: str
    channel: str
    leaves: Sequence[Node]
    weights: Sequence[Node]
    input: Input | None = None
    sparsities: Sequence[Node] = ()
    roughness: Node = ZERO

    @property
    def is_uniform(self) -> bool:
        """Whether it is one function of time for the whole domain, or for all bodies."""
        return self.input is not None and self.input.uniform

    @property
    def cost(self) -> Node:
        """What it costs per unit time."""
        squares = graph.dot(self.weights, [each * each for each in self.leaves]) * 0.5
        pairs = zip(self.sparsities, self.leaves, strict=False)
        return graph.add(
            [squares, self.roughness, *(s * x * graph.flat(np.sign, x) for s, x in pairs)]
        )


class Adjoined(NamedTuple):
    """A `stated` constraint, with its `values` and `multipliers` on each body, or one for all."""

    stated: Constraint
    is_local: bool
    values: Sequence[Node]
    multipliers: Sequence[Node]


class Problem:
    """ẋ = `rates`, at the cost ∫ `cost` dt + `terminal_cost`.

    `state`, `costate` and `rates` have an entry for each unknown, and for bodies one for each body
    within that. `controls` are in the order of the result `control`. For a field the costs are
    densities. `running_cost` and `final_cost` have the constraints adjoined.
    `lower` turns any expression in the problem's symbols into a graph.

    Each `auxiliary` field has an entry in `equations` and in `multipliers`. If the cost at the end
    depends on it, `terminal_cost` has its equation adjoined, with one of `final_multipliers`.
    """

    state: list[Node]
    costate: list[Node]
    rates: list[Node]
    controls: list[Control]
    terminal_cost: Node

    def __init__(self, model: Model, stated: StatedProblem | None) -> None:
        self.model, self.stated = model, stated
        self.ends = stated or unstated(model)
        self.typed = sp.Tuple(*_expressions((model, self.ends.initial, self.ends.target)))
        self.calls = {name_of(call) for call in self.typed.atoms(AppliedUndef)}
        self.symbols = {x.name: x for x in self.typed.free_symbols}
        self.gamma = {"flux": graph.leaf(GAMMA_U.name), "reaction": graph.leaf(GAMMA_V.name)}
        self.lower = Lowering(Space())
        self.is_general = bool(general_features(model, stated))
        self._multipliers: set[str] = set()
        self.guards: list[Node] = []  # Parts of the model that must have a value.
        self.auxiliary: list[Node] = []
        self.equations: list[Node] = []
        self.multipliers: list[Node] = []
        self.final_multipliers: dict[Node, Node] = {}

    @property
    def fields(self) -> list[Node]:
        """The state, and then the auxiliary fields."""
        return [*self.state, *self.auxiliary]

    @property
    def duals(self) -> list[Node]:
        """The costate, and then the multipliers of the auxiliary equations."""
        return [*self.costate, *self.multipliers]

    @property
    def pairing(self) -> Node:
        """The costate times the rates, with the auxiliary equations adjoined."""
        return graph.dot(self.duals, [*self.rates, *self.equations])

    def needed_by(self, nodes: Sequence[Node]) -> list[Node]:
        """The auxiliary fields on which `nodes` depend, if only through one another."""
        held = set(graph.ordered(nodes))
        while True:
            needed = [x for x in self.auxiliary if x in held]
            more = held.union(graph.ordered([y for x in needed for y in self.determining(x)]))
            if more == held:
                return needed
            held = more

    def determining(self, field: Node) -> list[Node]:
        """The equation of an auxiliary `field`, and what is stated on its walls."""
        index, walls = self.auxiliary.index(field), getattr(self.model, "auxiliary_walls", ())
        return [self.equations[index], *(self.lower(x.expr) for x in walls if x.field == index)]

    @property
    def space(self) -> Space:
        """What symbols and derivatives mean in this problem."""
        return self.lower.space

    @property
    def is_exact(self) -> bool:
        """Whether the target is held exactly."""
        if self.ends.terminal_weights is not None:
            return math.inf in self.ends.terminal_weights
        is_soft = self.ends.terminal_weight is not None or self.model.terminal_cost is not None
        return self.ends.holds_target or not is_soft

    @cached_property
    def horizon(self) -> Node:
        """T."""
        return graph.leaf(HORIZON.name if self.ends.names_horizon else self.own(HORIZON.name))

    @cached_property
    def constraints(self) -> list[Adjoined]:
        """The model's constraints."""
        found = []
        for each in self.model.constraints:
            prefix = {"path": "mu", "final": "nu", "total": "lambda"}[each.kind]
            name, local = self.own(f"{prefix}_{each.name}"), is_local(each, self.model)
            self._multipliers.add(name)
            values = self.on_each(each.expr)[: None if local or each.kind == "total" else 1]
            found.append(
                Adjoined(each, local, values, self.beside(name, each.kind == "path", local))
            )
        return found

    @cached_property
    def running_cost(self) -> Node:
        """What is paid per unit time, beside the controls' own costs."""
        adjoined = (self.adjoin(x) for x in self.constraints if x.stated.kind != "final")
        return graph.add([*self.on_each(self.model.running_cost), *adjoined])

    @cached_property
    def final_cost(self) -> Node:
        """What is paid at the end, beside the penalty for missing a target."""
        adjoined = (self.adjoin(x) for x in self.constraints if x.stated.kind == "final")
        return graph.add([self.terminal_cost, *adjoined])

    def adjoin(self, constraint: Adjoined) -> Node:
        """Its term in the cost."""
        multipliers = constraint.multipliers
        if constraint.stated.kind == "total":
            return multipliers[0] * graph.add(constraint.values)
        return graph.dot(multipliers, constraint.values)

    def on_each(self, expr: sp.Expr) -> list[Node]:
        """One of the model's own expressions, on each body."""
        return [self.lower(expr)]

    def beside(self, name: str, is_timed: bool, is_local: bool) -> list[Node]:
        """A quantity that may vary in time and from place to place, on each body."""
        first = [x for x in self.state if self.name_of(x) == self.name_of(self.state[0])]
        axes = [x for x in first[0].axes if (is_timed if x == graph.TIME_AXIS else is_local)]
        if not is_local:
            return [graph.leaf(name, axes)]
        return [graph.leaf(self.like(x, name).detail, axes) for x in first]

    @staticmethod
    def name_of(leaf: Node) -> str:
        """Its name, without its body."""
        return leaf.detail[0] if isinstance(leaf.detail, tuple) else leaf.detail

    @cached_property
    def cost(self) -> Node:
        """The whole cost per unit time. For a field it is a density."""
        return graph.add([self.running_cost, *(each.cost for each in self.controls)])

    def own(self, name: str) -> str:
        """The name of one of the derivation's own quantities, which gives way to the user's."""
        while name in self.symbols or name in self.calls or name in self._multipliers:
            name += "_"
        return name

    def entries(self, expr: sp.Expr, lower: Lowering | None = None) -> list[Node]:
        """One entry of a result as nodes: its components, or its value on each body."""
        found = (lower or self.lower)(expr)
        return list(found) if isinstance(found, tuple) else [found]

    def like(self, unknown: Node, name: str) -> Node:
        """A leaf of another `name`, on the same body and along the same axes as `unknown`."""
        is_on_body = isinstance(unknown.detail, tuple)
        return graph.leaf((name, unknown.detail[1]) if is_on_body else name, unknown.axes)

    def bounds(self, control: Control) -> list[Node]:
        """The least and the greatest value of a control. Either may be infinite."""
        ends = (-sp.oo, sp.oo) if control.input is None else control.input.bounds
        return [self.lower(end) for end in ends]

    def _input(self, each: Input) -> Control:
        leaves, weights, sparsities = (
            self.on_each(x)[: 1 if each.uniform else None]
            for x in (each.variable, each.weight, each.sparsity)
        )
        roughness = ZERO
        if each.gradient_weight != 0:
            slope = self.space.grad(leaves[0])
            roughness = self.lower(each.gradient_weight) * graph.dot(slope, slope) * 0.5
        return Control(each.name, "input", leaves, weights, each, sparsities, roughness)


class PointProblem(Problem):
    """A point on a landscape."""

    def __init__(self, model: LandscapeModel, stated: StatedProblem | None) -> None:
        super().__init__(model, stated)
        self.lower = lower = Lowering(Space(model.coordinates))
        self.state = self.space.coordinates
        self.costate = [graph.leaf(f"p_{x.name}") for x in model.coordinates]
        if model.drift is None:
            self.guards.append(lower(model.potential or sp.S.Zero))
            self.rates = [-slope for slope in gradient(self.guards[0], self.state)]
        else:
            self.rates = [lower(each) for each in model.drift]
        self.controls = []
        if "flux" in model.controls:
            for k, x in enumerate(model.coordinates):
                push = graph.leaf(self.own(f"u_{x.name}"))
                self.rates[k] += push
                self.controls.append(Control(f"u_{x.name}", "flux", [push], [self.gamma["flux"]]))
        self.controls += map(self._input, model.inputs)
        self.terminal_cost = lower(model.terminal_cost or sp.S.Zero)


class BodiesProblem(Problem):
    """A few identical bodies. Costs are summed over them."""

    model: ParticleModel

    def __init__(self, model: ParticleModel, stated: StatedProblem | None) -> None:
        super().__init__(model, stated)
        self.bodies = range(1, _BODIES + 1)
        count, self.index = (sp.Symbol(self.own(x), positive=True, integer=True) for x in "Ni")
        self.lower = Lowering(Bodies(_BODIES, self.calls), {count: graph.constant(_BODIES)})
        self.state = [graph.leaf((x.name, i)) for x in model.variables for i in self.bodies]
        self.costate = [self.like(x, f"p_{x.detail[0]}") for x in self.state]
        self._alone = alone = {i: self._on(i, i) for i in self.bodies}
        pairs = {(i, j): self._on(i, j) for i in self.bodies for j in self.bodies if i != j}
        own_energy = model.energy + self._energy_with_itself()
        energies = [lower(own_energy) for lower in alone.values()]
        energies += [lower(model.pair_energy) for lower in pairs.values()]
        self.guards.append(graph.add(energies))
        self.rates = [-slope for slope in gradient(self.guards[0], self.state)]
        given = self._by_variable(model.velocity, model.reaction)
        paired = self._by_variable(model.pair_velocity, model.pair_reaction)
        self.controls = []
        for k, x in enumerate(model.variables):
            channel, letter = ("flux", "u") if x in model.coordinates else ("reaction", "S")
            name, pushes = f"{letter}_{x.name}", [ZERO] * _BODIES
            if channel in model.controls:
                pushes = [graph.leaf((self.own(name), i)) for i in self.bodies]
                self.controls.append(
                    Control(name, channel, pushes, [self.gamma[channel]] * _BODIES)
                )
            for i, push in zip(self.bodies, pushes, strict=True):
                others = [pairs[i, j](paired[k]) for j in self.bodies if j != i]
                self.rates[k * _BODIES + i - 1] += graph.add([alone[i](given[k]), *others, push])
        self.controls += map(self._input, model.inputs)
        self.terminal_cost = graph.add(self.on_each(model.terminal_cost or sp.S.Zero))

    def on_each(self, expr: sp.Expr) -> list[Node]:
        """There are three."""
        return [lower(expr) for lower in self._alone.values()]

    def entries(self, expr: sp.Expr, lower: Lowering | None = None) -> list[Node]:
        """One entry of a result on each body."""
        lower = lower or self.lower
        return [lower.where({self.index: graph.constant(i)})(expr) for i in self.bodies]

    def _on(self, first: int, second: int) -> Lowering:
        """The model's own symbols on the body `first`, whose partner is `second`."""
        bound = {}
        for x in self.model.variables:
            bound[x] = bound[real(f"{x.name}_i")] = graph.leaf((x.name, first))
            bound[real(f"{x.name}_j")] = graph.leaf((x.name, second))
        for each in self.model.inputs:
            bound[each.variable] = graph.leaf(each.name if each.uniform else (each.name, first))
        return Lowering(Space(), self.space.symbols | bound)

    def _energy_with_itself(self) -> sp.Expr:
        """The pair energy at i = j, where it has a value there."""
        names = {real(f"{x.name}_{body}"): x for x in self.model.variables for body in "ij"}
        try:
            found = self.model.pair_energy.xreplace(names)
        except (TypeError, ValueError):  # SymPy refuses to compare an undefined value.
            return sp.S.Zero
        is_undefined = found.has(sp.nan, sp.zoo, sp.oo, -sp.oo, sp.AccumBounds)
        return sp.S.Zero if is_undefined or any(x.base == 0 for x in found.atoms(sp.Pow)) else found

    def _by_variable(
        self, moving: Sequence[sp.Expr] | None, reacting: Sequence[sp.Expr] | None
    ) -> list[sp.Expr]:
        return [
            *(moving or [sp.S.Zero] * len(self.model.coordinates)),
            *(reacting or [sp.S.Zero] * len(self.model.states)),
        ]


def _expressions(value: object) -> Iterator[sp.Basic]:
    if isinstance(value, sp.Basic):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _expressions(part)
    elif dataclasses.is_dataclass(value):
        yield from _expressions(tuple(getattr(value, x.name) for x in dataclasses.fields(value)))
