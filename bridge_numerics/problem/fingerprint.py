"""A digest of everything in a problem that a solve depends on."""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import fields

import numpy as np

from bridge_numerics.problem.guess import SampledGuess
from bridge_numerics.problem.problem import Problem


def fingerprint(problem: Problem) -> str:
    """Text that is equal for two problems only if they state the same thing.

    Files count by the numbers that were read from them. Comments, the problem file's own name
    and its folder do not count. The order of keys does, since it orders the inputs.
    """
    settings = {
        each.name: value
        for each in fields(problem)
        if isinstance(value := getattr(problem, each.name), bool | int | float)
    }
    stated = [problem.document.root.values, settings, dict(problem.parameters)]
    digest = hashlib.sha256(json.dumps(stated, default=repr).encode())
    for name, values in _arrays(problem):
        digest.update(f"{name} {values.dtype} {values.shape}".encode())
        digest.update(values.tobytes())
    return digest.hexdigest()


def _arrays(problem: Problem) -> Iterator[tuple[str, np.ndarray]]:
    """Every array that was read from a file, given in Python or drawn at random."""
    yield "initial", problem.start.values
    if problem.end is not None:
        yield "target", problem.end.values
    for name, values in problem.data.items():
        yield f"data.{name}", values
    for name, values in problem.data_times.items():
        yield f"times.{name}", values
    for name, values in problem.document.arrays.items():
        yield f"given.{name}", np.asarray(values)
    if isinstance(problem.guess, SampledGuess):
        yield "guess.times", problem.guess.shares
        yield "guess.states", problem.guess.states
