"""Read a `Problem` from a file's tables, and read it again when keys are set."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from bridge_numerics.problem.data import at_time, data_on_grid, read_datum, require_cover
from bridge_numerics.problem.domain import Domain
from bridge_numerics.problem.geometry import read_geometry
from bridge_numerics.problem.guess import Guess, SampledGuess, read_guess
from bridge_numerics.problem.input_costs import require_nonnegative_costs
from bridge_numerics.problem.limits import require_memory
from bridge_numerics.problem.patterns import PatternReader
from bridge_numerics.problem.problem import Problem, checked_seed
from bridge_numerics.problem.rasters import regridded
from bridge_numerics.problem.settings import (
    MAX_STEPS,
    first_horizon,
    read_sampling,
    read_tolerance,
    read_weight_floor,
)
from bridge_numerics.problem.states import EndState, read_ends
from bridge_numerics.runtime import rare_collections
from bridge_theory.errors import InputError
from bridge_theory.models import FieldModel, Model
from bridge_theory.reading.document import Document, read_document
from bridge_theory.reading.horizon import names_horizon, read_horizon
from bridge_theory.reading.mentions import names_under
from bridge_theory.reading.model import read_model
from bridge_theory.reading.parameters import Normal, read_data, read_parameters
from bridge_theory.reading.stated import read_noise, read_terminal_weights, steady_ends
from bridge_theory.reading.table import Table
from bridge_theory.reading.text import spelled

_COPIES_OF_A_PATH = 40
# An array that was read for other axes, or a guess for other unknowns, no longer fits.
_KEYS_OF_THE_AXES = (("model", "kind"), ("domain", "coordinates"))
_KEYS_OF_THE_UNKNOWNS = (
    ("model", "coordinates"),
    ("model", "fields"),
    ("model", "states"),
    ("particles", "count"),
)


class Known(NamedTuple):
    """What need not be read or drawn again. `drawn` is the parameters and the two end states.

    The steady end states of a problem that is `near` are close to those that are sought.
    """

    drawn: tuple[Mapping[str, float], EndState, EndState | None] | None = None
    data: Mapping[str, np.ndarray] = {}
    guess: SampledGuess | None = None
    data_times: Mapping[str, np.ndarray] = {}
    near: Problem | None = None


def load_problem(
    problem: str | PathLike[str] | Mapping[str, Any] | Model,
    *,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
    **tables: Mapping[Any, Any],
) -> Problem:
    """Read a TOML file, a built-in name, a mapping with the tables of a file, or a SymPy model.

    A model takes the other tables as keywords: `parameters`, `domain`, `control`, `states` and so
    on. In any table, a SymPy expression may stand for text, and a NumPy array for a file.

    `seed` draws any random states and coefficients. `overrides` sets dotted keys, as in
    {"control.horizon": 2.0}; None removes a key.
    """
    if isinstance(problem, Model):
        problem = {**tables, "model": problem}
    elif tables:
        raise InputError(
            f"load_problem: {min(tables)}= goes with a SymPy model. To change a file or a "
            'dictionary, use overrides, as in overrides={"control.horizon": 2}.'
        )
    with rare_collections:
        return build_problem(read_document(problem).overridden(overrides or {}), seed)


def reread(old: Problem, overrides: Mapping[str, Any], seed: int, nearby: bool = False) -> Problem:
    """`old` with dotted keys set. If it is `nearby`, its steady states are followed."""
    document = old.document.overridden(overrides)
    known = _still_known(old, document, seed, list(overrides))
    return build_problem(document, seed, known._replace(near=old if nearby else None))


def build_problem(document: Document, seed: int, known: Known | None = None) -> Problem:
    """Validate `document`, and read or draw what is not `known`."""
    root, seed = document.root, checked_seed(seed)
    model, control = read_model(root), root.table("control")
    if root.table("model").values.get("functions"):
        raise root.table("model").error(
            "functions", "abstract functions can be derived but not solved. Write them out."
        )
    stated = read_horizon(control)
    horizon, holds_horizon = first_horizon(control, stated), names_horizon(root)
    if stated.fixed is None:
        _require_timeless_ends(root, ("t", "T") if holds_horizon else ("t",))
        if holds_horizon:
            _require_fixed_bounds(root)
    steps = control.as_count("steps", control.values.get("steps", 100), 2, MAX_STEPS)
    domain, count, smoothing = read_geometry(root, model)
    size = count or (math.prod(domain.shape) if domain else len(model.coordinates))
    require_memory(
        control,
        "steps",
        _COPIES_OF_A_PATH * size * steps,
        "Use fewer steps, bodies or grid points.",
    )
    states, known = root.table("states"), known or Known()
    coefficients, first, last = np.random.default_rng(seed).spawn(3)
    parameters = known.drawn[0] if known.drawn else _parameters(root, coefficients)
    if holds_horizon:
        parameters = {**parameters, "T": horizon}
    patterns = PatternReader(model.coordinates, parameters, horizon, document, last, {}, model)
    grid = domain if isinstance(model, FieldModel) else None
    data, data_times = {}, {}
    for name, entry in read_data(root.table("parameters")).items():
        if name in known.data:
            data[name] = data_on_grid(known.data[name], grid.shape if grid else ())
            times = known.data_times.get(name)
        else:
            data[name], times = read_datum(entry, name, grid, patterns)
        if times is not None:
            require_cover(entry, times, None if stated.fixed is None else horizon)
            data_times[name] = times
    lookups = {x: partial(_datum_at, data[x], data_times.get(x), horizon, grid) for x in data}
    patterns = replace(patterns, data=lookups)
    if known.drawn:
        start, end = known.drawn[1:]
    else:
        at_start = replace(patterns, time=0.0, generator=first)
        start, end = read_ends(model, domain, count, at_start, patterns)
    if "target" not in states and (model.terminal_cost is None or "terminal_weight" in control):
        raise states.error(
            "target",
            "missing. Give the state to steer towards. To leave the end free, set "
            "terminal_cost = 0 under [control], with no terminal_weight.",
        )
    guess: Guess | None = None
    if known.guess is not None:
        path = regridded(known.guess.states, grid.shape if grid and start.form == "field" else ())
        guess = SampledGuess(known.guess.shares, path, horizon)
    elif "guess" in states:
        guess = read_guess(states, start, domain, patterns)
    noise = read_noise(control, "noise")
    weights = read_terminal_weights(control, model)
    terminal_weight = weights[0] if weights and len(set(weights)) == 1 else None
    holds_target = terminal_weight == math.inf
    problem = Problem(
        model=model,
        parameters=parameters,
        horizon=horizon,
        steps=steps,
        gamma_u=control.weight("gamma_u"),
        gamma_v=control.weight("gamma_v"),
        noise=noise,
        reaction_noise=read_noise(control, "reaction_noise", noise),
        terminal_weight=None if holds_target else terminal_weight,
        seed=seed,
        domain=domain,
        count=count,
        smoothing=smoothing,
        sampling=read_sampling(
            root.table("apic"), isinstance(model, FieldModel) and smoothing is None
        ),
        start=start,
        end=end,
        document=document,
        tolerance=read_tolerance(control),
        data=data,
        data_times=data_times,
        guess=guess,
        steps_stated="steps" in control,
        holds_target=holds_target,
        weight_floor=read_weight_floor(control),
        flux_averaging=control.flag("flux_averaging", True),
        listed_weights=weights if terminal_weight is None else None,
        horizon_limits=stated.limits,
        infinite_horizon=stated.infinite,
        names_horizon=holds_horizon,
        advection=_advection(root.table("domain"), grid is not None and smoothing is None),
    )
    if smoothing is not None:
        problem.require_standard("smoothed particles", "Remove [particles] to use the grid.")
    require_nonnegative_costs(problem)
    if known.drawn:
        return problem
    if steady_ends(states):
        from bridge_numerics.problem.steady.ends import with_steady_ends  # It is slow to import.

        problem = with_steady_ends(problem, known.near)
    return _with_free_entries(problem)


def _advection(table: Table, on_grid: bool) -> str | None:
    if "advection" not in table:
        return None
    if not on_grid:
        raise table.error("advection", "only a field on its grid has a scheme. Remove the key.")
    return table.choice("advection", ("central", "limited"))


def _with_free_entries(problem: Problem) -> Problem:
    """A free entry of either end state takes its value at the other end."""
    start, end = problem.start, problem.end
    if end is None or end.values.shape != start.values.shape:
        return problem
    last = np.where(problem.constrained.reshape(end.values.shape), end.values, start.values)
    first = np.where(problem.free_initial, last, start.values)
    return replace(problem, start=start._replace(values=first), end=end._replace(values=last))


def _still_known(old: Problem, document: Document, seed: int, keys: list[str]) -> Known:
    """What `old` has read that holds for `document` too, in which the dotted `keys` were set.

    A key that is set is read again even if its text is the same, since its file may be new.
    """

    def is_set(entry: str) -> bool:
        paths = [spelled(key).split(".") for key in keys]
        return any(all(map(str.__eq__, path, entry.split("."))) for path in paths)

    def differs(table: str, key: str) -> bool:
        before, after = (
            each.root.table(table).values.get(key) for each in (old.document, document)
        )
        return before != after

    # Of these two tables only the horizon reaches the end states, as the t of the target.
    keeps_ends = (
        all(key.partition(".")[0] in ("control", "apic") for key in keys)
        and read_horizon(document.root.table("control"))
        == read_horizon(old.document.root.table("control"))
        and names_horizon(document.root) == old.names_horizon
        and seed == old.seed
    )
    same_axes = not any(differs(*key) for key in _KEYS_OF_THE_AXES)
    same_unknowns = same_axes and not any(differs(*key) for key in _KEYS_OF_THE_UNKNOWNS)
    keeps_guess = same_unknowns and not is_set("states.guess")
    return Known(
        (old.parameters, old.start, old.end) if keeps_ends else None,
        {name: x for name, x in old.data.items() if same_axes and not is_set(f"parameters.{name}")},
        old.guess if keeps_guess and isinstance(old.guess, SampledGuess) else None,
        old.data_times,
    )


def _require_timeless_ends(root: Table, names: tuple[str, ...]) -> None:
    for key, held in (("initial", names[1:]), ("target", names)):
        if names_under(root, f"states.{key}").intersection(held):
            raise root.table("states").error(
                key,
                "depends on the horizon, which is not fixed. State a moving target as a "
                'constraint, as in final = "x == 1 + T" under [constraints.meet].',
            )


def _require_fixed_bounds(root: Table) -> None:
    for name in root.table("inputs").values:
        if "T" in names_under(root, f"inputs.{name}.bounds"):
            raise (
                root.table("inputs")
                .table(name)
                .error(
                    "bounds",
                    "depend on the horizon, which is not fixed. State them as a constraint, as in "
                    f'path = "0 <= {name} <= 1/T" under [constraints.limit].',
                )
            )


def _parameters(root: Table, generator: np.random.Generator) -> dict[str, float]:
    return {
        name: float(generator.normal(*value)) if isinstance(value, Normal) else value
        for name, value in read_parameters(root.table("parameters")).items()
    }


def _datum_at(
    values: np.ndarray,
    times: np.ndarray | None,
    horizon: float,
    grid: Domain | None,
    t: Any,
    places: np.ndarray,
) -> np.ndarray:
    """Data at a time, or at a column of times, in the cells that hold `places`."""
    knots = None if times is None else times / horizon
    found = at_time(values, knots, (np.ravel(t) if np.ndim(t) else t) / horizon)
    return found[..., *grid.cells_at(places)] if grid and len(places) else found
