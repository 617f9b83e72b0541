"""The result of a sweep, as a table, a dataset and a plot."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from bridge_numerics.run import Run
from bridge_numerics.status import Status
from bridge_numerics.sweeping.jobs import Outcome
from bridge_numerics.sweeping.keys import is_number, label
from bridge_numerics.sweeping.minima import BranchChange
from bridge_theory.reading.text import spelled

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Sweep:
    """`over` has the values of each dotted key, in the order given. The last key varies fastest.

    `runs` has the `Run` of each point, or None where the solve raised an error. `branch_changes`
    says where the cheapest minimum changes branch.
    """

    over: Mapping[str, list[Any]]
    branch_changes: tuple[BranchChange, ...]
    outcomes: tuple[Outcome, ...] = field(repr=False)

    @property
    def runs(self) -> list[Run | None]:
        """The run of each point, converged or not."""
        return [each.run for each in self.outcomes]

    @property
    def converged(self) -> bool:
        """Whether every point converged."""
        return all(each.status == Status.CONVERGED for each in self.outcomes)

    @property
    def points(self) -> list[tuple[Any, ...]]:
        """The value of every key at each point."""
        return list(product(*self.over.values()))

    def changes_at(self, point: tuple[Any, ...]) -> bool:
        """Whether `point` is on another branch than the one below it along some key."""
        return any(change.between[1] == point for change in self.branch_changes)

    def to_dataframe(self) -> "pd.DataFrame":
        """One row for each point. The numbers of a point that failed are NaN."""
        import pandas as pd

        rows = [
            {
                "cost": math.nan,
                "converged": outcome.status == Status.CONVERGED,
                "status": outcome.status,
                "branch_change": self.changes_at(point),
                **_numbers(outcome.run),
            }
            for point, outcome in zip(self.points, self.outcomes, strict=True)
        ]
        keys = pd.DataFrame(product(*self._coordinates().values()), columns=list(self.over))
        return keys.join(pd.DataFrame(rows)).assign(
            continued=[each.continued for each in self.outcomes],
            message=[each.message for each in self.outcomes],
            warnings=[" ".join(each.warnings) for each in self.outcomes],
        )

    def to_xarray(self) -> "xr.Dataset":
        """The columns of the table, with a dimension for each key."""
        import xarray as xr

        table, keys = self.to_dataframe(), list(self.over)
        shape = [len(values) for values in self.over.values()]
        columns = {name: np.reshape(table[name].tolist(), shape) for name in table.columns}
        variables = {name: (keys, x) for name, x in columns.items() if name not in keys}
        return xr.Dataset(variables, self._coordinates())

    def plot(self) -> Any:
        """A Matplotlib figure of the cost, with the failures and the changes of branch."""
        from bridge_numerics.sweeping.figure import sweep_figure  # It is slow to import.

        costs = self.to_xarray()["cost"].values
        return sweep_figure(self.over, costs, self.branch_changes)

    def _coordinates(self) -> dict[str, list[Any]]:
        """A key's values are numbers, or else all text."""
        return {
            key: values if all(map(is_number, values)) else list(map(label, values))
            for key, values in self.over.items()
        }

    def _repr_html_(self) -> str:
        return self.to_dataframe().to_html(index=False)


def _numbers(run: Run | None) -> dict[str, float]:
    if run is None or not run.converged:
        return {}
    errors = [name for name in ("cost_error", "space_error") if name in run.details]
    return {
        "cost": run.cost,
        **{name: float(run.details[name]) for name in errors},
        **{f"{name}_cost": value for name, value in run.cost_parts.items()},
        "horizon": run.horizon,
        "error_ratio": run.error_ratio,
        **{f"sensitivity_{spelled(name)}": value for name, value in run.sensitivity.items()},
    }
