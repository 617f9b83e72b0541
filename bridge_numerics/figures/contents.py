"""Which scenes and panels show the quantities that were asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bridge_numerics.figures import constraints, panels
from bridge_numerics.figures.bodies import Crowd
from bridge_numerics.figures.expressions import quantity_of
from bridge_numerics.figures.fields import Painter
from bridge_numerics.figures.quantities import Quantities, Quantity
from bridge_numerics.figures.scene import Scene
from bridge_numerics.figures.style import shown, time_labels
from bridge_numerics.figures.times import interpolated
from bridge_numerics.runs import RunData
from bridge_theory.errors import InputError
from bridge_theory.models import LandscapeModel, ParticleModel
from bridge_theory.reading.formulas import formula

Panel = Callable[[Any], None]
# Where a mobility is under this fraction of its greatest, a velocity moves next to nothing.
_VACUUM = 0.01


@dataclass(frozen=True)
class Contents:
    """The `quantities` of a figure. If it `is_default`, they begin with the whole state.

    It `clips` colours only if the user chose nothing. Whatever was asked for is shown in full.
    """

    held: Quantities
    quantities: list[Quantity]
    is_default: bool
    clips: bool

    @classmethod
    def of(
        cls, run: RunData, show: str | Sequence[str] | None, control: bool, times: Any = None
    ) -> "Contents":
        """The expressions in `show`, or else the state, and then the `control` if it is wanted."""
        held = Quantities(run)
        chosen = held.states
        if show is not None:
            texts = show if isinstance(show, list | tuple) else [show]
            if not texts:
                raise InputError("show: is empty. Name a quantity, or leave it out.")
            chosen = [quantity_of(held, text) for text in texts]
        further = [_acting(held, x) for x in held.controls if control and x not in chosen]
        return cls(held, [*chosen, *further], show is None, show is None and times is None)

    def scenes(self, times: np.ndarray) -> list[Scene]:
        """What has a place, at these `times`: fields, and bodies in a plane."""
        run, places, found = self.held.run, self.held.places, []
        drawn: list[Quantity] = []
        if self.is_default and places is not None and isinstance(run.problem.model, ParticleModel):
            crowd = Crowd(run, places, times)
            inner = self.held.states[len(run.problem.model.coordinates) :]
            drawn = [*self.held.states[:2], *(inner if crowd.has_colours else inner[:1])]
            found.append(crowd.state())
        for each in self.quantities:
            if each.on_grid:
                found += self._fields(each, times)
            elif places is not None and each.values.ndim > 2 and each not in drawn:
                found.append(Crowd(run, places, times).scene(each, self._label(each)))
        return found

    def lines(self, times: np.ndarray | None) -> list[Panel]:
        """Each field on a line at these `times`, or else as a kymograph, and beside its target."""
        run, maps, found = self.held.run, list[Panel](), list[Panel]()
        for each in self.quantities:
            if not each.on_grid or each.values.ndim > 3:
                continue
            at = run.t[[0, -1]] if times is None else times
            labels = time_labels(at)
            if is_static := each.input is not None and each.input.static:
                at, labels = at[:1], ["all $t$"]
            elif times is None:
                scenes = self._fields(each, None)
                maps += [partial(panels.kymograph, t=run.t, scene=x) for x in scenes]
            limits = [interpolated(run.t, x, at) for x in constraints.limits_on(run, each.symbols)]
            if times is not None or is_static or (self.is_default and each.target is not None):
                draw = partial(panels.profiles, labels=labels, limits=limits)
                found += [partial(draw, scene=x) for x in self._fields(each, at)]
        return maps + found

    def histories(self, times: np.ndarray | None) -> list[Panel]:
        """What is drawn against time. Single numbers of one role share a panel."""
        held, groups = self.held, dict[str, list[Quantity]]()
        for each in self.quantities:
            if each.on_grid or (each.values.ndim > 2 and held.places is not None):
                continue
            role = self._role(each) if each.values.ndim == 2 else ""
            groups.setdefault(role or self._label(each), []).append(each)
        found: list[Panel] = [
            partial(panels.curves, run=held.run, quantities=group, label=label, times=times)
            for label, group in groups.items()
        ]
        model = held.run.problem.model
        if self.is_default and isinstance(model, LandscapeModel) and len(model.coordinates) > 1:
            found.append(partial(panels.path, run=held.run, times=times))
        return found

    def _fields(self, quantity: Quantity, times: np.ndarray | None) -> list[Scene]:
        problem = self.held.run.problem
        assert problem.domain is not None
        places = tuple(shown(x.name) for x in problem.model.coordinates)
        painter = Painter(problem.domain, places, bool(quantity.role), self.clips)
        now = quantity if times is None else quantity.at(self.held.run.t, times)
        return painter.scenes(now, self._role(quantity))

    def _role(self, quantity: Quantity) -> str:
        if quantity.role:
            return quantity.role
        is_state = self.is_default and not quantity.on_grid and quantity.values.ndim == 2
        return "state" if is_state else ""

    def _label(self, quantity: Quantity) -> str:
        """Arrows on bodies are coloured by their size, and curves in time show each component."""
        is_size = quantity.values.shape[1] > 1 and quantity.values.ndim > 2
        name = f"|{quantity.name}|" if is_size else quantity.name
        return f"{self._role(quantity)} {shown(name)}".strip()


def _acting(held: Quantities, control: Quantity) -> Quantity:
    """A flux control u, or the flux m u if there is a vacuum, in which u may be of any size."""
    mobility = held.mobilities.get(control.name)
    if mobility is None or mobility.is_number:
        return control
    text = f"({formula(mobility)})" if mobility.is_Add else formula(mobility)
    try:
        weight = quantity_of(held, text)
    except InputError:  # Another solver's run may lack an auxiliary field that m holds.
        return control
    if not (weight.on_grid and weight.values.min() < _VACUUM * weight.values.max()):
        return control
    return replace(control, name=f"{text}*{control.name}", values=weight.values * control.values)
