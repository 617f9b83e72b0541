"""The separable kernels, against a plain sum over every particle and grid point."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.discretise.build import task_of

SIDE, CELLS = np.sqrt(10), 32
AXIS = (np.arange(CELLS) + 0.5) * SIDE / CELLS
POINTS = np.stack(np.meshgrid(AXIS, AXIS, indexing="ij"), axis=-1)
CELL = (SIDE / CELLS) ** 2


def plain_kernels(positions, width, boundary):
    """Each particle's kernel and its gradient, with every image that reaches the box."""
    signs, period = ((1, -1), 2 * SIDE) if boundary == "no-flux" else ((1,), SIDE)
    flips, shifts = (np.array(list(itertools.product(x, x))) for x in (signs, (-1, 0, 1)))
    images = positions[:, None, None] * flips[:, None] + period * shifts
    offsets = POINTS - images.reshape(len(positions), -1, 1, 1, 2)
    kernels = jnp.exp(-jnp.sum(offsets**2, axis=-1) / width**2)
    return kernels.sum(axis=1), jnp.sum(-2 * offsets / width**2 * kernels[..., None], axis=1)


@pytest.mark.parametrize("boundary", ["no-flux", "periodic"])
def test_droplet_drift_against_all_pairs(boundary):
    overrides = {"domain.boundary": boundary, "particles.count": 6, "parameters.eps": 0.2}
    task = task_of(bn.load_problem("droplets", overrides=overrides))

    def energy_and_mobility(positions):
        kernels, slopes = plain_kernels(positions, 0.3, boundary)
        phi, slope = 0.5 + 0.6 * kernels.sum(axis=0), 0.6 * slopes.sum(axis=0)
        density = (9 - phi**2) * jnp.exp(-(phi**2)) / 2 + 0.1 * jnp.sum(slope**2, axis=-1)
        return CELL * density.sum(), (kernels * phi**3).sum(axis=(1, 2)) / kernels.sum(axis=(1, 2))

    x = task.initial[0]
    force, mobility = jax.jit(jax.grad(energy_and_mobility, has_aux=True))(x.reshape(-1, 2))
    force, mobility = np.asarray(force), np.asarray(mobility)
    expected = -(mobility[:, None] * force).ravel()
    assert np.asarray(task.system.drift(0.0, x)) == pytest.approx(expected, rel=1e-9, abs=1e-11)
    assert np.asarray(task.system.actuation(0.0, x).gain) ** 2 == pytest.approx(
        np.repeat(mobility, 2)
    )


def test_the_scale_widens_the_kernel_to_the_box():
    widths = [
        task_of(
            bn.load_problem("allen-cahn", overrides={"particles.scale": s})
        ).system.kernels.width
        for s in (0, 1)
    ]
    assert widths == pytest.approx([0.4, SIDE])


def test_an_unresolved_kernel_is_refused():
    with pytest.raises(bn.InputError, match=r"particles\.width"):
        bn.solve(bn.load_problem("allen-cahn", overrides={"particles.width": 0.05}))
