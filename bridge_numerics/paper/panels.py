"""The curves of Figure 3 that come from Allen-Cahn and Cahn-Hilliard."""

import numpy as np

from bridge_numerics.checks.geometry import curvatures, differences, straight
from bridge_numerics.discretise.build import run_of
from bridge_numerics.figures.transport import Curves, Pair
from bridge_numerics.paper.trials import Trial
from bridge_numerics.runs import Run


def reaction_panels(
    free: Trial, driven: Trial, optimum: np.ndarray, printed: np.ndarray
) -> dict[str, Pair]:
    """The field at a few sites, and the mean error, for APIC and for the predicted paths."""
    domain = driven.run.problem.domain
    assert domain is not None
    without = [_as_run(free, straight(free.run.t, free.path)), free.run]
    with_physics = [_as_run(driven, optimum), driven.run, _as_run(driven, printed)]
    places = driven.run.details["particles"][0, :, : len(domain.shape)]
    cells = tuple(((places - domain.lower) / domain.spacing).astype(int).T)
    at_particles = driven.run.state[(slice(None), *cells)]
    ranked = np.argsort(at_particles[-1] - at_particles[0])
    # The sites that rise and fall the most, and the one that changes least.
    calm = np.argmin(np.abs(at_particles[-1] - at_particles[0]))
    sites = (slice(None), *(axis[[ranked[-1], ranked[0], calm]] for axis in cells))
    area = np.prod(domain.lengths)
    return {
        "sites": Pair(
            *(Curves(rs[0].t, *(r.state[sites] for r in rs)) for rs in (without, with_physics))
        ),
        "errors": Pair(
            *(Curves(rs[0].t, *(r.error / area for r in rs)) for rs in (without, with_physics))
        ),
    }


def curvature_panel(free: Trial, driven: Trial) -> dict[str, Pair]:
    """κ(t): by differences of APIC's paths, and by the characteristic law along the bridge."""

    def curves(trial: Trial) -> Curves:
        def mean(velocity: np.ndarray, acceleration: np.ndarray) -> np.ndarray:
            v, a = trial.by_body(velocity), trial.by_body(acceleration)
            return np.average(curvatures(v, a), axis=1, weights=np.linalg.norm(v, axis=2))

        t, bridge = trial.run.t, trial.bridge.path[:, trial.task.first :].swapaxes(0, 1)
        velocity, _ = differences(t, bridge)
        law = trial.derived.acceleration(t[1:-1, None], bridge[1:-1], velocity)
        return Curves(t[1:-1], mean(velocity, law), mean(*differences(t, trial.path)))

    return {"curvature": Pair(curves(free), curves(driven))}


def _as_run(trial: Trial, path: np.ndarray) -> Run:
    """The field and the error along a predicted path."""
    padded = trial.padded(path)
    return run_of(trial.run.problem, trial.task, "theory", (padded, None, 0 * padded), 0.0, "", {})
