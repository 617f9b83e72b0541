"""What all nonlocal operators share, and the integrals over the domain and over a wall."""

from typing import TYPE_CHECKING, ClassVar

import sympy as sp

from bridge_theory.calculus.derivatives import substitute, unevaluated
from bridge_theory.calculus.interface import TIME, Axis, Operator, Shape, Typesetter, Wave
from bridge_theory.calculus.operators.lowering import explicit

if TYPE_CHECKING:
    from bridge_theory.calculus.variation import VectorCalculus


class Nonlocal(Operator):
    """∫ K(x − x′) f(x′) dx′, of a `kernel` K and an `integrand` f.

    The coordinates in K stand for x − x′. Along a periodic axis that is the displacement to the
    nearest image.
    """

    is_nonlocal = True
    operand_shapes: ClassVar[tuple[Shape, ...]] = (Shape.KERNEL, Shape.SCALAR)
    linear_slots: ClassVar[tuple[int, ...]] = (0, 1)

    @property
    def kernel(self) -> sp.Expr:
        """K."""
        return self.args[0]

    @property
    def integrand(self) -> sp.Expr:
        """f."""
        return self.args[1]

    @property
    def held(self) -> dict[sp.Symbol, sp.Expr]:
        """The coordinates of x′ that are not integrated over, with their values."""
        return {}

    def written_out(self, space: "VectorCalculus") -> sp.Expr:
        """A definite integral over new variables, so that SymPy differentiates it rightly."""
        coordinates = space.coordinates
        box = space.box or [Axis.unstated(x) for x in coordinates]
        kernel, body = (explicit(x, space) for x in (self.kernel, self.integrand))
        taken = {x.name for x in sp.Tuple(kernel, body, *coordinates).atoms(sp.Symbol)}
        places, displacements, limits = {}, {}, []
        for x, (low, high, periodic) in zip(coordinates, box, strict=True):
            if x in self.held:
                places[x], displacements[x] = self.held[x], x - self.held[x]
                continue
            name = f"{x.name}_prime"
            while name in taken:
                name += "_"
            other = sp.Symbol(name, real=True)
            places[x], displacements[x] = other, x - other
            if periodic and kernel != 1:
                places[x], displacements[x] = x - other, other
                low, high = (low - high) / 2, (high - low) / 2
            limits.append(sp.Tuple(other, low, high))
        product = substitute(kernel, displacements) * substitute(space.weight * body, places)
        return unevaluated(sp.Integral, product, *limits) if limits else product


class DomainIntegral(Nonlocal):
    """∫ f over the domain, for a scalar f. A round domain is the whole body."""

    keyword = "integral"
    operand_shapes = (Shape.SCALAR,)
    linear_slots = (0,)
    is_loose = True
    stands_last = True

    @property
    def kernel(self) -> sp.Expr:
        return sp.S.One

    @property
    def integrand(self) -> sp.Expr:
        return self.args[0]

    @classmethod
    def normal_form(cls, space: "VectorCalculus", *args: sp.Expr) -> sp.Expr:
        constant, rest = space.split(*args)
        return sp.S.Zero if 0 in args else constant * cls(rest)

    def varies(self, space: "VectorCalculus") -> bool:
        """It has one value for the whole domain, which may still change with time."""
        return _changes_with_time(self, space)

    def adjoints(self, space: "VectorCalculus", multiplier: sp.Expr) -> dict[int, sp.Expr]:
        return {0: space.integral(multiplier)}

    def fourier_symbol(self, wave: Wave) -> sp.Expr:
        return wave.volume * wave.mean

    def latex(self, tex: Typesetter) -> str:
        if self.integrand == 1:
            return rf"\lvert {tex.domain()}\rvert"
        return rf"\int_{{{tex.domain()}}} {tex.summand(self.integrand)}{tex.element()}"


class WallIntegral(Nonlocal):
    """∮ K(x − x′) f(x′) over one wall, from K, f, the coordinate across it and its value there.

    It has no Fourier symbol, since a wall breaks the symmetry under translation, and its adjoint is
    no function in the interior.
    """

    operand_shapes = (Shape.KERNEL, Shape.SCALAR, Shape.COORDINATE, Shape.OTHER)
    stands_last = True

    @property
    def held(self) -> dict[sp.Symbol, sp.Expr]:
        return {self.args[2]: self.args[3]}

    def varies(self, space: "VectorCalculus") -> bool:
        return space.varies(self.kernel) or _changes_with_time(self, space)

    def latex(self, tex: Typesetter) -> str:
        kernel, body, x, position = self.args
        place = f"{tex(x)}={tex(position)}"
        if kernel != 1:
            joined = rf"{tex.operand(kernel)} \ast_{{{place}}} {tex.operand(body)}"
            return tex.enclosed(joined, "()")
        if element := tex.element(x.name):
            return rf"\int_{{{place}}} {tex.summand(body)}{element}"
        value = rf"{tex.weight()}\, {tex.summand(body)}" if tex.weight() else tex(body)
        return tex.enclosed(value, "[]") + f"_{{{place}}}"


def wall_integral(kernel: sp.Expr, body: sp.Expr, x: sp.Symbol, position: sp.Expr) -> sp.Expr:
    """A `WallIntegral` with its numerical factor outside. In one dimension it is a value."""
    number, rest = body.as_coeff_Mul()
    return sp.S.Zero if 0 in (kernel, body) else number * WallIntegral(kernel, rest, x, position)


def _changes_with_time(integral: Nonlocal, space: "VectorCalculus") -> bool:
    """Whether `space` differentiates along the time, and the `integral` holds it."""
    return space.coordinates == (TIME,) and integral.has(TIME)
