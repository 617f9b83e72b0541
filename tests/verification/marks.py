"""Which cases of a parametrised test are long studies, and how a verdict is reached."""

from unittest import mock

import pytest

from bridge_numerics.verification import procedure
from bridge_numerics.verification.reference.residuals.estimate import Undecided


def deep(cases, *long):
    """`cases`, of which only `make test-deep` runs the `long` ones."""
    assert set(long) <= set(cases)
    return [pytest.param(x, marks=[pytest.mark.deep] * (x in long)) for x in cases]


def by_solving():
    """In this context the residuals never decide."""
    return mock.patch.object(procedure, "by_residuals", side_effect=Undecided("a test forbids it"))
