"""Normal forms of conjugates, real parts and moduli. A conjugate stands only on a field."""

from collections.abc import Iterable
from functools import lru_cache

import sympy as sp

from bridge_theory.calculus.derivatives import operands, rebuild
from bridge_theory.calculus.tidy import common_factor
from bridge_theory.calculus.typed.derived import (
    ImaginaryPart,
    Labelled,
    RealPart,
    is_leaf,
    visible,
)
from bridge_theory.calculus.typed.nodes import (
    Contraction,
    FieldValue,
    SquaredNorm,
    is_complex,
    rank,
)


@lru_cache(maxsize=2**12)
def conjugate(expr: sp.Expr) -> sp.Expr:
    """The conjugate. That of a root or a logarithm is right away from its branch cut."""
    if not is_complex(expr):
        return expr
    if expr is sp.I or isinstance(expr, sp.conjugate):
        return expr.conjugate()
    if is_leaf(expr) or isinstance(expr, Labelled):
        return sp.conjugate(expr, evaluate=False)
    args = [conjugate(x) for x in operands(expr)]
    if isinstance(expr, Contraction) and rank(expr) == 0:
        args.sort(key=sp.default_sort_key)
    return rebuild(expr, args)


def product(factors: Iterable[sp.Expr]) -> sp.Expr:
    """A product, with |z|² for z times its conjugate."""
    found = sp.Mul(*factors)
    powers = dict(x.as_base_exp() for x in sp.Mul.make_args(found))
    for base, power in powers.items():
        other = powers.get(conjugate(base), sp.S.Zero)
        is_pair = power.is_Integer and other.is_Integer and power * other > 0
        if is_pair and is_complex(base) and _is_upright(base):
            shared = min(power, other, key=abs)
            found *= SquaredNorm(base) ** shared * base**-shared * conjugate(base) ** -shared
    return found


def squared_norm(value: sp.Expr) -> sp.Expr:
    """The sum of the squared moduli of the entries."""
    if rank(value) == 0 and not is_complex(value):
        return value**2
    if value.is_Mul:
        return sp.Mul(*map(squared_norm, value.args))
    if value.is_Pow and not is_complex(value.exp):
        return squared_norm(value.base) ** value.exp
    if value is sp.I:
        return sp.S.One
    return SquaredNorm(value if _is_upright(value) else conjugate(value))


def real_part(value: sp.Expr) -> sp.Expr:
    """Re, term by term, with real factors taken out and Re(iz) written as −Im z."""
    return sp.Add(*map(_real_term, sp.Add.make_args(value)))


def imaginary_part(value: sp.Expr) -> sp.Expr:
    """Im, likewise."""
    return sp.Add(*(_real_term(-sp.I * term) for term in sp.Add.make_args(value)))


def without_real_parts(expr: sp.Expr) -> sp.Expr:
    """`expr` with (z + z̄)/2 for each Re z that is a factor of a term, and the like for Im z."""
    if expr.is_Add or expr.is_Mul:
        return expr.func(*map(without_real_parts, expr.args))
    if isinstance(expr, RealPart | ImaginaryPart):
        z = expr.args[0] * (1 if isinstance(expr, RealPart) else -sp.I)
        return z / 2 + conjugate(z) / 2
    return expr


def _real_term(term: sp.Expr) -> sp.Expr:
    whole = product(part for x in sp.Mul.make_args(term) for part in common_factor(x))
    factors, real = sp.sift(
        sp.Mul.make_args(term if whole.is_Add else whole), is_complex, binary=True
    )
    is_turned = sp.I in factors
    z = sp.Mul(*(x for x in factors if x is not sp.I))
    if not is_complex(z):
        return sp.S.Zero if is_turned else sp.Mul(*real)
    if z.is_Add and any(x.has(sp.I) or not is_complex(x) for x in z.args):
        return sp.Mul(*real) * (-imaginary_part(z) if is_turned else real_part(z))
    sign = -1 if is_turned else 1
    if not _is_upright(z):
        z, sign = conjugate(z), 1
    return sign * sp.Mul(*real) * (ImaginaryPart if is_turned else RealPart)(z)


def _is_upright(value: sp.Expr) -> bool:
    """Whether it, and not its conjugate, is the one of the two that is written."""
    return _bars(value) <= _bars(conjugate(value))


def _bars(value: sp.Expr) -> tuple[object, ...]:
    """A costate that multiplies another field bears the bar. Otherwise there are few bars."""
    found = list(visible(value))
    barred = [x.args[0] for x in found if isinstance(x, sp.conjugate)]
    fields = {x for x in found if is_complex(x) and x.args and (is_leaf(x) or x.func is Labelled)}
    costates = sum(map(_is_a_costate, barred))
    return -costates if len(fields) > 1 else 0, len(barred), sp.default_sort_key(value)


def _is_a_costate(field: sp.Expr) -> bool:
    """Or half of one, as the derivative of the value function is."""
    value = field.value.as_coeff_Mul()[1] if isinstance(field, Labelled) else field
    return isinstance(value, FieldValue) and value.name.startswith("Lambda_")
