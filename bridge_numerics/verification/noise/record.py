"""An ensemble in the coordinates of its process, with the scales on which it is judged."""

from functools import cached_property

import numpy as np

from bridge_numerics.problem.problem import depends_on_time
from bridge_numerics.verification.noise.process import Process
from bridge_numerics.verification.noise.statistics import Sample

# A mean over the paths of a matrix that varies is taken on so many of them.
_FEW = 32
# Whether a matrix varies is tried at so many times.
_TRIED_TIMES = 5
# Matrices that differ by less than this fraction are the same, and a smaller eigenvalue is zero.
_ROUND_OFF = 1e-9
# A direction that the controls barely move counts as if it had this fraction of the usual noise.
_WEAKEST = 1e-2
# A variable at rest is measured by this fraction of its size.
_AT_REST = 1e-4


class Record:
    """States `x`, (nodes, paths, d), and their coordinates `y`, at the times `t`."""

    def __init__(self, process: Process, t: np.ndarray, x: np.ndarray, sample: Sample) -> None:
        self.process, self.problem, self.sample = process, process.problem, sample
        self.t, self.x, self.y, self.weights = t, x, process.coordinates(x), sample.weights
        self.dt, self.duration = np.diff(t)[:, None, None], t[-1] - t[0]
        self.noises = (self.problem.noise, self.problem.reaction_noise)
        self._few = np.linspace(0, x.shape[1] - 1, _FEW).astype(int)
        self._tried = np.linspace(0, len(t) - 1, _TRIED_TIMES).astype(int)

    @cached_property
    def drift(self) -> np.ndarray:
        """b at each node."""
        return np.stack([self.process.drift(t, x) for t, x in zip(self.t, self.x, strict=True)])

    @cached_property
    def spans(self) -> np.ndarray:
        """For each coordinate, the scale of its variable: the range of the mean, and the spread."""
        mean = self.weights @ self.y
        squares = np.ptp(mean, axis=0) ** 2 + self.variance + (_AT_REST * mean[0]) ** 2
        spans = np.sqrt(self.process.pooled(squares))
        return np.where(spans > 0, spans, spans.max())

    @cached_property
    def variance(self) -> np.ndarray:
        """The greatest variance of each coordinate over the paths."""
        return np.max([self.weights @ (y - self.weights @ y) ** 2 for y in self.y], axis=0)

    @cached_property
    def thinned(self) -> np.ndarray:
        """Every other node, with both ends."""
        return np.union1d(0, np.arange(len(self.t))[::-2])

    def thinning_error(self, fine: np.ndarray, coarse: np.ndarray) -> np.ndarray:
        """An increment on the `thinned` steps less its parts, placed on the first of them."""
        starts, error = self.thinned[:-1], np.zeros_like(fine)
        error[starts] = coarse - np.add.reduceat(fine, starts, axis=0)
        return error

    def mean_square(self, values: np.ndarray) -> np.ndarray:
        """Of each coordinate of `values`, over the nodes and the paths."""
        return np.einsum("p,kpi,kpi->i", self.weights, values, values) / len(values)

    @cached_property
    def _responses(self) -> np.ndarray:
        return np.stack([self.process.response(*self._at(k)) for k in self._tried])

    @cached_property
    def _covariances(self) -> np.ndarray:
        return np.stack([self.process.covariance(*self._at(k), self.noises) for k in self._tried])

    @cached_property
    def response_varies(self) -> bool:
        """Whether A depends on the state."""
        return _differ(self._responses, self._responses[:, :1])

    @cached_property
    def noise_varies(self) -> bool:
        """Whether Σ depends on the state."""
        return _differ(self._covariances, self._covariances[:, :1])

    @cached_property
    def _steady(self) -> bool:
        """Whether A and Σ are constants. Only an input or a mobility can make them vary."""
        model = self.problem.model
        plain = not (model.inputs or (self.problem.on_grid and "flux" in model.controls))
        return plain or not (depends_on_time(model) or self.response_varies or self.noise_varies)

    def response(self, k: int) -> np.ndarray:
        """The mean of A at a node."""
        return (
            self._responses[0, 0] if self._steady else self.process.response(*self._at(k)).mean(0)
        )

    def covariance(self, k: int) -> np.ndarray:
        """Σ at a node, for each path or for all at once."""
        if self._steady:
            return self._covariances[0, :1]
        x = self.x[k] if self.noise_varies else self.x[k, :1]
        return self.process.covariance(self.t[k], x, self.noises)

    @cached_property
    def usual_covariance(self) -> np.ndarray:
        """The mean of Σ. A channel without noise is given the other's θ = 2γD."""
        problem, (noise, reaction_noise) = self.problem, self.noises
        ratio = problem.gamma_u / problem.gamma_v
        noises = (noise or reaction_noise / ratio, reaction_noise or noise * ratio)
        nodes = [0] if self._steady else range(len(self.t))
        return np.mean([self.process.covariance(*self._at(k), noises) for k in nodes], axis=(0, 1))

    @cached_property
    def directions(self) -> tuple[np.ndarray, np.ndarray]:
        """Two matrices that multiply a rate from the right.

        The first takes the part that controls can cause into units of the noise. The second keeps
        the part that they cannot.
        """
        sizes = np.sqrt(self.process.pooled(np.diag(self.usual_covariance)))
        sizes = np.where(sizes > 0, sizes, 1.0)
        values, vectors = np.linalg.eigh(self.usual_covariance / np.outer(sizes, sizes))
        driven = values > _ROUND_OFF
        whitening = (vectors * driven / np.sqrt(np.maximum(values, _WEAKEST))) @ vectors.T
        rest = vectors[:, ~driven] @ vectors[:, ~driven].T
        rest[np.abs(rest) < _ROUND_OFF] = 0
        return whitening / sizes[:, None], rest / sizes[:, None]

    def _at(self, k: int) -> tuple[float, np.ndarray]:
        return self.t[k], self.x[k, self._few]


def _differ(matrices: np.ndarray, others: np.ndarray) -> bool:
    sizes = np.sqrt(np.abs(np.einsum("kpii->kpi", matrices)).max(axis=(0, 1)))
    return bool((np.abs(matrices - others) > _ROUND_OFF * np.outer(sizes, sizes)).any())
