"""The operators of a model that is written in SymPy.

A field has no type until a model declares it, so ranks are tested there and not here.
"""

from typing import Any

import sympy as sp

from bridge_theory.calculus import operators
from bridge_theory.calculus.typed import nodes

identity = nodes.IdentityTensor()


class _EitherForm(type):
    """An operator's class, whose instances are its real and its typed nodes alike."""

    typed: type[nodes.Typed]

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, (cls.typed, operators.KEYWORDS[cls.typed.keyword]))


class _RealOrTyped(sp.Expr, metaclass=_EitherForm):
    """Like SymPy's own functions, these are classes, so `atoms`, `has` and `replace` take them."""

    def __new__(cls, *args: Any) -> sp.Expr:
        """SymPy drops the conjugate of a real operator, so that takes only real values."""
        node = cls.typed(*args)
        if nodes.is_complex(node) or any(map(nodes.is_typed, node.args)):
            return node
        return operators.KEYWORDS[node.keyword](*node.args)


class grad(_RealOrTyped):
    """grad(A) is ∇A, with the entries ∂ᵢAⱼ…."""

    typed = nodes.Gradient


class div(_RealOrTyped):
    """div(A) is ∇·A, with the entries ∂ᵢAᵢⱼ…."""

    typed = nodes.Divergence


class laplacian(_RealOrTyped):
    """laplacian(A) is ΔA."""

    typed = nodes.Laplace


class dot(_RealOrTyped):
    """dot(A, B) is A·B, summed over the last index of A and the first of B."""

    typed = nodes.Contraction


class integral(_RealOrTyped):
    """integral(A) is ∫ A over the domain."""

    typed = nodes.Integrated


class convolve(_RealOrTyped):
    """convolve(K, A) is K ∗ A. The coordinates in K stand for the displacement."""

    typed = nodes.Convolution


def curl(value: Any) -> sp.Expr:
    """∇×v. In a plane it is a scalar, and that of a scalar f is the vector (∂ᵧf, −∂ₓf)."""
    return nodes.Curl(value)


def inner(first: Any, second: Any) -> sp.Expr:
    """A:B, summed over all indices."""
    return nodes.Inner(first, second)


def outer(first: Any, second: Any) -> sp.Expr:
    """A ⊗ B."""
    return nodes.Outer(first, second)


def cross(first: Any, second: Any) -> sp.Expr:
    """a × b, in three dimensions."""
    return nodes.Cross(first, second)


def transpose(tensor: Any) -> sp.Expr:
    """Aᵀ."""
    return nodes.Transposed(tensor)


def trace(tensor: Any) -> sp.Expr:
    """tr A."""
    return nodes.TraceOf(tensor)


def symmetric_traceless(tensor: Any) -> sp.Expr:
    """(A + Aᵀ)/2 − (tr A) δ/d, in d dimensions."""
    return nodes.SymmetricTraceless(tensor)


def vector(*entries: Any) -> sp.Expr:
    """A vector from its components, or a tensor from its rows."""
    return nodes.Stack(*entries)


def component(value: Any, *coordinates: sp.Symbol) -> sp.Expr:
    """The entry of a vector or a tensor along these coordinates."""
    return nodes.Component(value, *coordinates)
