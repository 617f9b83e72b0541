"""The covariance rate Σ = 2 G D Gᵀ of the noise in dx = b dt + G (u dt + √(2D) dW).

It is the response A = G W⁻¹ Gᵀ of the same model with each control unbounded and weighted by
1/(2D), so the derived equations give it for any gain.
"""

from dataclasses import replace

import numpy as np

from bridge_numerics.problem import Problem
from bridge_theory.models.inputs import Input
from bridge_theory.models.symbols import GAMMA_U


def channel_noises(problem: Problem) -> list[float]:
    """D of each kind of control that the model has."""
    model = problem.model
    noises = [problem.noise] if "flux" in model.controls or model.inputs else []
    return [*noises, problem.reaction_noise] if "reaction" in model.controls else noises


def weighted_by_noise(problem: Problem, noise: float, reaction_noise: float) -> Problem:
    """The problem whose response is the covariance rate of these noises."""
    model = problem.model
    if model.inputs:
        inputs = tuple(Input(x.variable, GAMMA_U, uniform=x.uniform) for x in model.inputs)
        model = replace(model, inputs=inputs)
    gamma_u, gamma_v = (1 / (2 * d) if d > 0 else np.inf for d in (noise, reaction_noise))
    return replace(problem, model=model, gamma_u=gamma_u, gamma_v=gamma_v)
