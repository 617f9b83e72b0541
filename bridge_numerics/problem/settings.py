"""The tables that say how a problem is discretised and sampled."""

from dataclasses import dataclass

import numpy as np

from bridge_numerics.problem.domain import Domain
from bridge_theory.reading.table import Table

MAX_BODIES = 10**6
MAX_PATHS = 10**8
GUIDES = ("bridge", "none")
CLOSURES = ("paper", "consistent")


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
        raise table.error("scale", f"is {scale:g}. Keep it from 0 (finest) to 1 (the whole box).")
    if width > domain.lengths.max():
        raise table.error("width", f"{width:g} is wider than the box. Narrow it.")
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
