"""The derivation's expressions as NumPy arrays, with none of the solvers' stencils or sums.

The solvers use the same `lambdify` and the same formula for the Gaussian kernel.
An array's first axis runs over the states. It has length 1 along any axis on which it is constant.
"""

from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_numerics.lambdify import Formula, lambdify, renamed
from bridge_numerics.problem import Domain
from bridge_theory.calculus.derivatives import Operator
from bridge_theory.calculus.operators import Named, Total
from bridge_theory.derivation.kernel_sums import Overlap, Superposition
from bridge_theory.derivation.laws import gaussian_kernel
from bridge_theory.hamilton import leaves_of

Faces = frozenset[int]
_KERNEL_REACH = 6  # Widths. Beyond it a kernel is under 1e-15 of its peak.


class Evaluation:
    """Expressions in the `given` symbols, each computed once. A subclass adds operators."""

    def __init__(self, given: dict[Any, Any]) -> None:
        self.given = given
        self.known: dict[Any, Any] = {}

    def __call__(self, expr: sp.Expr, faces: Faces = frozenset()) -> Any:
        """`expr`. On a grid it is taken on the cells' upper faces along the axes `faces`."""
        if (expr, faces) not in self.known:
            if isinstance(expr, Named):
                value = self(expr.value, faces)
            elif isinstance(expr, Operator | AppliedUndef | sp.Symbol):
                value = self.leaf(expr, faces)
            else:
                formula, leaves = _pointwise(expr)
                (value,) = formula.each([self(leaf, faces) for leaf in leaves])
            self.known[expr, faces] = value
        return self.known[expr, faces]

    def leaf(self, node: sp.Expr, faces: Faces) -> Any:
        """A symbol, an unknown or an operator."""
        return self.given[node]


class BodyEvaluation(Evaluation):
    """Adds sums over `count` bodies. Each of the `indices` has an axis, and so has a landscape.

    The values of a variable x(i) are given under x, along the first of these axes.
    """

    def __init__(self, given: dict[Any, Any], indices: tuple[sp.Symbol, ...], count: int) -> None:
        super().__init__(given)
        self.axes, self.count = {index: 1 + k for k, index in enumerate(indices)}, count
        self.zero = np.zeros((1,) * (1 + len(indices)))

    def leaf(self, node: sp.Expr, faces: Faces) -> Any:
        if isinstance(node, Total):
            body = self.zero + self(node.args[1])
            return self.count * body.mean(axis=self.axes[node.args[3][0]], keepdims=True)
        if node in self.axes:
            return (self.zero.T + np.arange(self.count)).swapaxes(-1, self.axes[node])
        if node.args and node.args[0] in self.axes:
            return self.given[node.func].swapaxes(1, self.axes[node.args[0]])
        return self.given[node]


class KernelEvaluation(Evaluation):
    """Adds sums over Gaussians at `centres`. The axes are (states, particles, *grid).

    A wall reflects each kernel, and a periodic side wraps it.
    """

    def __init__(
        self, given: dict[Any, Any], centres: np.ndarray, domain: Domain, width: float
    ) -> None:
        super().__init__(given)
        self.shape, self.volume = (*centres.shape[:2], *domain.shape), domain.cell_volume
        self.width, self.images = width, list[list[tuple[int, np.ndarray, np.ndarray]]]()
        centres = centres[:1] if (centres == centres[0]).all() else centres
        for k, (z, periodic) in enumerate(zip(domain.axes(), domain.periodic, strict=True)):
            period, low = domain.lengths[k] * (1 if periodic else 2), domain.lower[k]
            turns = int(_KERNEL_REACH * width / period + 0.5)
            self.images.append([])
            for sign in (1,) if periodic else (1, -1):
                apart = z - low - sign * (centres[..., k, None] - low)
                apart -= period * np.rint(apart / period)
                for r in (apart + turn * period for turn in range(-turns, turns + 1)):
                    self.images[k].append((sign, r, _profile(0).each(r, width)[0]))

    def leaf(self, node: sp.Expr, faces: Faces) -> Any:
        states, count, *grid = self.shape
        each, field = (states, count, *[1] * len(grid)), (states, 1, *grid)
        if isinstance(node, Total):
            summed = node.args[0].name.startswith(r"\sum")
            body = np.broadcast_to(self(node.args[1]), each if summed else field)
            total = body.sum(axis=tuple(range(1, body.ndim)), keepdims=True)
            return total if summed else self.volume * total
        if not isinstance(node, Superposition | Overlap):
            return self.given[node]
        *leading, last = map(self._factor, range(len(grid)), *node.args[1:])
        inner, rest = self(node.args[0]), np.ones((1, count, 1))
        for factor in leading:
            rest = (rest[..., None] * factor[:, :, None]).reshape(len(factor), count, -1)
        if isinstance(node, Superposition):
            weighted = rest * np.broadcast_to(inner, each).reshape(states, count, 1)
            return (weighted.mT @ last).reshape(field)
        density = np.broadcast_to(inner, field).reshape(states, -1, grid[-1])
        return self.volume * np.vecdot(rest @ density, last).reshape(each)

    def _factor(self, axis: int, by_centre: int, by_place: int) -> np.ndarray:
        """One axis's factor of each kernel, differentiated, as (states, particles, cells)."""
        key = (axis, int(by_centre), int(by_place))
        if key not in self.known:
            order, self.known[key] = key[1] + key[2], 0.0
            for sign, r, kernel in self.images[axis]:
                term = kernel * _profile(order).each(r, self.width)[0] if order else kernel
                self.known[key] += term if (-sign) ** key[1] > 0 else -term
        return self.known[key]


@lru_cache(maxsize=16)
def _profile(order: int) -> Formula:
    """The kernel along one axis, or else its derivative of this order over the kernel itself."""
    (r, width), kernel = gaussian_kernel().args
    ratio = sp.horner(sp.expand(kernel.diff(r, order) / kernel), wrt=r) if order else kernel
    return lambdify([ratio], r, width, backend="numpy")


@lru_cache(maxsize=4096)
def _pointwise(expr: sp.Expr) -> tuple[Formula, tuple[sp.Expr, ...]]:
    """`expr` as a function of its symbols and its outermost operators."""
    slots = {x: sp.Dummy(real=True) for x in leaves_of(expr)}
    return lambdify([renamed(expr, slots)], slots.values(), backend="numpy"), tuple(slots)
