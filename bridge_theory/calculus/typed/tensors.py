"""Real tensors, whose entries are written in the real operators.

A tensor is kept as columns: for each value of its other indices, its first index is one vector
expression, such as ∇v_x. So ∇·(k ∇v) becomes ∇·(k ∇v_x), and keeps its conservation form.

In a round geometry no vector has a part along an angle, but a tensor of rank 2 has a diagonal entry
there, its hoop entry. That of ∇v is v_r/r.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import sympy as sp

from bridge_theory.calculus.operators import Vector
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.errors import InputError

Index = tuple[int, ...]


@dataclass(frozen=True)
class Tensor:
    """`columns` maps all indices but the first to a vector. A scalar is under the empty index."""

    space: VectorCalculus
    rank: int
    columns: Mapping[Index, sp.Expr]
    hoop: sp.Expr = sp.S.Zero

    @classmethod
    def of(
        cls,
        space: VectorCalculus,
        rank: int,
        entry: Callable[..., sp.Expr],
        hoop: sp.Expr = sp.S.Zero,
    ) -> "Tensor":
        """The tensor that has `entry(i, j, …)` at each index."""
        if rank == 0:
            return cls(space, 0, {(): entry()})
        if rank > 2:
            _require_box(space, "a tensor of rank 3")
        axes = range(len(space.coordinates))
        columns = {
            rest: Vector.normal_form(space, *(entry(i, *rest) for i in axes))
            for rest in indices(space, rank - 1)
        }
        return cls(space, rank, columns, hoop if space.geometry.is_round else sp.S.Zero)

    @property
    def is_zero(self) -> bool:
        """Whether every entry is written as 0."""
        return self.hoop == 0 and all(column == 0 for column in self.columns.values())

    def __call__(self, *index: int) -> sp.Expr:
        """One entry."""
        column = self.columns[index[1:]]
        return self.space.along(column, index[0]) if index else column

    def __add__(self, other: "Tensor") -> "Tensor":
        columns = {rest: column + other.columns[rest] for rest, column in self.columns.items()}
        if self.rank:
            columns = {rest: self.space.merged(column) for rest, column in columns.items()}
        return Tensor(self.space, self.rank, columns, self.hoop + other.hoop)

    def scaled(self, factor: sp.Expr) -> "Tensor":
        """The product with a scalar."""
        columns = {rest: _scaled(self.space, x, factor) for rest, x in self.columns.items()}
        return Tensor(self.space, self.rank, columns, factor * self.hoop)

    def mapped(self, rule: Callable[[sp.Expr], sp.Expr]) -> "Tensor":
        """A linear `rule`, applied to each entry."""
        return Tensor.of(self.space, self.rank, lambda *at: rule(self(*at)), rule(self.hoop))

    def grad(self) -> "Tensor":
        """∇A."""
        space, hoop = self.space, sp.S.Zero
        if self.rank > 1:
            _require_box(space, "the gradient of a tensor")
        if self.rank == 1 and space.geometry.is_round:
            hoop = self(0) / space.coordinates[0]
        columns = {at: space.grad(self(*at)) for at in indices(space, self.rank)}
        return Tensor(space, self.rank + 1, columns, hoop)

    def div(self) -> "Tensor":
        """∇·A."""
        space = self.space
        bending = space.geometry.angles * self.hoop / space.coordinates[0]

        def entry(*at: int) -> sp.Expr:
            return space.div(self.columns[at]) - (bending if at == (0,) else 0)

        return Tensor.of(space, self.rank - 1, entry)

    def laplacian(self) -> "Tensor":
        """ΔA."""
        if self.rank and self.space.geometry.is_round:
            return self.grad().div()
        return self.mapped(self.space.laplacian)

    def curl(self) -> "Tensor":
        """∇×A, in a plane or in space."""
        space = self.space
        _require_box(space, "curl()")

        def rotation(i: int, j: int) -> sp.Expr:
            x = space.coordinates
            return space.partial(self(j), x[i]) - space.partial(self(i), x[j])

        if self.rank == 0:
            x, y = space.coordinates
            parts = (space.partial(self(), y), -space.partial(self(), x))
            return Tensor.of(space, 1, lambda i: parts[i])
        if len(space.coordinates) == 2:
            return Tensor.of(space, 0, lambda: rotation(0, 1))
        return Tensor.of(space, 1, lambda i: rotation((i + 1) % 3, (i + 2) % 3))

    def transpose(self) -> "Tensor":
        """Aᵀ."""
        return Tensor.of(self.space, 2, lambda i, j: self(j, i), self.hoop)

    def trace(self) -> "Tensor":
        """tr A."""
        diagonal = sp.Add(*(self(i, i) for (i,) in indices(self.space, 1)))
        return scalar(self.space, diagonal + self.space.geometry.angles * self.hoop)

    def symmetric_traceless(self) -> "Tensor":
        """(A + Aᵀ)/2 − (tr A) δ/d."""
        dimension = len(self.space.coordinates) + self.space.geometry.angles
        isotropic = identity(self.space).scaled(-self.trace()() / dimension)
        return (self + self.transpose()).scaled(sp.S.Half) + isotropic

    def dot(self, other: "Tensor") -> "Tensor":
        """A·B."""
        space, rank = self.space, self.rank + other.rank - 2
        if self.rank == 1:
            return Tensor.of(
                space, rank, lambda *at: space.dot(self.columns[()], other.columns[at])
            )

        def column(at: Index) -> sp.Expr:
            own, others = at[: self.rank - 2], at[self.rank - 2 :]
            terms = (
                _scaled(space, self.columns[own + k], other(*k, *others)) for k in indices(space, 1)
            )
            return space.merged(sp.Add(*terms))

        columns = {at: column(at) for at in indices(space, rank - 1)}
        return Tensor(space, rank, columns, self.hoop * other.hoop)

    def inner(self, other: "Tensor") -> "Tensor":
        """The sum of the products of like entries."""
        if self.rank == 0:
            return self.scaled(other())
        terms = (self.space.dot(x, other.columns[rest]) for rest, x in self.columns.items())
        hoops = self.space.geometry.angles * self.hoop * other.hoop
        return scalar(self.space, sp.Add(*terms, hoops))

    def outer(self, other: "Tensor") -> "Tensor":
        """A ⊗ B, which is the plain product if either is a scalar."""
        if 0 in (self.rank, other.rank):
            return other.scaled(self()) if self.rank == 0 else self.scaled(other())
        if self.rank + other.rank > 2:
            _require_box(self.space, "a tensor of rank 3")
        columns = {
            rest + at: _scaled(self.space, column, other(*at))
            for rest, column in self.columns.items()
            for at in indices(self.space, other.rank)
        }
        return Tensor(self.space, self.rank + other.rank, columns)

    def cross(self, other: "Tensor") -> "Tensor":
        """a × b."""

        def entry(i: int) -> sp.Expr:
            j, k = (i + 1) % 3, (i + 2) % 3
            return self(j) * other(k) - self(k) * other(j)

        return Tensor.of(self.space, 1, entry)

    def convolve(self, other: "Tensor") -> "Tensor":
        """The convolution of `other` with this kernel. One of them is a scalar."""
        if self.rank:
            return self.mapped(lambda kernel: self.space.convolve(kernel, other()))
        return other.mapped(lambda entry: self.space.convolve(self(), entry))


def indices(space: VectorCalculus, rank: int) -> Iterator[Index]:
    """Every index of a tensor of this rank."""
    return product(range(len(space.coordinates)), repeat=rank)


def scalar(space: VectorCalculus, value: sp.Expr) -> Tensor:
    """A tensor of rank 0."""
    return Tensor(space, 0, {(): value})


def zero(space: VectorCalculus, rank: int) -> Tensor:
    """The zero of this rank."""
    return Tensor.of(space, rank, lambda *_: sp.S.Zero)


def identity(space: VectorCalculus) -> Tensor:
    """δᵢⱼ."""
    return Tensor.of(space, 2, lambda i, j: sp.Integer(int(i == j)), sp.S.One)


def _scaled(space: VectorCalculus, column: sp.Expr, factor: sp.Expr) -> sp.Expr:
    """A factor goes inside a vector that is given by components, where a reader would put it."""
    if isinstance(column, Vector):
        return Vector.normal_form(space, *(factor * part for part in column.args))
    return factor * column


def _require_box(space: VectorCalculus, what: str) -> None:
    if space.geometry.is_round:
        raise InputError(
            f"{what} is not available in a {space.geometry} domain. Write out the components "
            "that you need, or use a box."
        )
