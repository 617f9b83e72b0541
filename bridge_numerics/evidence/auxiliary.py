"""Give a run its auxiliary fields, and compare them with those of the derived equations.

The replay follows the solver's own rate, and the costate does not feel a source or a wall's value
in a linear equation. So only this check sees every fault of the solve. As for the other derived
equations, the comparison is made in the longest waves.
"""

from dataclasses import replace

import numpy as np

from bridge_numerics.check import Check
from bridge_numerics.checks.derived import DerivedEquations
from bridge_numerics.checks.fields import weak_norms
from bridge_numerics.discretise.grid.auxiliary.crossing import singular_crossing
from bridge_numerics.discretise.grid.auxiliary.values import with_auxiliary
from bridge_numerics.discretise.grid.resolution import coarseness
from bridge_numerics.evidence.fields import MOST_ALLOWED
from bridge_numerics.evidence.findings import AUXILIARY_EQUATIONS
from bridge_numerics.runs import RunData
from bridge_numerics.runs.inputs import input_values
from bridge_numerics.status import Status
from bridge_theory.models import FieldModel
from bridge_theory.models.auxiliary_structure import without_explicit_fields
from bridge_theory.models.symbols import name_of

# It is what the other derived equations are allowed, beside the grid's own error.
_TOLERANCE = 0.02
# The equations are the same at every time, so a few nodes stand for all.
_NODES = 9
# A field under this fraction of what a rough state would make of it is zero but for the grid.
_NEGLIGIBLE = 1e-6


def with_checked_auxiliary(run: RunData) -> RunData:
    """`run` with its auxiliary fields. If it has converged, they must pass their check."""
    run = with_auxiliary(run)
    if run.converged and (crossing := singular_crossing(run)):
        return run.failed(Status.NOT_FINITE, crossing)
    if not run.converged or (check := auxiliary_check(run)) is None:
        return run
    run = replace(run, checks=(*run.checks, check))
    if check.passed:
        return run
    return run.failed(
        Status.CHECK_FAILED,
        f"the auxiliary fields differ from the solution of their derived equations by "
        f"{check.value:.2g} of their size, where {check.tolerance:.2g} is allowed. Use more cells.",
    )


def auxiliary_check(run: RunData) -> Check | None:
    """The worst miss of any declared field that is solved for. It is None if there is none."""
    problem, domain = run.problem, run.problem.domain
    assert isinstance(problem.model, FieldModel) and domain is not None
    model = without_explicit_fields(problem.model)
    if not (fields := model.auxiliary_fields):
        return None
    nodes = np.unique(np.linspace(0, len(run.t) - 1, _NODES).astype(int))
    t, x = run.t[nodes], run.state[nodes].reshape(len(nodes), -1)
    inputs = {a.variable: v[nodes].reshape(len(t), -1) for a, v in input_values(run).items()}
    derived = DerivedEquations(problem)

    def solved(x: np.ndarray) -> np.ndarray:
        return derived.values(fields, t, x, 0.0, further=inputs).reshape(len(t), -1, *domain.shape)

    def size(values: np.ndarray) -> np.ndarray:
        return weak_norms(values * domain.volumes).max(axis=0)

    claimed = np.stack([run.auxiliary[name_of(field)][nodes] for field in fields], axis=1)
    expected = solved(x)
    shaken = solved(x * (1 + _NEGLIGIBLE * np.random.default_rng(0).standard_normal(x.shape)))
    sizes = size(expected) + np.nan_to_num(size(shaken - expected))
    misses, checks = size(claimed - expected), []
    for each in model.declared(fields):
        own = [fields.index(part) for part in each.components]
        miss = np.linalg.norm(misses[own])
        value = float(miss / np.linalg.norm(sizes[own])) if miss else 0.0
        # The error of an elliptic equation is that of the waves which make up the gradient.
        allowance = min(MOST_ALLOWED, coarseness(expected[:, own].reshape(-1, *domain.shape), 1))
        checks.append(Check(AUXILIARY_EQUATIONS, value, _TOLERANCE + allowance))
    return max(checks, key=lambda check: (not check.passed, check.value / check.tolerance))
