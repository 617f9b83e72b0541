"""A run's `control`, taken apart by input."""

import numpy as np

from bridge_numerics.runs.data import RunData
from bridge_theory.models import FieldModel, Input, LandscapeModel


def input_values(run: RunData) -> dict[Input, np.ndarray]:
    """Each input at the nodes: (nodes,) if it is one number, and else with the bodies or grid."""
    model, nodes = run.problem.model, len(run.t)
    if not model.inputs:
        return {}
    values = run.control if isinstance(model, FieldModel) else run.control.swapaxes(1, -1)
    values = values.reshape(nodes, len(model.inputs), -1)
    places = run.problem.domain.shape if run.problem.on_grid and run.problem.domain else (-1,)
    return {
        each: values[:, k, 0]
        if each.uniform or isinstance(model, LandscapeModel)
        else values[:, k].reshape(nodes, *places)
        for k, each in enumerate(model.inputs)
    }
