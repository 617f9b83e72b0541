"""The nodes of a typed expression, and the rank of any expression.

A typed expression is ordinary SymPy around these nodes. It has a rank (0 for a scalar, 1 for a
vector, 2 for a tensor) and is real or complex. A product holds at most one factor with a rank, so
all factors commute. A gradient puts its index first: (∇v)ᵢⱼ = ∂ᵢvⱼ.
"""

from collections.abc import Sequence
from enum import StrEnum
from functools import lru_cache
from typing import Any, ClassVar

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.symbol import Str

from bridge_theory.calculus.derivatives import operands
from bridge_theory.calculus.operators import Operator, is_vector
from bridge_theory.errors import InputError

MAX_RANK = 3  # That of the gradient of a nematic.
REAL_VALUED = (sp.re, sp.im, sp.Abs, sp.arg)


class FieldType(StrEnum):
    """What a field's value is. A nematic is a symmetric and traceless tensor in a plane."""

    SCALAR = "scalar"
    COMPLEX = "complex"
    VECTOR = "vector"
    NEMATIC = "nematic"

    @property
    def rank(self) -> int:
        """How many indices a value has."""
        return {FieldType.VECTOR: 1, FieldType.NEMATIC: 2}.get(self, 0)

    def component_names(self, name: str, axes: Sequence[str]) -> tuple[str, ...]:
        """The real components of the field `name`, in the order in which arrays hold them."""
        if self is FieldType.COMPLEX:
            return f"{name}_re", f"{name}_im"
        if self is FieldType.VECTOR:
            return tuple(f"{name}_{x}" for x in axes)
        if self is FieldType.NEMATIC:
            return tuple(f"{name}_{axes[0]}{x}" for x in axes)
        return (name,)


class Typed(sp.Expr):
    """An unevaluated node. SymPy takes it for real only if all that it holds is real."""

    is_commutative = True
    is_number = False

    keyword: ClassVar[str] = ""  # Its name in a problem file.
    arity: ClassVar[int | None] = 1  # None is any number of arguments.
    differential_order: ClassVar[int] = 0

    def __new__(cls, *args: Any) -> "Typed":
        return super().__new__(cls, *(sp.sympify(arg, strict=True) for arg in args))

    def result_rank(self, *ranks: int) -> int:
        """Its rank, from those of its arguments. Ranks that it cannot take are refused."""
        return ranks[0]

    def expansion(self) -> sp.Expr | None:
        """The same value in other nodes, for a node that the lowering has no rule for."""
        return None

    def _eval_is_real(self) -> bool | None:
        return None if is_complex(self) else True

    def _sympystr(self, printer: Any) -> str:
        return f"{self.keyword}({', '.join(map(printer.doprint, self.args))})"

    def _require_tensor(self, found: int) -> None:
        if found != 2:
            raise InputError(
                f"{self.keyword}() takes a tensor of rank 2, not {noun(found)}. "
                "The product of two such tensors is dot(A, B)."
            )


class FieldValue(Typed):
    """A complex, vector or nematic field, from its name, its type and its real components."""

    def __new__(cls, name: str | Str, kind: str | Str, *components: sp.Expr) -> "FieldValue":
        return sp.Expr.__new__(cls, Str(str(name)), Str(str(kind)), *components)

    @property
    def name(self) -> str:
        """The name that the user declared."""
        return self.args[0].name

    @property
    def type(self) -> FieldType:
        """What its value is."""
        return FieldType(self.args[1].name)

    @property
    def components(self) -> tuple[sp.Expr, ...]:
        """The real functions that stand for it."""
        return self.args[2:]

    def result_rank(self, *ranks: int) -> int:
        return self.type.rank

    def _sympystr(self, printer: Any) -> str:
        return self.name


class IdentityTensor(Typed):
    """δᵢⱼ."""

    keyword = "identity"
    arity = 0

    def result_rank(self, *ranks: int) -> int:
        return 2

    def _sympystr(self, printer: Any) -> str:
        return self.keyword


