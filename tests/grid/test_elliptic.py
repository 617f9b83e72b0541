"""The factors of a nested dissection solve the same systems as a dense LU factorisation."""

import math

import jax
import numpy as np
import pytest

from bridge_numerics.compiling import compiled
from bridge_numerics.discretise.grid.dissection import dissection, factor_entries
from bridge_numerics.discretise.grid.elliptic import factor
from bridge_numerics.discretise.grid.sparsity import Sparsity


def response(sparsity, mobility, source):
    """GᵀG + source, where each row of G is the one flux that all the fields share on a face."""
    cells = np.arange(math.prod(sparsity.shape)).reshape(sparsity.shape)
    rows = []
    for axis, periodic in enumerate(sparsity.periodic):
        pairs = np.moveaxis([cells, np.roll(cells, -1, axis)], 1 + axis, 1)
        for left, right in pairs[:, : None if periodic else -1].reshape(2, -1).T:
            row, gain = np.zeros_like(mobility), np.minimum(mobility[:, left], mobility[:, right])
            row[:, left] -= np.sqrt(gain)
            row[:, right] += np.sqrt(gain)
            rows.append(row.ravel())
    return np.transpose(rows) @ rows + source * np.eye(mobility.size)


def solved(matrix, sparsity, right, singular=False):
    def solve(matrix, right):
        return factor(lambda x: matrix @ x, sparsity, (singular,) * sparsity.fields)(right)

    with jax.enable_x64(True):
        return np.asarray(compiled(solve, level=0)(matrix, right))


@pytest.mark.parametrize(
    ("fields", "shape", "periodic"),
    [
        (1, (5,), (False,)),
        (2, (67,), (True,)),
        (3, (13, 10), (False, True)),
        (1, (2, 35), (True, False)),
        (1, (4, 6, 5), (True, True, False)),
    ],
)
def test_the_solution_is_that_of_a_dense_solve(fields, shape, periodic):
    sparsity, generator = Sparsity(fields, shape, periodic, 1), np.random.default_rng(0)
    matrix = response(sparsity, generator.uniform(0.1, 2, (fields, math.prod(shape))), 0.1)
    right = generator.standard_normal(len(matrix))
    # The condition number is under 1e3.
    expected = np.linalg.solve(matrix, right)
    np.testing.assert_allclose(solved(matrix, sparsity, right), expected, atol=1e-11)


def test_each_equation_holds_to_round_off_beside_a_vacuum():
    sparsity = Sparsity(1, (16, 16), (False, False), 1)
    x, y = np.indices(sparsity.shape).reshape(2, 1, -1)
    islands = np.exp(-((x - 3) ** 2 + (y - 4) ** 2)) + np.exp(-((x - 12) ** 2 + (y - 11) ** 2))
    matrix = response(sparsity, islands + 1e-12, 0.0)
    right = matrix @ np.cos(x + y / 3).ravel()
    found = solved(matrix, sparsity, right, singular=True)
    assert (np.abs(matrix @ found - right) < 1e-12 * np.diag(matrix)).all()


def entries(sparsity):
    return sum(x.own.size * (x.own.shape[1] + x.border.shape[1]) for x in dissection(sparsity))


def test_the_factors_grow_more_slowly_than_a_band():
    small, large = (entries(Sparsity(1, (n, n), (False, False), 1)) for n in (64, 128))
    # A band holds n³, which grows eightfold. n² log n grows by 4.7.
    assert small < 64**3 and large < 5 * small


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [(300,), (33, 47), (200, 5), (12, 12, 12)])
def test_the_memory_that_is_asked_for_is_that_of_the_factors(shape, periodic):
    sparsity = Sparsity(2, shape, (periodic,) * len(shape), 1)
    # The estimate follows only the larger half of each box, and a side may be one cell shorter.
    assert factor_entries(sparsity) == pytest.approx(entries(sparsity), rel=0.25)
