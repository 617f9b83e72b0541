"""Index notation: sums over coefficients such as M_123, and one equation for a numbered family."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.core.function import AppliedUndef

from bridge_theory.calculus.derivatives import operands, rebuild, substitute
from bridge_theory.calculus.operators import Named, total
from bridge_theory.calculus.tidy import common_factor, expanded
from bridge_theory.derivation.results import Statement
from bridge_theory.latex.notation import Notation
from bridge_theory.models.symbols import name_of

_NUMBERED = re.compile(r"(.*?\D)([1-9]{1,4})")
_MOST_TERMS = 800
_FEWEST_GATHERED = 2


class _Template(NamedTuple):
    """A product, and for each of its factors the slot of the tensor that each digit follows."""

    factors: tuple[sp.Expr, ...]
    slots: tuple[dict[str, int], ...]
    tensor: sp.Symbol
    summed: tuple[int, ...]


class Indices:
    """Rewrites expressions in the `parameters` with two or more digits, such as M_12, as sums."""

    def __init__(self, notation: Notation, parameters: Sequence[sp.Symbol]) -> None:
        self.notation = notation
        families: dict[tuple[str, int], list[sp.Symbol]] = {}
        for each in parameters:
            if (found := _NUMBERED.fullmatch(each.name)) and len(found[2]) > 1:
                families.setdefault((found[1], len(found[2])), []).append(each)
        self.sizes: dict[sp.Symbol, list[int]] = {}
        for members in families.values():
            sizes = [int(max(column)) for column in zip(*map(_digits, members), strict=True)]
            if len(members) == sp.prod(sizes) > _FEWEST_GATHERED:
                self.sizes |= dict.fromkeys(members, sizes)

    def letters(self, count: int) -> list[str]:
        """The first indices."""
        return [self.notation.letter(f"index {k}", *"ijklnsoayzde") for k in range(count)]

    def summed(self, expr: sp.Expr) -> sp.Expr:
        """`expr` with each complete set of terms as one sum over indices."""
        if isinstance(expr, Named) or not self.sizes or not expr.has(*self.sizes):
            return expr
        held, others = sp.sift(sp.Add.make_args(expr), lambda x: x.has(*self.sizes), binary=True)
        flat = expanded(sp.Add(*held), _MOST_TERMS) if isinstance(expr, sp.Expr) else None
        if flat is not None and (gathered := self._gathered(flat)) is not None:
            return sp.Add(gathered, *others)
        return rebuild(expr, [self.summed(arg) for arg in operands(expr)])

    def families(self, rows: Sequence[list[str]]) -> Iterator[tuple[int, list[str]]]:
        """Each row with its position. A run that differs only in an index becomes one row."""
        start, texts = 0, ["\n".join(row) for row in rows] + [""]
        while start < len(rows):
            first, count = texts[start], 1
            places = _indices(first, texts[start + 1])
            while places and _filled(first, places, count + 1) == texts[start + count]:
                count += 1
            if count > 2:
                (letter,) = self.letters(1)
                first = _filled(first, places, letter) + rf", \quad {letter} = 1, \dots, {count}"
            yield start, first.split("\n")
            start += count if count > 2 else 1

    def general(self, statements: Sequence[Statement]) -> list[Statement]:
        """`statements` with one in letters for those of a whole tensor, if it gives them all."""
        found = {each.unknown: each for each in statements}
        for tensor, sizes in self.sizes.items():
            digits, sample = _digits(tensor), found.get(tensor.name)
            if sample is None or len(set(digits)) < len(digits):
                continue
            ranges = itertools.product(*(range(1, size + 1) for size in sizes))
            members = [self._member(sample, tensor, list(map(str, each))) for each in ranges]
            if all(found.get(each.unknown) == each for each in members):
                found[tensor.name] = self._member(sample, tensor, self.letters(len(digits)))
                for name in {each.unknown for each in members} - {tensor.name}:
                    del found[name]
        return list(found.values())

    def _member(self, sample: Statement, tensor: sp.Symbol, marks: Sequence[str]) -> Statement:
        """The statement for `tensor`, with `marks` in the places of its digits."""
        values, other = dict(zip(_digits(tensor), marks, strict=True)), self._renamed(tensor, marks)
        moving = (x for x in _numbered(sample.right) if _digits(x) in values)
        right = substitute(sample.right, {x: self._renamed(x, values[_digits(x)]) for x in moving})
        old, new = (self.notation.glyph(x.name) for x in (tensor, other))
        return Statement(other.name.split()[-1], sample.left.replace(old, new), right)

    def _gathered(self, flat: sp.Expr) -> sp.Expr | None:
        """Take out sums, each of which is subtracted term by term, so the value cannot change."""
        sums: dict[tuple[int, ...], list[sp.Expr]] = {}
        while True:
            terms = sorted(sp.Add.make_args(flat), key=sp.default_sort_key)
            terms = [term for term in terms if len(term.free_symbols & self.sizes.keys()) == 1]
            terms.sort(key=lambda x: -len(set(_digits(*x.free_symbols & self.sizes.keys()))))
            trials = [
                (each, flat - self._expansion(each))
                for term in terms[:1]
                for each in self._templates(term)
            ]
            best = min(trials, key=lambda x: _length(x[1]), default=None)
            if best is None or _length(best[1]) > _length(flat) - _FEWEST_GATHERED:
                break
            template, flat = best
            sizes = tuple(self.sizes[template.tensor][slot] for slot in template.summed)
            letters = dict(zip(template.summed, self.letters(len(sizes) + 1)[1:], strict=True))
            sums.setdefault(sizes, []).append(self._instance(template, letters))
        for sizes, terms in sums.items():
            body = sp.Mul(*common_factor(sp.Add(*terms)))
            sign = -1 if body.could_extract_minus_sign() else 1
            flat += sign * total(
                rf"\sum_{{{','.join(self.letters(len(sizes) + 1)[1:])}}}", sign * body, ""
            )
        return flat if sums else None

    def _templates(self, term: sp.Expr) -> Iterator[_Template]:
        (tensor,) = term.free_symbols & self.sizes.keys()
        digits, factors = _digits(tensor), []
        for factor in sp.Mul.make_args(term / tensor):
            base, power = factor.as_base_exp()
            factors += [base] * int(power) if power in (2, 3) else [factor]
        held = [
            (k, d) for k, x in enumerate(factors) for d in sorted({*map(_digits, _numbered(x))})
        ]
        if len(held) > 5 or (term / tensor).has(tensor):
            return
        choices = [[-1, *(s for s, digit in enumerate(digits) if digit == d)] for _, d in held]
        for choice in itertools.product(*choices):
            slots: tuple[dict[str, int], ...] = tuple({} for _ in factors)
            for (k, digit), slot in zip(held, choice, strict=True):
                slots[k].update({digit: slot} if slot >= 0 else {})
            if summed := tuple(sorted(set(choice) - {-1})):
                yield _Template(tuple(factors), slots, tensor, summed)

    def _expansion(self, template: _Template) -> sp.Expr:
        ranges = (range(1, self.sizes[template.tensor][slot] + 1) for slot in template.summed)
        return sp.Add(
            *(
                self._instance(template, dict(zip(template.summed, map(str, each), strict=True)))
                for each in itertools.product(*ranges)
            )
        )

    def _instance(self, template: _Template, values: dict[int, str]) -> sp.Expr:
        """The template with digits, or with letters, in its summed slots."""
        marks = [values.get(slot, digit) for slot, digit in enumerate(_digits(template.tensor))]
        factors = [self._renamed(template.tensor, marks)]
        for factor, slots in zip(template.factors, template.slots, strict=True):
            moving = (x for x in _numbered(factor) if _digits(x) in slots)
            renamed = {x: self._renamed(x, [values[slots[_digits(x)]]]) for x in moving}
            factors.append(substitute(factor, renamed))
        return sp.Mul(*factors)

    def _renamed(self, atom: sp.Expr, marks: Sequence[str]) -> sp.Expr:
        old, digits, new = name_of(atom), _digits(atom), "".join(marks)
        name = old.removesuffix(digits) + new
        if not new.isdigit():
            name, (before, _, after) = (
                f"indexed {name}",
                self.notation.glyph(old).rpartition(digits),
            )
            self.notation.glyphs[name] = before + new + after
            self.notation.bare.update([name] * (old in self.notation.bare))
        if isinstance(atom, AppliedUndef):
            return sp.Function(name, real=True)(*atom.args)
        return sp.Symbol(name, real=True)


def _digits(atom: sp.Expr) -> str:
    found = _NUMBERED.fullmatch(name_of(atom))
    return found[2] if found else ""


def _numbered(expr: sp.Expr) -> list[sp.Expr]:
    """The symbols and functions in `expr` whose names end in one digit. A label hides its own."""
    if isinstance(expr, Named):
        return []
    own = [expr] if isinstance(expr, sp.Symbol | AppliedUndef) and len(_digits(expr)) == 1 else []
    return own or [atom for arg in operands(expr) for atom in _numbered(arg)]


def _length(flat: sp.Expr) -> int:
    return 0 if flat == 0 else len(sp.Add.make_args(flat))


def _indices(first: str, second: str) -> set[int]:
    """The places in a subscript where `first` has a 1 and `second` a 2."""
    found, below = set(), [False]
    for k, pair in enumerate(zip(first, second, strict=False)):
        if pair[0] == "{":
            below.append(below[-1] or first[k - 1 : k] == "_")
        elif pair[0] == "}":
            below.pop()
        elif pair == ("1", "2") and below[-1]:
            found.add(k)
    return found


def _filled(text: str, places: set[int], index: object) -> str:
    return "".join(str(index) if k in places else letter for k, letter in enumerate(text))