class Stack(Typed):
    """A vector from its components, or a tensor from its rows."""

    keyword = "vector"
    arity = None

    def result_rank(self, *ranks: int) -> int:
        return 1 + _common_rank(self.args, "this lists {} beside {}. Give entries of one kind.")


class Component(Typed):
    """The entry of a value at the given indices, which count from 0."""

    keyword = "component"
    arity = None

    def result_rank(self, *ranks: int) -> int:
        if ranks[0] != len(ranks) - 1:
            raise InputError(f"{noun(ranks[0])} has {ranks[0]} indices. Give that many.")
        return 0


class Gradient(Typed):
    """∇A, with the entries ∂ᵢAⱼ…."""

    keyword = "grad"
    differential_order = 1

    def result_rank(self, *ranks: int) -> int:
        return ranks[0] + 1


class Divergence(Typed):
    """∇·A, with the entries ∂ᵢAᵢⱼ…, so that ∇·∇A = ΔA."""

    keyword = "div"
    differential_order = 1

    def result_rank(self, *ranks: int) -> int:
        return _directed(ranks[0]) - 1


class Laplace(Typed):
    """ΔA."""

    keyword = "laplacian"
    differential_order = 2


class PartialDerivative(Typed):
    """∂A/∂x, of A and one coordinate x."""

    keyword = "diff"
    arity = 2
    differential_order = 1


class Curl(Typed):
    """∇×v in three dimensions."""

    keyword = "curl"
    differential_order = 1

    def result_rank(self, *ranks: int) -> int:
        if ranks[0] != 1:
            raise InputError(f"curl() in space takes a vector, not {noun(ranks[0])}. Give it one.")
        return 1


class PlaneCurl(Typed):
    """∂ₓv_y − ∂ᵧv_x of a vector in a plane, and (∂ᵧf, −∂ₓf) of a scalar."""

    keyword = "curl"
    differential_order = 1

    def result_rank(self, *ranks: int) -> int:
        if ranks[0] > 1:
            raise InputError("curl() takes a vector or a scalar, not a tensor. Take div() first.")
        return 1 - ranks[0]


class Contraction(Typed):
    """A·B, summed over the last index of A and the first of B. Neither is conjugated."""

    keyword = "dot"
    arity = 2

    def result_rank(self, *ranks: int) -> int:
        return sum(map(_directed, ranks)) - 2


class Inner(Typed):
    """A:B = AᵢⱼBᵢⱼ, summed over all indices. Neither is conjugated."""

    keyword = "inner"
    arity = 2

    def result_rank(self, *ranks: int) -> int:
        if _directed(ranks[0]) != ranks[1]:
            first, second = map(noun, ranks)
            raise InputError(f"inner() pairs {first} with {second}. Give equal ranks, or use dot.")
        return 0


class SquaredNorm(Typed):
    """The sum of the squared moduli of the entries of a complex vector or tensor."""

    def result_rank(self, *ranks: int) -> int:
        return 0

    def _sympystr(self, printer: Any) -> str:
        return f"(Abs({printer.doprint(self.args[0])})**2)"


class Outer(Typed):
    """A ⊗ B, with the indices of A first."""

    keyword = "outer"
    arity = 2

    def result_rank(self, *ranks: int) -> int:
        return sum(map(_directed, ranks))


class Cross(Typed):
    """a × b, of two vectors in three dimensions."""

    keyword = "cross"
    arity = 2

    def result_rank(self, *ranks: int) -> int:
        if ranks != (1, 1):
            first, second = map(noun, ranks)
            raise InputError(f"cross() takes two vectors, not {first} and {second}. Check them.")
        return 1


class Transposed(Typed):
    """Aᵀ."""

    keyword = "transpose"

    def result_rank(self, *ranks: int) -> int:
        self._require_tensor(ranks[0])
        return 2


class TraceOf(Typed):
    """tr A."""

    keyword = "trace"

    def result_rank(self, *ranks: int) -> int:
        self._require_tensor(ranks[0])
        return 0


class SymmetricTraceless(Typed):
    """(A + Aᵀ)/2 − (tr A) δ/d, in d dimensions."""

    keyword = "symmetric_traceless"

    def result_rank(self, *ranks: int) -> int:
        self._require_tensor(ranks[0])
        return 2


