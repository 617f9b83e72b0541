"""Which cases of a parametrised test are long studies."""

import pytest


def deep(cases, *long):
    """`cases`, of which only `make test-deep` runs the `long` ones."""
    assert set(long) <= set(cases)
    return [pytest.param(x, marks=[pytest.mark.deep] * (x in long)) for x in cases]
