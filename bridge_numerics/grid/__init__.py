"""Field problems on their own grid: the true solution of the controlled PDE."""

from bridge_numerics.grid.solver import passive_rate, path_cost, solve_on_grid

__all__ = ["passive_rate", "path_cost", "solve_on_grid"]
