"""What a kind of model must say to be solved by collocation."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from bridge_numerics.collocation.control_problem import ControlProblem
from bridge_numerics.problem import Problem


class Posing(ABC):
    """The `control_problem` of `problem`, and how its vectors appear in a run.

    A run shows the costate per unit `volume`.
    """

    problem: Problem
    volume = 1.0

    @abstractmethod
    def __init__(self, problem: Problem) -> None: ...

    @abstractmethod
    def control_problem(self) -> ControlProblem:
        """The problem that the solver sees. An input with no least cost is refused."""

    @abstractmethod
    def numbers(self) -> dict[str, Any]:
        """The fields of the control problem that the file's parameters may change."""

    @abstractmethod
    def shown(self, states: np.ndarray) -> np.ndarray:
        """States or costates, (nodes, d), as a run holds them."""

    @abstractmethod
    def shown_controls(self, controls: np.ndarray) -> dict[str, np.ndarray]:
        """A run's `control`, and any part of it that goes into its details."""

    @abstractmethod
    def squared_errors(self, states: np.ndarray) -> np.ndarray:
        """The squared distance of each state from the target."""

    def _guess(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """The user's first path, with flat states."""
        guess = self.problem.guess
        return None if guess is None else lambda times: guess(times).reshape(len(times), -1)
