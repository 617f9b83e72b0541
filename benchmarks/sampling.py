"""Time to a given error in u(0): guided APIC, the paper's APIC, and MPPI.

A baseline gets a hundred times guided APIC's warm time. Ours includes its bridge and its pilots.
"""

import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmarks.harness import CASES, Row, costs, fresh, seconds, timed

WELLS = [5.221, 5.780, 5.613, 4.803, 3.613, 2.363, 1.329, 0.650, 0.291, 0.129]
WANTED = {"free-25": 0.01, "noisy-wells-10": 0.03}
SEEDS, PATIENCE, MPPI_PATHS = range(12), 100, 1024


def _case(name: str) -> tuple[Any, Any]:
    """The problem, and the relative error of a control."""
    import bridge_numerics as bn

    problem = bn.load_problem(CASES / f"{name}.toml")
    exact = (problem.target - problem.initial) / 0.012 if name == "free-25" else np.array(WELLS)
    return problem, lambda u: float(np.linalg.norm(u - exact) / np.linalg.norm(exact))


def fewest_paths(name: str) -> dict[str, Any]:
    """The fewest paths whose r.m.s. error over the seeds is small enough."""
    import bridge_numerics as bn

    problem, error_of = _case(name)
    for paths in (4**power for power in range(1, 8)):
        errors = [error_of(bn.apic_control(problem, paths, seed).control) for seed in SEEDS]
        if (error := np.sqrt(np.mean(np.square(errors)))) < WANTED[name]:
            return {"paths": paths}
    raise RuntimeError(f"{name} is still {error:.0%} off with {paths} paths")


def guided(name: str, paths: int) -> dict[str, Any]:
    """Guided APIC's times."""
    import bridge_numerics as bn

    problem = _case(name)[0].replace({"apic.paths": paths})
    return timed(lambda: bn.apic_control(problem).value)._asdict()


def printed(name: str, budget: float) -> dict[str, Any]:
    """The paper's APIC, with as many paths as fit the budget."""
    import bridge_numerics as bn

    problem, error_of = _case(name)
    probe = timed(lambda: bn.apic_control(problem, 4096, guided=False), 1)
    paths = int(4096 * budget / probe.warm)
    whole = timed(lambda: bn.apic_control(problem, paths, guided=False).control, 0)
    return {"cold": probe.cold, "warm": whole.cold, "error": error_of(whole.value), "paths": paths}


def mppi(name: str, budget: float) -> dict[str, Any]:
    """Iterated MPPI (Williams et al.), averaging u(0) over the later half of its iterations."""
    import jax
    import jax.numpy as jnp

    from bridge_numerics.discretise.build import task_of

    jax.config.update("jax_enable_x64", True)
    problem, error_of = _case(name)
    task, theta = task_of(problem), 2 * problem.gamma_u * problem.noise
    system, dt = task.system, task.dt

    def action(plan: Any, kicks: Any) -> Any:
        def euler(x: Any, forcing: Any) -> tuple[Any, None]:
            return x + dt * system.rate(0.0, x, forcing), None

        end, _ = jax.lax.scan(euler, task.initial[0], plan + kicks)
        effort = problem.gamma_u * dt * jnp.sum(plan * (plan / 2 + kicks))
        return system.terminal_cost(task.horizon, end, task.goal[0]) + effort

    @jax.jit
    def improve(plan: Any, kicks: Any) -> Any:
        weights = jax.nn.softmax(-jax.vmap(action, (None, 0))(plan, kicks) / theta)
        return plan + jnp.tensordot(weights, kicks, 1)

    generator, plan = np.random.default_rng(0), np.zeros((task.steps, len(problem.initial)))

    def iterate(plan: np.ndarray, rate: float) -> np.ndarray:
        kicks = np.sqrt(2 * problem.noise / dt) * generator.standard_normal(
            (MPPI_PATHS, *plan.shape)
        )
        return plan + rate * (np.asarray(improve(plan, kicks)) - plan)

    cold, start, firsts, error = (
        timed(lambda: iterate(plan, 1), 0).cold,
        time.perf_counter(),
        [],
        1.0,
    )
    while time.perf_counter() - start < budget and error > WANTED[name]:
        # A falling rate keeps the plan from filling with the noise of a few heavy paths.
        plan = iterate(plan, min(1.0, 4 / (1 + len(firsts))))
        firsts.append(plan[0])
        error = error_of(np.mean(firsts[len(firsts) // 2 :], axis=0))
    paths = MPPI_PATHS * len(firsts)
    return {"cold": cold, "warm": time.perf_counter() - start, "error": error, "paths": paths}


def rows() -> Iterable[Row]:
    """The table's rows."""
    for name, wanted in WANTED.items():
        enough = fresh(fewest_paths, name)
        ours = fresh(guided, name, enough["paths"])
        for label, baseline in (("the paper's APIC", printed), ("MPPI", mppi)):
            theirs = fresh(baseline, name, PATIENCE * ours["warm"])
            gain, arrived = theirs["warm"] / ours["warm"], theirs["error"] <= wanted
            missed = f"still {theirs['error']:.0%} off after {seconds(theirs['warm'])}"
            yield Row(
                f"{name} to {wanted:.0%} ({enough['paths']} paths)",
                label,
                costs(ours),
                costs(theirs),
                f"{gain:.0f}×" if arrived else f"{missed}, {theirs['paths']:,} paths",
            )
