"""Build typed expressions, for the parser and for models written in SymPy alike.

An operator on real scalars and gradients is the real operator itself, so an expression that needs
no types holds none. `lifted` gives the same expression in typed nodes alone.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import product

import sympy as sp

from bridge_theory.calculus import operators
from bridge_theory.calculus.derivatives import operands, rebuild
from bridge_theory.calculus.operators import Operator, Shape
from bridge_theory.calculus.typed import nodes
from bridge_theory.calculus.typed.lowering import lowered
from bridge_theory.calculus.typed.nodes import FieldType, is_complex, is_typed, rank
from bridge_theory.calculus.variation import VectorCalculus
from bridge_theory.errors import InputError

# The entries of a power grow exponentially in length. Landau expansions end at this order.
_HIGHEST_MATRIX_POWER = 6
# The operators that an expression may call, by their names in a problem file.
KEYWORDS: dict[str, type[nodes.Typed]] = {
    kind.keyword: kind
    for kind in (
        *(nodes.Gradient, nodes.Divergence, nodes.Laplace, nodes.PartialDerivative, nodes.Curl),
        *(nodes.Contraction, nodes.Inner, nodes.Outer, nodes.Cross),
        *(nodes.Transposed, nodes.TraceOf, nodes.SymmetricTraceless, nodes.Stack, nodes.Component),
        *(nodes.IdentityTensor, nodes.Integrated, nodes.Convolution),
    )
}


def applied(keyword: str, args: Sequence[sp.Expr], coordinates: Sequence[sp.Symbol]) -> sp.Expr:
    """The operator of this name on `args`, which are refused if it cannot take them."""
    kind, dimension = KEYWORDS[keyword], len(coordinates)
    count = dimension if kind is nodes.Stack else kind.arity
    if count is not None and len(args) != count:
        raise InputError(f"{keyword}() takes {count} value(s), not {len(args)}. Check the commas.")
    if kind is nodes.Component:
        return _component(args[0], args[1:], coordinates)
    if 0 in args and (kind is not nodes.Stack or set(args) == {0}):
        return sp.S.Zero  # It has any rank, as v − v has lost its own.
    is_plain = not any(map(is_typed, args))
    if is_plain and keyword in operators.KEYWORDS and _fits(operators.KEYWORDS[keyword], args):
        return operators.KEYWORDS[keyword](*args)
    if kind is nodes.Curl and dimension < 3:
        if dimension == 1:
            raise InputError("curl() needs two or three coordinates. Use diff on a line.")
        kind = nodes.PlaneCurl
    if kind is nodes.Cross and dimension < 3:
        raise InputError(
            "cross() needs three coordinates, since a vector has one component for each. Write "
            "the components out, as in vector(-v_y, v_x)."
        )
    if kind is nodes.Inner and {rank(arg) for arg in args} == {1}:
        return applied("dot", args, coordinates)
    rank(node := kind(*args))
    if is_plain and kind is nodes.Convolution:
        return lowered(node, VectorCalculus(tuple(coordinates))).re.columns[()]
    return node


def squared(value: sp.Expr, coordinates: Sequence[sp.Symbol]) -> sp.Expr:
    """The sum of the squares of the entries of a vector or a tensor."""
    return applied("inner", [value, value], coordinates)


def matrix_power(value: sp.Expr, exponent: sp.Expr) -> sp.Expr:
    """A·A·…, which is all that a power can mean in trace(A**n)."""
    if exponent not in range(1, _HIGHEST_MATRIX_POWER + 1):
        raise InputError(
            f"trace(A**n) takes a whole n from 1 to {_HIGHEST_MATRIX_POWER}. Write it with dot."
        )
    return reduce(nodes.Contraction, [value] * int(exponent))


def norm(value: sp.Expr, coordinates: Sequence[sp.Symbol]) -> sp.Expr:
    """The root of the sum of the squared moduli of the entries of a vector or a tensor."""
    return sp.sqrt(nodes.SquaredNorm(value) if is_complex(value) else squared(value, coordinates))


def assembled(kind: FieldType, components: Sequence[sp.Expr]) -> sp.Expr:
    """The value of this type that has these real components."""
    if kind is FieldType.SCALAR or all(part == 0 for part in components):
        return components[0]
    if kind is FieldType.COMPLEX:
        return components[0] + sp.I * components[1]
    if kind is FieldType.VECTOR:
        return nodes.Stack(*components)
    xx, xy = components
    return nodes.Stack(nodes.Stack(xx, xy), nodes.Stack(xy, -xx))


def named_components(
    name: str, value: sp.Expr, coordinates: Sequence[sp.Symbol]
) -> dict[str, sp.Expr]:
    """The entries of `value`, under names such as psi_re, v_x and Q_yx."""
    if rank(value) == 0:
        if not is_complex(value):
            return {}
        if isinstance(value, nodes.FieldValue):
            return dict(zip((f"{name}_re", f"{name}_im"), value.components, strict=True))
        return {f"{name}_{part.__name__}": part(value, evaluate=False) for part in (sp.re, sp.im)}
    found = {}
    for index in product(range(len(coordinates)), repeat=rank(value)):
        suffix = "".join(coordinates[axis].name for axis in index)
        found[f"{name}_{suffix}"] = _component(value, sp.Tuple(*index), coordinates)
    return found


def lifted(expr: sp.Basic) -> sp.Expr:
    """`expr` with each real operator replaced by the typed node that means the same."""
    if not expr.has(Operator):
        return expr
    args = [lifted(arg) for arg in operands(expr)]
    if isinstance(expr, operators.Vector):
        return nodes.Stack(*args) if any(arg != 0 for arg in args) else sp.S.Zero
    if isinstance(expr, Operator):
        return sp.S.Zero if 0 in args else KEYWORDS[expr.keyword](*args)
    return rebuilt(expr, args)


def rebuilt(node: sp.Basic, args: Sequence[sp.Basic]) -> sp.Expr:
    """`node` on new arguments. SymPy's own re and im would multiply a complex product out."""
    if isinstance(node, sp.re | sp.im | sp.arg) and is_complex(args[0]):
        return node.func(*args, evaluate=False)
    return rebuild(node, args)


def _fits(kind: type[Operator], args: Sequence[sp.Expr]) -> bool:
    pairs = zip(args, kind.operand_shapes, strict=True)
    return all(arg == 0 or rank(arg) == (shape is Shape.VECTOR) for arg, shape in pairs)


def _component(
    value: sp.Expr, index: Sequence[sp.Expr], coordinates: Sequence[sp.Symbol]
) -> sp.Expr:
    """One entry. An index is a coordinate, or its position. That of a field is its function."""
    positions = [coordinates.index(axis) if axis in coordinates else axis for axis in index]
    if not all(position in range(len(coordinates)) for position in positions):
        raise InputError(f"component() takes coordinates. Write component(v, {coordinates[0]}).")
    if value == 0:
        return value
    rank(node := nodes.Component(value, *positions))
    if isinstance(value, nodes.FieldValue) and positions:
        return lowered(node, VectorCalculus(tuple(coordinates))).re()
    return node
