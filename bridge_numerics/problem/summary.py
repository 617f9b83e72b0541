"""The parts of a problem in a line each, for its summary in Jupyter."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bridge_numerics.problem.domain import Domain
from bridge_theory.reading.stated import steady_ends
from bridge_theory.reading.table import Table

# Keys of [control] that the rows for the horizon and the target already show.
_SHOWN_ELSEWHERE = ("horizon", "steps", "tolerance", "terminal_weight")


def model_rows(
    root: Table,
    parameters: Mapping[str, float],
    data: Mapping[str, np.ndarray],
    domain: Domain | None,
) -> dict[str, Any]:
    """The model as it was stated, with its numbers and its domain."""
    rows: dict[str, Any] = {key: _listed(x) for key, x in root.table("model").values.items()}
    for name in ("inputs", "walls", "constraints"):
        rows |= {
            f"{name}.{key}": _listed(x) or "default" for key, x in root.table(name).values.items()
        }
    rows["parameters"] = _pairs((name, f"{x:.6g}") for name, x in parameters.items())
    rows["data"] = _pairs((name, f"array {x.shape}") for name, x in data.items())
    if domain is not None:
        box = " × ".join(f"[{low:g}, {high:g}]" for low, high in domain.bounds)
        cells = f", {' × '.join(map(str, domain.shape))} cells, {_listed(domain.boundary)}"
        rows["domain"] = box + cells if "fields" in rows else box
    return rows


def setting_rows(root: Table) -> dict[str, Any]:
    """The other keys of [control], and the end states that are steady."""
    control = root.table("control").values
    rows = {key: value for key, value in control.items() if key not in _SHOWN_ELSEWHERE}
    return rows | {"steady ends": _pairs(steady_ends(root.table("states")).items())}


def _listed(value: Any) -> str:
    if isinstance(value, Mapping):
        return _pairs((key, _bracketed(entry)) for key, entry in value.items())
    return ", ".join(map(_bracketed, value)) if isinstance(value, list | tuple) else str(value)


def _bracketed(value: Any) -> str:
    return f"[{_listed(value)}]" if isinstance(value, Mapping | list) else str(value)


def _pairs(pairs: Iterable[tuple[str, str]]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in pairs)
