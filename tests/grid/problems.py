"""Small field problems, and their derived equations evaluated by Fourier differentiation."""

import numpy as np
import sympy as sp

import bridge_numerics as bn
from bridge_numerics.discretise.build import task_of
from bridge_numerics.optimise.action import action_of
from bridge_numerics.optimise.bridging import bridge_run
from bridge_numerics.optimise.descent import slopes
from bridge_numerics.optimise.local import polish


def tables(model, shape, boundary, ends, **control):
    """A problem on the unit box. Its one field is phi, unless `model` says otherwise."""
    return {
        "model": {"kind": "field", "fields": ["phi"]} | model,
        "domain": {
            "coordinates": ["x", "y", "z"][: len(shape)],
            "bounds": [[0, 1]] * len(shape),
            "shape": shape,
            "boundary": boundary,
        },
        "control": control,
        "states": dict(zip(("initial", "target"), ends, strict=False)),
    }


def posed(model, shape, boundary, ends, **control):
    return bn.load_problem(tables(model, shape, boundary, ends, **control))


def along(expr, run):
    """A derived expression on the nodes of a periodic run in one dimension, (nodes, cells)."""
    problem = run.problem
    names = [field.func.__name__ for field in problem.model.fields]
    shape = (len(run.t), len(names), -1)
    known = {
        prefix + name: values.reshape(shape)[:, index]
        for prefix, values in (("", run.state), ("Lambda_", run.costate))
        for index, name in enumerate(names)
    }
    (x,) = problem.domain.axes()
    waves = 2j * np.pi * np.fft.rfftfreq(len(x), x[1] - x[0])
    numbers = {"t": run.t[:, None], "x": x, "gamma_u": problem.gamma_u, "gamma_v": problem.gamma_v}
    expr = expr.doit()
    values, slots = {s: (numbers | problem.parameters)[s.name] for s in expr.free_symbols}, {}
    for node in expr.atoms(sp.Derivative, sp.core.function.AppliedUndef):
        field, order = (node.expr, len(node.variables)) if node.is_Derivative else (node, 0)
        slots[node] = sp.Dummy()
        values[slots[node]] = np.fft.irfft(waves**order * np.fft.rfft(known[field.func.__name__]))
    return sp.lambdify(list(values), expr.xreplace(slots), cse=True)(*values.values())


def order(errors):
    """The observed order, from the errors before and after the step was halved."""
    return np.log2(errors[0] / errors[1])


def path_cost(problem, path):
    """The action of `path`. It is infinite if the controls cannot follow it."""
    task = task_of(problem)
    slope = slopes(action_of(task), path.reshape(1, len(path), -1))
    unmet = np.abs(slope.residual).sum() * task.dt
    return float(slope.cost[0]) if unmet < 1e-3 * np.abs(path[0]).sum() else np.inf


def polished(problem, path):
    """The run of the minimum that is reached from `path`, between the problem's own ends."""
    task, start = task_of(problem), path.reshape(1, len(path), -1).copy()
    start[:, 0], start[:, -1] = task.initial, task.ends[0]
    return bridge_run(problem, task, polish(task, start))
