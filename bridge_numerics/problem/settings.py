"""The tables that say how a problem is discretised and sampled."""

import math
from dataclasses import dataclass

import numpy as np

from bridge_numerics.problem.domain import Domain
from bridge_theory.reading.horizon import Horizon
from bridge_theory.reading.table import Table

MAX_STEPS = 10**6
MAX_BODIES = 10**6
MAX_PATHS = 10**8
GUIDES = ("bridge", "none")
CLOSURES = ("paper", "consistent")
_LEAST_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Smoothing:
    """φ(z) = background + Σ aᵢ exp(−|z − xᵢ|²/σ²), with σ = `width` at `scale` 0."""

    width: float
    scale: float
    background: float
    closure: str


@dataclass(frozen=True)
class Sampling:
    """How APIC samples, and whether the system that it steers is itself noisy."""

    paths: int
    guide: str
    plant_noise: bool
    devices: str


def read_count(table: Table, initial: object) -> int:
    """The number of bodies: as stated, else as many as are listed, else the paper's 25."""
    default = len(initial) if isinstance(initial, list) and initial else 25
    return table.as_count("count", table.values.get("count", default), 1, MAX_BODIES)


def read_smoothing(table: Table, domain: Domain, count: int) -> Smoothing:
    """Read [particles] for a field. By default a kernel is as wide as the particles are apart."""
    apart = float(np.prod(domain.lengths) / count) ** (1 / len(domain.shape))
    width = table.positive("width", max(apart, 1.5 * float(domain.spacing.max())))
    scale = table.number("scale", 0.0)
    if not 0 <= scale <= 1:
        raise table.error(
            "scale", f"is {scale:.12g}. Keep it from 0 (finest) to 1 (the whole box)."
        )
    if width > domain.lengths.max():
        raise table.error("width", f"{width:.12g} is wider than the box. Narrow it.")
    closure = table.choice("closure", CLOSURES, "paper")
    return Smoothing(width, scale, table.number("background", 0.0), closure)


def read_sampling(table: Table, on_grid: bool) -> Sampling:
    """Read [apic]. A path on a grid is expensive, so there are fewer by default."""
    return Sampling(
        paths=table.as_count(
            "paths", table.values.get("paths", 32 if on_grid else 256), 2, MAX_PATHS
        ),
        guide=table.choice("guide", GUIDES, "bridge"),
        plant_noise=table.flag("plant_noise", True),
        devices=table.choice("devices", ("all", "local"), "all"),
    )


def first_horizon(control: Table, stated: Horizon) -> float:
    """A fixed horizon, or else a first guess, which lies midway between the limits in its log."""
    if stated.infinite:
        return 1.0
    if stated.limits is None:
        return control.positive("horizon")
    low, high = stated.limits
    if high == math.inf:
        return 2 * low or 1.0
    return math.sqrt(low * high) or high / 2


def read_tolerance(control: Table) -> float | None:
    """The relative error in the cost that the time steps may leave."""
    if "tolerance" not in control:
        return None
    value = control.number("tolerance")
    if not _LEAST_TOLERANCE <= value < 1:
        raise control.error(
            "tolerance",
            f"is a relative error in the cost, not {value:.12g}. Keep it from {_LEAST_TOLERANCE:g} "
            "to below 1, as in 1e-4.",
        )
    return value


def read_weight_floor(control: Table) -> float | None:
    """The least weight of a control, as a fraction of its mean."""
    if "weight_floor" not in control:
        return None
    value = control.number("weight_floor")
    if not 0 <= value < 1:
        raise control.error(
            "weight_floor",
            f"is a fraction of a control's mean weight, not {value:.12g}. Keep it below 1, as in "
            "0.02, or write 0 for no floor.",
        )
    return value
