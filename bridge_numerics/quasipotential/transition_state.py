"""The saddle that a path crosses. On a grid it is the critical nucleus.

The passive flow nearly stops there, so each dip in its speed along the path is a guess for Newton's
method. Of several saddles the transition state is the one that ends the most expensive climb.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks

from bridge_numerics.optimise.action import midpoints
from bridge_numerics.problem.steady.ends import nearest_steady_state, passive_flow
from bridge_numerics.problem.steady.flow import NoSteadyStateError
from bridge_numerics.quasipotential.settings import SADDLE
from bridge_numerics.runs import RunData


class Saddle(NamedTuple):
    """A steady `state`, shaped as a run's, with its number of `unstable_modes`."""

    state: np.ndarray
    unstable_modes: int


@np.errstate(all="ignore")
def transition_state(run: RunData) -> Saddle | None:
    """The saddle between the ends of `run`, if there is one."""
    problem, flow = run.problem, passive_flow(run.problem)
    states, costates = (x.reshape(len(run.t), -1) for x in (run.state, run.costate))
    # With H = 0 the cost so far is −∫ p·dx.
    climbed = -np.cumsum(
        np.sum(flow.volumes * midpoints(costates) * np.diff(states, axis=0), axis=1)
    )
    ranges = flow.largest(np.ptp(states, axis=0))
    # A variable that ends where it began, and strays only by round-off, says nothing.
    ranges[ranges <= SADDLE.round_off * flow.sizes(states[0], flow.jacobian(states[0]))] = np.inf
    stride = 1 + len(states) // SADDLE.most_samples
    samples, climbed = midpoints(states)[::stride], climbed[::stride]
    roots = np.sqrt(flow.volumes)
    speeds = np.array([np.linalg.norm(roots * flow.rate(each) / ranges) for each in samples])
    if not speeds.max() > 0:
        return None
    dips = -np.log(speeds + SADDLE.round_off * speeds.max())
    best, greatest, before = None, -np.inf, 0.0
    for index in find_peaks(dips, prominence=np.log(SADDLE.dip))[0]:
        with suppress(NoSteadyStateError):
            state, modes = nearest_steady_state(problem, samples[index])
            misses = (state - np.array([samples[index], states[0], states[-1]])) / ranges
            own, *to_ends = np.sqrt(np.mean(flow.volumes * misses**2, axis=1))
            if modes.unstable_modes and own <= SADDLE.near and own < min(to_ends):
                climb, before = climbed[index] - before, climbed[index]
                if climb > greatest:
                    best = Saddle(state.reshape(run.state.shape[1:]), modes.unstable_modes)
                    greatest = climb
    return best
