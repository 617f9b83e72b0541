"""The Riccati sweep, against the same linear-quadratic problem solved in all its controls."""

import jax
import numpy as np

from bridge_numerics.optimise.riccati import Expansion, sweep

STATES, CONTROLS, STEPS = 3, 2, 4


def test_the_sweep_gives_the_optimum_with_fewer_controls_than_states():
    generator, size = np.random.default_rng(0), STATES + CONTROLS
    jacobians = generator.normal(size=(STEPS, STATES, size))
    slopes, defects = generator.normal(size=(STEPS, size)), generator.normal(size=(STEPS, STATES))
    zero, identity = np.zeros(STATES), np.eye(STATES)

    def cost(unknowns):
        x, total = unknowns[:STATES], 0.0
        for k, u in enumerate(unknowns[STATES:].reshape(STEPS, CONTROLS)):
            z = jax.numpy.append(x, u)
            x, total = jacobians[k] @ z + defects[k], total + z @ z / 2 + slopes[k] @ z
        return total + x @ x / 2

    def swept(curvature):
        def expand(jacobian, slope, defect):
            step = Expansion(jacobian, slope, curvature * np.eye(size), zero, defect)
            return step, lambda feedback: feedback

        return sweep(expand, (jacobians, slopes, defects), np.ones(STEPS), (zero, identity))

    with jax.enable_x64():
        origin = np.zeros(STATES + STEPS * CONTROLS)
        q, qq = (np.asarray(jax.jit(d(cost))(origin)) for d in (jax.grad, jax.hessian))
        at_a_saddle = np.asarray(swept(-50.0).shift)
        first = jax.tree.map(lambda values: np.asarray(values[0]), swept(1.0))
    gain = -np.linalg.solve(qq[STATES:, STATES:], qq[STATES:, :STATES])
    shift = -np.linalg.solve(qq[STATES:, STATES:], q[STATES:])
    np.testing.assert_allclose(first.shift, shift[:CONTROLS], rtol=1e-9)
    np.testing.assert_allclose(first.gain, gain[:CONTROLS], rtol=1e-9)
    schur = qq[:STATES, :STATES] + qq[:STATES, STATES:] @ gain
    np.testing.assert_allclose(first.before, schur, rtol=1e-9)
    assert np.isnan(at_a_saddle[0]).all()
