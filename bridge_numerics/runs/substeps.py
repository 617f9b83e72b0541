"""Nodes that a solver needs between those that a file asks for. A run keeps them in its details."""

from dataclasses import replace

import numpy as np

from bridge_numerics.runs.data import AUXILIARY, RunData
from bridge_numerics.runs.multipliers import ACCUMULATED, MULTIPLIER, density, named

_ARRAYS = ("t", "state", "control", "costate", "error")
_DETAILS = ("flux_control", "reaction_control", "direct_control", "particles")
_PREFIX = "substep_"


def without_substeps(run: RunData, times: np.ndarray) -> RunData:
    """`run` at `times`, which are among its nodes."""
    if len(times) == len(run.t):
        return run
    kept = np.isin(np.arange(len(run.t)), np.searchsorted((run.t[1:] + run.t[:-1]) / 2, times))
    series = _series(run)
    hidden = {_PREFIX + name: values[~kept] for name, values in series.items()}
    shown = {name: values[kept] for name, values in series.items()} | {"t": times}
    return _rebuilt(run, dict(run.details) | hidden, shown)


def interpolated(run: RunData, times: np.ndarray) -> RunData:
    """`run` at any `times`, by straight lines. It keeps none of its own nodes."""
    place = np.interp(times, run.t, np.arange(len(run.t)))
    before = np.minimum(place.astype(int), len(run.t) - 2)
    series = {
        name: (values[before].T + (place - before) * np.diff(values, axis=0)[before].T).T
        for name, values in _series(run).items()
    }
    return _rebuilt(run, dict(run.details), series | {"t": times})


def with_substeps(run: RunData) -> RunData:
    """`run` at every node that its solver used."""
    if _PREFIX + "t" not in run.details:
        return run
    order = np.argsort(np.append(run.t, run.details[_PREFIX + "t"]))
    joined = {
        name: np.concatenate([values, run.details[_PREFIX + name]])[order]
        for name, values in _series(run).items()
    }
    return _rebuilt(
        run, {k: v for k, v in run.details.items() if not k.startswith(_PREFIX)}, joined
    )


def _is_series(detail: str) -> bool:
    return detail in _DETAILS or detail.startswith((ACCUMULATED, AUXILIARY))


def _series(run: RunData) -> dict[str, np.ndarray]:
    own = {name: getattr(run, name) for name in _ARRAYS}
    return own | {name: x for name, x in run.details.items() if _is_series(name)}


def _rebuilt(
    run: RunData, details: dict[str, np.ndarray], series: dict[str, np.ndarray]
) -> RunData:
    details |= {name: values for name, values in series.items() if _is_series(name)}
    for name, accumulated in named(series, ACCUMULATED).items():
        details[MULTIPLIER + name] = density(series["t"], accumulated)
    return replace(run, details=details, **{name: series[name] for name in _ARRAYS})  # type: ignore[arg-type]