class Integrated(Typed):
    """∫ A over the domain."""

    keyword = "integral"


class Convolution(Typed):
    """K ∗ A. The kernel or A may have a rank, but not both."""

    keyword = "convolve"
    arity = 2

    def result_rank(self, *ranks: int) -> int:
        if all(ranks):
            raise InputError("this convolves two vectors. Write the sum over their components out.")
        return sum(ranks)


def noun(found: int) -> str:
    """What a value of this rank is called."""
    return ("a scalar", "a vector", "a tensor")[found] if found < 3 else f"a tensor of rank {found}"


@lru_cache(maxsize=2**14)
def rank(expr: sp.Basic) -> int:
    """How many indices `expr` has. It is refused if its parts do not fit together."""
    if isinstance(expr, Operator):
        return int(is_vector(expr))
    ranks = [rank(arg) for arg in operands(expr)]
    if isinstance(expr, Typed):
        if (found := expr.result_rank(*ranks)) > MAX_RANK:
            raise InputError(f"this is {noun(found)}, and the limit is {MAX_RANK}. Contract it.")
        return found
    if not any(ranks):
        return 0
    if expr.is_Add:
        return _common_rank(expr.args, "this adds {} to {}. Use grad(f)**2 or dot(a, b).")
    if isinstance(expr, sp.Piecewise):
        values = [value for value, _ in expr.args]
        return _common_rank(values, "this chooses between {} and {}. Give values of one kind.")
    if expr.is_Mul:
        require_one_direction(expr.args)
    elif not isinstance(expr, sp.conjugate | sp.re | sp.im | sp.Tuple):
        raise misplaced(max(ranks), 0)
    return max(ranks)


def require_one_direction(factors: Sequence[sp.Expr]) -> None:
    """Refuse a product in which more than one of the `factors` has a rank."""
    ranks = [found for found in map(rank, factors) if found]
    if len(ranks) > 1:
        pair = "two vectors" if max(ranks) == 1 else f"{noun(ranks[0])} by {noun(ranks[1])}"
        raise InputError(f"this multiplies {pair}. Write dot(a, b), or outer(a, b).")


def misplaced(found: int, wanted: int) -> InputError:
    """The error for a value of one rank that stands where another belongs."""
    if found > wanted:
        remedy = "Use grad(f)**2 or dot(a, b)." if found == 1 else "Use div, dot or trace."
    else:
        remedy = "Use grad(f)." if wanted == 1 else "Use grad(v) or outer(a, b)."
    return InputError(f"{noun(found)} stands where {noun(wanted)} belongs. {remedy}")


@lru_cache(maxsize=2**14)
def is_complex(expr: sp.Basic) -> bool:
    """Whether the form of `expr` allows an imaginary part. A function of real values is real."""
    if isinstance(expr, FieldValue):
        return expr.type is FieldType.COMPLEX
    if isinstance(expr, sp.Symbol | AppliedUndef):
        return not expr.is_real
    if isinstance(expr, (*REAL_VALUED, SquaredNorm, sp.Rel)):
        return False
    return expr is sp.I or any(map(is_complex, operands(expr)))


@lru_cache(maxsize=2**14)
def is_typed(expr: sp.Basic) -> bool:
    """Whether `expr` needs lowering before the real operators' calculus can take it."""
    if expr is sp.I or isinstance(expr, Typed | sp.conjugate | sp.re | sp.im | sp.arg):
        return True
    if isinstance(expr, sp.Piecewise) and any(is_vector(value) for value, _ in expr.args):
        return True
    return any(map(is_typed, operands(expr)))


def _common_rank(values: Sequence[sp.Expr], complaint: str) -> int:
    """The rank that all `values` share. Zero has any rank."""
    ranks = sorted({rank(value) for value in values if value != 0})
    if len(ranks) > 1:
        raise InputError(complaint.format(noun(ranks[-1]), noun(ranks[0])))
    return ranks[0] if ranks else 0


def _directed(found: int) -> int:
    if found == 0:
        raise misplaced(0, 1)
    return found
