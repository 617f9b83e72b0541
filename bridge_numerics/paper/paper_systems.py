"""The five systems as data: how each is named, and the settings of its checks."""

from typing import NamedTuple


class PaperSystem(NamedTuple):
    """`horizon` is one at which the physics matters, and `steps` resolve it.

    `paper_law` is the decay of the error that the paper reports. `spread` is how far noise moves
    a body in the check of the mean acceleration: about the length over which its force varies.
    """

    title: str
    figure: str
    error_ratio: float
    horizon: float
    steps: int
    paper_law: str
    spread: float


SYSTEMS = {
    "allen-cahn": PaperSystem("Allen–Cahn", "figure2a", 0.01, 2.5, 60, "exponential", 0.3),
    "cahn-hilliard": PaperSystem("Cahn–Hilliard", "figure2b", 0.01, 0.15, 48, "power law", 0.25),
    "droplets": PaperSystem("Droplets", "droplets", 0.01, 0.1, 48, "steps", 0.12),
    "reaction-diffusion": PaperSystem(
        "Reaction–diffusion", "figure4a", 0.03, 0.3, 24, "exponential", 0.5
    ),
    "cell-fate": PaperSystem("Cell fate", "figure4b", 0.1, 4.0, 48, "exponential", 0.2),
}
# The gradient energy ε and the horizon of Cahn-Hilliard in Figure 3. At the built-in's ε of 0.001
# the paths are nearly straight, and a long horizon needs too many steps.
BENDING_EPS, BENDING_HORIZON = 2.0, 0.12
FEWEST_OF_A_FATE = 8
STAGES = 5  # Guided APIC, the paper's, physics off, physics on, and the figures.
