"""The stated problem as graphs: its rates under given controls, and its costs.

Only the model's attributes are read, as they were typed. Energies are differentiated here.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.checking.reference import graph
from bridge_theory.checking.reference.differentiation import gradient
from bridge_theory.checking.reference.graph import ZERO, Node
from bridge_theory.checking.reference.lowering import Lowering
from bridge_theory.checking.reference.spaces import Bodies, Space
from bridge_theory.models import Input, LandscapeModel, Model, ParticleModel, StatedProblem
from bridge_theory.models.symbols import GAMMA_U, GAMMA_V, name_of, real

# With three bodies, a sum over the others has two terms, and so differs from any one of them.
_BODIES = 3


@dataclass(frozen=True)
class Control:
    """One control, whose `leaves` are its components or its values on the bodies.

    Each costs its entry of `weights` times half its square. `channel` is "flux", "reaction" or
    "input".
    """

    name: str
    channel: str
    leaves: Sequence[Node]
    weights: Sequence[Node]
    input: Input | None = None

    @property
    def is_uniform(self) -> bool:
        """Whether it is one function of time for the whole domain, or for all bodies."""
        return self.input is not None and self.input.uniform

    @property
    def cost(self) -> Node:
        """What it costs per unit time."""
        return graph.dot(self.weights, [each * each for each in self.leaves]) * 0.5


class Problem:
    """ẋ = `rates`, at the cost ∫ `cost` dt + `terminal_cost`.

    `state`, `costate` and `rates` have an entry for each unknown, and for bodies one for each body
    within that. `controls` are in the order of the result `control`. For a field the costs are
    densities. `lower` turns any expression in the problem's symbols into a graph.
    """

    state: list[Node]
    costate: list[Node]
    rates: list[Node]
    controls: list[Control]
    running_cost: Node
    terminal_cost: Node

    def __init__(self, model: Model, stated: StatedProblem | None) -> None:
        self.model, self.stated = model, stated
        self.ends = stated or StatedProblem(has_target=model.terminal_cost is None)
        self.typed = sp.Tuple(*_expressions((model, self.ends.initial, self.ends.target)))
        self.calls = {name_of(call) for call in self.typed.atoms(AppliedUndef)}
        self.symbols = {x.name: x for x in self.typed.free_symbols}
        self.gamma = {"flux": graph.leaf(GAMMA_U.name), "reaction": graph.leaf(GAMMA_V.name)}
        self.lower = Lowering(Space())
        self.guards: list[Node] = []  # Parts of the model that must have a value.

    @property
    def space(self) -> Space:
        """What symbols and derivatives mean in this problem."""
        return self.lower.space

    @property
    def is_exact(self) -> bool:
        """Whether the target is held exactly."""
        is_soft = self.ends.terminal_weight is not None or self.model.terminal_cost is not None
        return self.ends.holds_target or not is_soft

    @cached_property
    def cost(self) -> Node:
        """The whole cost per unit time. For a field it is a density."""
        return graph.add([self.running_cost, *(each.cost for each in self.controls)])

    def own(self, name: str) -> str:
        """The name of one of the derivation's own quantities, which gives way to the user's."""
        while name in self.symbols or name in self.calls:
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
        variable, weight = self.lower(each.variable), self.lower(each.weight)
        return Control(each.name, "input", [variable], [weight], each)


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
        self.running_cost = lower(model.running_cost)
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
        alone = {i: self._on(i, i) for i in self.bodies}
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
        for each in model.inputs:
            owners = [alone[1]] if each.uniform else alone.values()
            leaves, weights = ([on(x) for on in owners] for x in (each.variable, each.weight))
            self.controls.append(Control(each.name, "input", leaves, weights, each))
        self.running_cost, self.terminal_cost = (
            graph.add(lower(cost or sp.S.Zero) for lower in alone.values())
            for cost in (model.running_cost, model.terminal_cost)
        )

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
