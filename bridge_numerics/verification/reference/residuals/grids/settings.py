"""The tuned numbers of the method. Distances are fractions of each field's span."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """How coarse the analysis may be, how much evidence is enough, and when to give up."""

    # A grid with at most this many cells is analysed itself: compiling a coarser one costs more.
    small_grid: int = 1024
    # The fewest cells on a side of a coarser grid. On fewer the error is not yet of second order.
    fewest_cells: int = 16
    # A grid resolves a path if straight lines between its cells miss by no more than this.
    resolved: float = 0.05
    # The analysis starts on about this many steps.
    coarse_steps: int = 24
    # Its steps are halved until its error in time is this small.
    coarse_error: float = 0.03
    # It speaks for the problem's grid only if the two minima are this close.
    coarse_gap: float = 0.15
    # The user's times are thinned to about this many, since more only cost time.
    most_given_steps: int = 128
    # They are also thinned until a path has about this many values, as 256² cells at 128 times.
    most_given_values: float = 8.4e6
    # The most steps. Beyond them a scheme of second order is the wrong tool.
    most_steps: int = 2048
    # The most values in a path. With a dozen such arrays, that is 2.4 GB.
    most_values: float = 2.5e7
    # The most values in a path of the analysis, which keeps a Krylov basis of them.
    most_coarse_values: float = 7e5
    # The most Krylov vectors. A problem that needs more is not near its modal model.
    most_vectors: int = 150
    # The relative residual of a Newton correction. Each step then gains two digits at best.
    forcing_term: float = 1e-2
    # The most Newton steps, and the least fraction of one that is worth taking.
    newton_steps: int = 25
    least_damping: float = 1 / 64
    # The most steps that adjust the costate while the user's path is held.
    held_steps: int = 8
    # The costate has settled once a step changes it by this fraction of its size.
    settled_costate: float = 0.1
    # Kantorovich's h = ωr, for the radius r in which a minimum must be unique, is at most this.
    kantorovich: float = 0.5
    # A minimum must stay one if the control is cheaper by this factor. It covers the coarse grid.
    curvature_margin: float = 1.1
    # A direction of negative curvature is found if it has this fraction of a random smooth path.
    least_component: float = 1e-4
    # The two-grid iteration must shrink its corrections by this factor, or the grid is too coarse.
    slowest_contraction: float = 0.8
    # The most iterations of it, in which that factor gains two digits.
    two_grid_steps: int = 20
    # The first estimate's error, as a fraction of rtol, or of the distance if that is more.
    first_accuracy: float = 0.25
    far_accuracy: float = 0.1
    # Each further estimate is this many times more accurate, which takes twice the steps.
    gain: float = 4.0
    # No estimate is made more accurate than this, which is near the round-off of a stiff rate.
    finest_accuracy: float = 1e-11
    # Iterations stop at this fraction of the accuracy, so that a slow mode cannot hide much.
    algebraic_fraction: float = 0.1
    # Explicit time is sampled this often. It is odd, so as not to keep step with the nodes.
    forcing_samples: int = 2053


SETTINGS = Settings()
