"""An initial state that does not match its wall gets thin first steps, and true error estimates."""

import warnings

import numpy as np
import pytest

import bridge_numerics as bn
from tests.analysis.stating import field


def continuum_cost(kind, level, diffusivity):
    """The least of ∫∫ S²/2 + ∫ c(1)², from c = 0, by the modes that fit the walls."""
    k = np.pi * (np.arange(1, 10**6) - (kind == "value") / 2)
    rates = diffusivity * k**2
    steady = np.sqrt(2) * level / (k if kind == "value" else k**2)
    passive, gramians = -steady * np.expm1(-rates), -np.expm1(-2 * rates) / (2 * rates)
    of_the_mean = (kind == "gradient") * (diffusivity * level) ** 2 / 3
    return np.sum(passive**2 / (1 + 2 * gramians)) + of_the_mean


@pytest.mark.parametrize(
    ("kind", "level", "diffusivity", "cells"),
    [
        ("value", 2, 1, 32),
        ("value", -2e-9, 3, 32),
        pytest.param("value", 2, 0.05, 128, marks=pytest.mark.deep),
        pytest.param("gradient", 2, 1, 128, marks=pytest.mark.deep),
    ],
)
def test_the_estimates_account_for_the_distance_from_the_continuum(kind, level, diffusivity, cells):
    tables = field(
        "0",
        None,
        "no-flux",
        cells=(cells,),
        controls=["reaction"],
        reaction=["D*laplacian(c)"],
        walls={"c": {"x_low": {kind: "b"}}},
        parameters={"b": level, "D": diffusivity},
        terminal_cost="c**2",
        steps=64,
    )
    with warnings.catch_warnings(action="error", category=bn.SolveWarning):
        run = bn.solve(bn.load_problem(tables))
    in_time, in_space = run.details["cost_error"], run.details["space_error"]
    left = run.cost - in_time - in_space - continuum_cost(kind, level, diffusivity)
    assert abs(in_time) + abs(in_space) < 1e-3 * run.cost
    # The allowance for the next order, which has no known sign, is under half of the estimate.
    assert abs(left) < (abs(in_time) + abs(in_space)) / 2
