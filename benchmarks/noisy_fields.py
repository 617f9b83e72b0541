"""Print the figures of docs/apic.md: `python -m benchmarks.noisy_fields [STUDY ...]`."""

import sys
import time
import warnings
from typing import Any

import numpy as np
from numpy.linalg import norm

import bridge_numerics as bn
from bridge_numerics.checks.kolmogorov import kolmogorov_value
from bridge_numerics.paper.landscape_studies import WELL, exact_control

PATHS, RING, RING_PATHS = 2048, 16, 65536


def wells(count: int, initial: str, coupling: float = 0.0) -> bn.Problem:
    """A ring of noisy double wells, each a cell of unit length."""
    reaction = "4*phi*(1 - phi**2) + eps*laplacian(phi)"
    model = {"kind": "field", "fields": ["phi"], "controls": ["reaction"], "reaction": [reaction]}
    domain = {"coordinates": ["x"], "bounds": [[0, count]], "shape": [count]}
    return bn.load_problem(
        {
            "model": model,
            "parameters": {"eps": coupling},
            "domain": domain | {"boundary": "periodic"},
            "control": {"horizon": 0.3, "steps": 60, "noise": 0.3, "terminal_weight": 10.0},
            "states": {"initial": initial, "target": "1"},
        }
    )


def estimated(problem: bn.Problem, paths: int, seeds: int) -> tuple[Any, Any, str]:
    """The controls and their errors at each seed, and a remark on the runs."""
    found = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", bn.SolveWarning)
        for seed in range(seeds):
            start = time.process_time()
            found.append(bn.apic_control(problem, paths, seed))
    remark = (
        f"least effective {min(each.effective_samples for each in found):.0f} of {paths}, "
        f"last run {time.process_time() - start:.1f} CPU s, "
        f"{len(caught)} warnings {[str(each.message) for each in caught[:1]]}"
    )
    controls, errors = np.stack([(each.control, each.standard_error) for each in found], axis=1)
    return controls, errors, remark


def cells() -> None:
    """Uncoupled cells, against Kolmogorov's equation for one of them."""
    value = kolmogorov_value(
        lambda x: 4 * x * (1 - x**2), lambda x: 5 * (x - 1) ** 2, 0.3, 1, 0.3, (-3, 3)
    )
    for count, seeds in ((256, 4), (1024, 2)):
        problem = wells(count, f"1.8*x/{count} - 0.9")
        exact = -value(problem.initial, 1)
        controls, errors, remark = estimated(problem, PATHS, seeds)
        print(
            f"{count} cells: error {norm(controls - exact) / norm(exact) / seeds**0.5:.2%},",
            f"stated {norm(errors) / norm(exact) / seeds**0.5:.2%},",
            f"95% intervals cover {np.mean(abs(controls - exact) < 1.96 * errors):.1%}, {remark}",
        )


def chain() -> None:
    """Local weights on 256 coupled cells, against whole weights on one period of their pattern."""
    initial = f"0.9*sin(2*pi*x/{RING})"
    for coupling in (0.5, 2.0, 8.0):
        (whole,), unsure, remark = estimated(wells(RING, initial, coupling), RING_PATHS, 1)
        print(f"coupling {coupling}, {RING} cells: {remark}")
        controls, errors, remark = estimated(wells(256, initial, coupling), PATHS, 2)
        controls, errors = (values.reshape(-1, RING) for values in (controls, errors))
        noise = np.hypot(norm(unsure), norm(errors) / len(errors))
        covered = abs(controls - whole) < 1.96 * np.hypot(errors, unsure)
        print(
            f"  256 cells: mean {norm(controls.mean(axis=0) - whole) / norm(whole):.2%} off,",
            f"sampling explains {noise / norm(whole):.2%},",
            f"stated for one run {norm(errors) / norm(whole) / len(errors) ** 0.5:.2%},",
            f"95% intervals cover {covered.mean():.1%}, {remark}",
        )


def barrier() -> None:
    """One particle behind a barrier, where the weights have heavy tails."""
    for horizon in (0.3, 0.4, 0.6):
        overrides = {"states.initial": [-0.9], "control.horizon": horizon}
        problem = bn.load_problem(WELL, overrides=overrides)
        controls, errors, remark = estimated(problem, PATHS, 100)
        misses = controls - exact_control(problem, problem.initial)
        print(
            f"T = {horizon}: error {norm(misses) / norm(controls):.1%},",
            f"95% intervals cover {np.mean(abs(misses) < 1.96 * errors):.0%}, {remark}",
        )


def loop() -> None:
    """The unstable Cahn-Hilliard optimum, replayed with feedback and steered under noise."""
    problem = bn.load_problem("pde-cahn-hilliard")
    bridge = bn.solve(problem)
    replays = (
        bn.simulate(problem, bridge, rtol=1e-5, feedback=on, space_error=False)
        for on in (False, True)
    )
    print("bridge, open loop, feedback:", *(f"{run.cost:.4f}" for run in (bridge, *replays)))
    for noise in (1e-6, 1e-5, 1e-4):
        run = bn.solve(problem.replace({"control.noise": noise}), "apic")
        print(f"D = {noise:g}: cost {run.cost:.4f}, converged {run.converged}")


if __name__ == "__main__":
    studies = {study.__name__: study for study in (cells, chain, barrier, loop)}
    if unknown := set(sys.argv[1:]) - set(studies):
        sys.exit(f"unknown study {min(unknown)!r}. Choose from {', '.join(studies)}.")
    for name in sys.argv[1:] or studies:
        studies[name]()
