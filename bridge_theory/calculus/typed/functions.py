"""The operators of a model that is written in SymPy.

A field has no type until a model declares it, so ranks are tested there and not here.
"""

from typing import Any

import sympy as sp

from bridge_theory.calculus import operators
from bridge_theory.calculus.typed import nodes

identity = nodes.IdentityTensor()


def grad(value: Any) -> sp.Expr:
    """∇A, with the entries ∂ᵢAⱼ…."""
    return _real_or_typed(nodes.Gradient, value)


def div(value: Any) -> sp.Expr:
    """∇·A, with the entries ∂ᵢAᵢⱼ…."""
    return _real_or_typed(nodes.Divergence, value)


def laplacian(value: Any) -> sp.Expr:
    """ΔA."""
    return _real_or_typed(nodes.Laplace, value)


def dot(first: Any, second: Any) -> sp.Expr:
    """A·B, summed over the last index of A and the first of B."""
    return _real_or_typed(nodes.Contraction, first, second)


def integral(value: Any) -> sp.Expr:
    """∫ A over the domain."""
    return _real_or_typed(nodes.Integrated, value)


def convolve(kernel: Any, value: Any) -> sp.Expr:
    """K ∗ A. The coordinates in K stand for the displacement."""
    return _real_or_typed(nodes.Convolution, kernel, value)


def curl(value: Any) -> sp.Expr:
    """∇×v. In a plane it is a scalar, and that of a scalar f is the vector (∂ᵧf, −∂ₓf)."""
    return nodes.Curl(value)


def inner(first: Any, second: Any) -> sp.Expr:
    """A:B, summed over all indices."""
    return nodes.Inner(first, second)


def outer(first: Any, second: Any) -> sp.Expr:
    """A ⊗ B."""
    return nodes.Outer(first, second)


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


def _real_or_typed(kind: type[nodes.Typed], *args: Any) -> sp.Expr:
    """SymPy drops the conjugate of a real operator, so that takes only what is known to be real."""
    node = kind(*args)
    if nodes.is_complex(node) or any(map(nodes.is_typed, node.args)):
        return node
    return operators.KEYWORDS[kind.keyword](*node.args)
