"""What the checks of one derivation share: the stated problem as graphs, and its own optimum."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from bridge_theory.checking import reference
from bridge_theory.checking.claims import Claim, Finding, Outcome, Subject
from bridge_theory.checking.optimality.comparison import (
    Defect,
    difference,
    require_regular,
)
from bridge_theory.checking.optimality.forms import (
    Lower,
    UnsoundError,
    by_control,
    entries,
    forms,
    named_controls,
)
from bridge_theory.checking.reference import (
    ONE,
    ZERO,
    Draws,
    Node,
    Sample,
    UndecidedError,
    evaluate,
    gradient,
    graph,
    replaced,
    tangent,
)
from bridge_theory.checking.reference.differentiation import variation
from bridge_theory.checking.reference.fields import FieldProblem
from bridge_theory.checking.reference.graph import Side
from bridge_theory.checking.reference.problem import Control, Problem
from bridge_theory.checking.walls import fitting
from bridge_theory.checking.walls.lagrangian import Lagrangian, Wall
from bridge_theory.errors import InputError

# Where an input's unbounded law is put, as a fraction of the way from its lower bound to its upper.
_ABOUT_BOUNDS = (0.4, -0.6, 1.7)
# Factors on the costate of a general problem, from as drawn to negligible and to dominant.
_COSTATE_SCALES = (1.0, 0.2, 5.0, 1e-2, 1e2, 1e-6, 1e6)


class Examination:
    """One `subject` under its `checks`, which may rest on each other."""

    def __init__(
        self, subject: Subject, checks: Mapping[str, Callable[["Examination", str], Finding]]
    ) -> None:
        self.subject, self.claims, self._checks = subject, subject.claims, checks
        self._findings: dict[str, Finding] = {}
        self._fitted: dict[bool, list[Sample] | str] = {}  # Or why there are none.

    def finding(self, name: str) -> Finding:
        """What the check of one result finds."""
        if name not in self._findings:
            self._findings[name] = self._checked(name)
        return self._findings[name]

    def of_another(self, subject: Subject) -> "Examination":
        """Another `subject` under the same checks."""
        return Examination(subject, self._checks)

    def rests_on(self, name: str) -> Claim:
        """Another result, which must have passed for this one to pass."""
        if name not in self.claims:
            raise UndecidedError(f"it rests on {name}, which is not given")
        outcome = self.finding(name).outcome
        if outcome is Outcome.FAILED:
            raise UnsoundError(f"it rests on {name}, which failed its check")
        if outcome is Outcome.NOT_CHECKED:
            raise UndecidedError(self.finding(name).reason)
        return self.claims[name]

    def _checked(self, name: str) -> Finding:
        try:
            return self._checks[name](self, name)
        except UnsoundError as error:
            return Finding(name, "the results that it must agree with", math.inf, reason=str(error))
        except (UndecidedError, InputError) as error:
            return Finding.not_checked(name, str(error))
        except (ArithmeticError, RecursionError, TypeError, ValueError) as error:
            return Finding.not_checked(name, f"it could not be evaluated ({type(error).__name__})")

    # The stated problem.

    @cached_property
    def problem(self) -> Problem:
        """The model as it was typed."""
        return reference.read(self.subject.model, self.subject.stated)

    @cached_property
    def lagrangian(self) -> Lagrangian | None:
        """That of a field problem, on few points, since each on a wall must be made to fit it."""
        problem = self.problem
        return Lagrangian(problem.coarsest()) if isinstance(problem, FieldProblem) else None

    @cached_property
    def walls(self) -> list[Wall]:
        """The walls, if there are any."""
        return self.lagrangian.walls if self.lagrangian else []

    @cached_property
    def controls(self) -> list[Node]:
        """Every component of every control."""
        return [leaf for each in self.problem.controls for leaf in each.leaves]

    @cached_property
    def integrand(self) -> Node:
        """h: the cost plus the costate times the rates."""
        return self.problem.cost + self.problem.pairing

    @cached_property
    def is_nonlocal(self) -> bool:
        """Whether the dynamics, the walls or the running cost hold an integral or a convolution."""
        return bool(self._remote)

    @cached_property
    def _remote(self) -> list[Node]:
        problem = self.problem
        walls = [problem.lower(x.expr) for x in getattr(problem.model, "all_walls", ())]
        return list(
            graph.remote([*problem.rates, *problem.equations, problem.running_cost, *walls])
        )

    @cached_property
    def is_stationary(self) -> bool:
        """Whether the horizon is infinite, and the model does not name the time."""
        problem = self.problem
        if not problem.ends.infinite_horizon or problem.ends.names_horizon:
            return False
        walls = [x for wall in self.walls for x in wall.state.conditions]
        aims = [problem.lower(x) for x in problem.ends.target or () if x is not None]
        data = {problem.lower(each): ONE for each in problem.model.data}
        nodes = replaced([self.integrand, problem.final_cost, *walls, *aims], data)
        return problem.space.time not in graph.ordered(nodes)

    def total(self, density: Node) -> Node:
        """The integral of a field's density. Any other cost is a total already."""
        return graph.integral(density) if self.lagrangian else density

    def from_walls(self, unknowns: Sequence[Node]) -> list[Node]:
        """What nonlocal terms on the walls add to the derivatives of h."""
        if self.is_nonlocal and self.lagrangian:
            return self.lagrangian.from_walls(unknowns)
        return [ZERO] * len(unknowns)

    @cached_property
    def adjoint(self) -> list[Node]:
        """The costate's rates inside the domain, but for `from_walls`."""
        problem, fixed = self.problem, []
        if self.subject.given_physics and isinstance(problem, FieldProblem):
            fixed = [*problem.reactions, *(part for each in problem.velocities for part in each)]
        return variation([(-ONE, self.integrand)], problem.state, fixed).slopes

    # Its optimum.

    @cached_property
    def integrated_inputs(self) -> list[Control]:
        """The inputs of a field whose force is an integral, which may have a part on the walls."""
        if not isinstance(self.problem, FieldProblem):
            return []
        inside = set(graph.ordered(self._remote))
        return [x for x in self.problem.controls if x.is_uniform or x.leaves[0] in inside]

    @cached_property
    def vertices(self) -> dict[Node, Node]:
        """Where the parabola h is least along each control."""
        problem = self.problem
        slopes = gradient(problem.pairing, self.controls)
        forces = dict(zip(self.controls, slopes, strict=True))
        if self.integrated_inputs and not problem.is_general:
            claimed = by_control(problem, self.rests_on("gradient").compact)
            self._require_explicit_laws()
            for each in self.integrated_inputs:
                slope = claimed[self.controls.index(each.leaves[0])]
                (forces[each.leaves[0]],) = replaced([slope], {each.leaves[0]: ZERO})
        weights = (weight for each in problem.controls for weight in each.weights)
        return {x: -forces[x] / weight for x, weight in zip(self.controls, weights, strict=True)}

    @cached_property
    def steering(self) -> dict[Node, Node]:
        """The laws of the built-in controls, at any inputs."""
        built_in = (each for each in self.problem.controls if not each.input)
        return {x: self.vertices[x] for each in built_in for x in each.leaves}

    @cached_property
    def slopes(self) -> dict[Node, Node]:
        """The derivative of the total of h by each input under those laws, but for its s|a|."""
        found = dict(zip(self.controls, gradient(self.integrand, self.controls), strict=True))
        if self.integrated_inputs:
            claimed = by_control(self.problem, self.rests_on("gradient").compact)
            for each in self.integrated_inputs:
                found[each.leaves[0]] = claimed[self.controls.index(each.leaves[0])]
        for each in self.problem.controls:
            for x, sparsity in zip(each.leaves, each.sparsities, strict=False):
                found[x] -= sparsity * graph.flat(np.sign, x)
        return dict(zip(found, replaced(list(found.values()), self.steering), strict=True))

    def _require_explicit_laws(self) -> None:
        """On a wall, uniform inputs may multiply each other, so that h is no sum of parabolas."""
        uniform = [each for each in self.subject.model.inputs if each.uniform]
        claim = self.claims["gradient"]
        slopes = dict(zip(claim.unknowns, claim.compact, strict=True))
        for each in uniform:
            force = slopes[each.name] - each.weight * each.variable
            if force.has(*(other.variable for other in uniform)):
                raise UndecidedError("the laws of the inputs are implicit")

    @cached_property
    def laws(self) -> dict[Node, Node]:
        """The least point of each parabola within the control's bounds.

        The inputs of a general problem have those laws that passed their check, or stay free.
        """
        problem = self.problem
        if not problem.is_general:
            bounds = {x: problem.bounds(each) for each in problem.controls for x in each.leaves}
            return {x: graph.clipped(vertex, *bounds[x]) for x, vertex in self.vertices.items()}
        found: dict[Node, Node] = {}
        if "control" in self.claims:
            claim = self.rests_on("control")
            for each, law in zip(
                named_controls(problem, claim.unknowns), claim.compact, strict=True
            ):
                if each.input:
                    found.update(zip(each.leaves, by_control(problem, [law], [each]), strict=True))
        built_in = replaced(list(self.steering.values()), found)
        return found | dict(zip(self.steering, built_in, strict=True))

    def at_optimum(self, nodes: Sequence[Node]) -> list[Node]:
        """`nodes` with each control at its law."""
        return replaced(nodes, self.laws)

    # Samples.

    @cached_property
    def sample(self) -> Sample:
        """Draws of all that is free."""
        return Draws(self.problem).sample

    @cached_property
    def optimal_sample(self) -> Sample:
        """The same, with costates that put each input's law within and beyond its bounds."""
        if self.problem.is_general and (laws := list(self.laws.values())):
            return self.samples_for([graph.add(laws)])[0]
        return self._about_bounds(Draws(self.problem)).sample if self._bounded else self.sample

    def samples_for(self, nodes: Sequence[Node]) -> list[Sample]:
        """Those of the samples on many scales in which each of `nodes` has some value."""
        inside = self.problem.space.points.regions[None]
        found = [
            sample
            for sample in self._scaled_samples
            if np.isfinite(evaluate(nodes, sample)[..., inside]).any(axis=(1, 2)).all()
        ]
        if not found:
            raise UndecidedError("no values were found that meet its conditions")
        return found

    @cached_property
    def _scaled_samples(self) -> list[Sample]:
        """The same draws, with the costate on many scales, so that each branch of a law is met.

        On some, the costate's part of an input's slope just balances the rest, or its sparsity.
        """
        draws, costate = Draws(self.problem), self.problem.duals
        factors: list[float | np.ndarray] = list(_COSTATE_SCALES)
        for each in (each for each in self.problem.controls if each.input):
            slope = self.slopes[each.leaves[0]]
            (rest,) = replaced([slope], dict.fromkeys(costate, ZERO))
            parts = abs(
                evaluate(
                    [*tangent([slope], {p: p for p in costate}), rest, each.sparsities[0]],
                    draws.sample,
                )[..., 0]
            )
            with np.errstate(all="ignore"):
                ratios = (parts[1] + parts[2]) / parts[0], parts[2] / parts[0] / 2
            factors += [x for x in ratios if np.isfinite(x).all() and x.all()]
        return [draws.scaled(costate, x).sample for x in factors]

    @cached_property
    def wall_draws(self) -> Draws:
        """Draws on the points of the Lagrangian. They avoid a wall such as a cylinder's axis."""
        assert self.lagrangian is not None
        draws, points = Draws(self.lagrangian.problem), self.lagrangian.problem.space.points
        has_value = np.isfinite(evaluate([self.integrand], draws.sample))
        for side in points.sides:
            if not has_value[..., points.regions[side]].any():
                points.move_inward(side)
        return draws

    def fitted(self, is_optimal: bool) -> list[Sample]:
        """Samples on the points of the Lagrangian, in which the state and costate fit the walls."""
        assert self.lagrangian is not None
        if is_optimal not in self._fitted:
            laws, draws, count = self.laws if is_optimal else {}, self.wall_draws, 1
            if is_optimal and self._bounded:
                draws, count = self._about_bounds(Draws(draws.problem)), len(_ABOUT_BOUNDS)
            name = "adjoint_boundary"
            stands = name in self.claims and self.finding(name).outcome is not Outcome.FAILED
            claimed = {wall.name: self.conditions(wall, stands) for wall in self.walls}
            try:
                found = fitting.fitted(self.lagrangian, draws, laws, claimed, count)
                self._fitted[is_optimal] = found
            except UndecidedError as error:
                self._fitted[is_optimal] = str(error)
        if isinstance(samples := self._fitted[is_optimal], str):
            raise UndecidedError(samples)
        return samples

    def conditions(self, wall: Wall, are_wanted: bool = True) -> fitting.Conditions:
        """The costate's conditions that are claimed for a wall, and the η that are."""
        names = self.claims["wall_costate"].unknowns if "wall_costate" in self.claims else ()
        fields, nodes = self.problem.fields, []
        etas = [x for k, x in wall.costates.items() if f"{wall.name}:{fields[k].detail}" in names]
        if are_wanted and "adjoint_boundary" in self.claims:
            claim = self.claims["adjoint_boundary"]
            pairs = zip(claim.unknowns, claim.compact, strict=True)
            nodes = [self.problem.lower(expr) for name, expr in pairs if name == wall.name]
        return fitting.Conditions(nodes, etas)

    @cached_property
    def _bounded(self) -> list[Control]:
        controls = () if self.problem.is_general else self.problem.controls
        return [each for each in controls if each.input and each.input.bounded]

    def _about_bounds(self, draws: Draws) -> Draws:
        factors = np.ones(len(draws.chosen))
        for turn, each in enumerate(self._bounded[: len(factors)]):
            nodes = [self.vertices[each.leaves[0]], *self.problem.bounds(each)]
            vertex, low, high = evaluate(nodes, draws.sample)[..., 0] + np.zeros_like(factors)
            with np.errstate(all="ignore"):
                span = np.where(np.isfinite(low), abs(low), abs(high))
                span = np.where(span > 0, span, abs(vertex))
                low = np.where(np.isfinite(low), low, high - span)
                high = np.where(np.isfinite(high), high, low + span)
                ranks = np.argsort(np.argsort(draws.near_stated[draws.chosen], kind="stable"))
                wanted = low + (high - low) * np.take(_ABOUT_BOUNDS, ranks, mode="wrap")
                ratios = wanted / vertex
            is_its_turn = ranks // len(_ABOUT_BOUNDS) % len(self._bounded) == turn
            factors = np.where(is_its_turn & np.isfinite(ratios) & (ratios != 0), ratios, factors)
        draws.rescale(dict.fromkeys(self.problem.duals, factors))
        return draws

    # Comparisons.

    def defect(
        self,
        name: str,
        expected: Sequence[Node],
        samples: Sequence[Sample],
        lower: Lower = entries,
        side: Side | None = None,
    ) -> Defect:
        """The largest defect of any form of the result `name`."""
        found = [Defect(0.0)]
        for sample in samples:
            problem = self.lagrangian.problem if self.lagrangian and sample.sizes else self.problem
            for form, nodes in forms(self.claims[name], problem, lower):
                if len(nodes) != len(expected):
                    raise UnsoundError(f"it has {len(nodes)} values where {len(expected)} belong")
                defect = difference(nodes, expected, sample, side)._replace(form=form)
                # Written out, a kernel that is singular at the origin has no value on any points.
                if form == "explicit" and math.isinf(defect.value):
                    continue
                if not defect.is_small:
                    require_regular(sample, side)
                    return defect
                found.append(defect)
        return max(found)
