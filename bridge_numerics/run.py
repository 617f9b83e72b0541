"""The public `Run`: the record of a solve, with the ways to show it and to pass it on."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np

from bridge_numerics.display import html_table
from bridge_numerics.feedback.law import Controller
from bridge_numerics.runs.data import RunData, arrays_of, read_run_file

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Run(RunData):
    """A controlled trajectory. `state`, `control`, `costate` and `error` have time first.

    `cost` is running plus terminal, and `error` the squared distance from the target pattern.
    `cost_parts` splits it into "control", "running" and "terminal". `checks` were made on this
    very run, and `status` says in one word how it ended. If `converged` is false, `message` says
    why and what to try. `details` holds further arrays that depend on the method, such as
    `particles` and `effective_samples`.
    """

    def plot(
        self,
        show: str | Sequence[str] | None = None,
        *,
        times: float | Sequence[float] | np.ndarray | None = None,
        control: bool = True,
    ) -> Any:
        """A Matplotlib figure of the state, the control, the target and the error.

        `show` takes the place of the state, with expressions such as "grad(phi)**2" in the names
        of the problem and of `to_xarray`. `times` chooses the snapshots, or the profiles that
        replace a kymograph. Between the nodes, values are interpolated linearly. With `control`
        false, the control is not added.
        """
        from bridge_numerics.figures.runs import draw_run  # It is slow to import.

        return draw_run(self, show=show, times=times, control=control)

    def to_xarray(self) -> "xr.Dataset":
        """Each variable, control and costate under its own name, with times and coordinates."""
        from bridge_numerics.io.writing import dataset_of  # It is slow to import.

        summary = {"method": self.method, "cost": self.cost, "converged": int(self.converged)}
        return dataset_of(self.problem, arrays_of(self), summary, self.auxiliary)

    def controller(self) -> Controller:
        """The control with Riccati feedback, as a plain NumPy function of (t, state).

        On the run's path it gives the run's control. Off it, it steers back, in the best way if the
        problem is linear-quadratic. Its `description` says which gain it has.
        """
        from bridge_numerics.feedback.design import controller_of  # It needs JAX.

        return controller_of(self)

    def _repr_html_(self) -> str:
        """Whether it converged, its numbers, and the shapes of its arrays."""
        numbers = {"cost": self.cost, "error_ratio": self.error_ratio}
        arrays = {name: getattr(self, name) for name in ("t", "state", "control", "costate")}
        rows = {"message": self.message}
        for name, value in {**numbers, **arrays, **self.details}.items():
            values = np.asarray(value)
            if values.ndim:
                rows[name] = f"array {values.shape}"
            else:
                rows[name] = f"{values:.7g}" if values.dtype.kind == "f" else str(values)
        rows |= {"status": str(self.status)} | {check.name: check.verdict for check in self.checks}
        return html_table(
            f"Run: {self.method}, {'converged' if self.converged else 'NOT converged'}", rows
        )


def public_run(data: RunData) -> Run:
    """`data`, as the `Run` that users get."""
    return Run(**{each.name: getattr(data, each.name) for each in fields(data)})


def load_run(path: str | PathLike[str]) -> Run:
    """Read a file written by `Run.save` or `hbridge solve --out`. It needs no other file."""
    return public_run(read_run_file(path))
