"""One glyph for each name, so that a user's symbols never collide with each other or with ours."""

import re
import unicodedata
from collections.abc import Iterable

import sympy as sp

from bridge_theory.calculus.geometry import Geometry
from bridge_theory.reading.text import spelled

# The letters that mean the same in every derivation. Any other comes from `Notation.letter`.
STANDARD = frozenset(
    (
        *("T", "C", "L", "h", "H", "F", r"\Psi", r"\kappa", r"\nu", r"\Omega"),  # The problem.
        *("p", r"\Lambda", "u", "S", "D", r"\xi"),  # Costates, controls and their noise.
        *("U", "E", "V", "b", "f", "m", r"\mu", "v", "R", "J", "N"),  # The physics.
    )
)
_SPARE_ACCENTS = ("check", "breve", "acute", "grave")
NU, XI, PSI, OMEGA = r"\nu", r"\xi", r"\Psi", r"\Omega"
_GREEK = (
    *("alpha", "beta", "gamma", "delta", "epsilon", "varepsilon", "zeta", "eta", "theta"),
    *("vartheta", "iota", "kappa", "lambda", "mu", "nu", "xi", "rho", "varrho", "sigma", "tau"),
    *("upsilon", "phi", "varphi", "chi", "psi", "omega", "ell", "hbar"),
    *("Gamma", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"),
)
# An upright Δ is the Laplacian, so a user's Delta is italic.
_LETTERS = {name: f"\\{name}" for name in _GREEK} | {
    "eps": r"\varepsilon",
    "lam": r"\lambda",
    "lamda": r"\lambda",
    "Delta": r"\varDelta",
}
_ESCAPES = {sign: f"\\{sign}" for sign in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\textquotedbl{}",
    "`": r"\textasciigrave{}",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))


def escaped(text: str) -> str:
    """Any text as ASCII LaTeX that prints it and does nothing else."""
    return "".join(map(_escaped_letter, text))


def subscripted(glyph: str, index: str) -> str:
    """`glyph` with one more subscript: φ₁ and i give φ_{1,i}."""
    if not index:
        return glyph
    return f"{glyph[:-1]},{index}}}" if "_{" in glyph else f"{glyph}_{{{index}}}"


def upright(glyph: str, name: str) -> str:
    """`glyph` with a user's `name` as an upright subscript."""
    if re.fullmatch("[A-Za-z0-9]+(_[A-Za-z0-9]+)*", name):
        return subscripted(glyph, rf"\mathrm{{{name.replace('_', ',')}}}")
    return subscripted(glyph, _verbatim(name))


def dotted(glyph: str, accent: str = "dot") -> str:
    """A time derivative, with the dot over the letter and not over its subscript."""
    letter, mark, index = glyph.partition("_{")
    return rf"\{accent}{{{letter}}}{mark}{index}"


def starred(glyph: str, sign: str = "*") -> str:
    """The target of what `glyph` stands for, or with another `sign`, its initial value."""
    letter, mark, index = glyph.partition("_{")
    return f"{letter}^{{{sign}}}{mark}{index}"


def barred(glyph: str) -> str:
    """The complex conjugate, with the bar over the letter and not over its marks."""
    letter, marks = _letter_and_marks(glyph)
    if re.fullmatch(r"\\?[A-Za-z]+|\\(mathbf|boldsymbol)\{\\?[A-Za-z]+\}", letter):
        return rf"\bar{{{letter}}}{marks}"
    if glyph.startswith(r"\frac"):  # The derivative of a real functional by z̄ becomes that by z.
        return re.sub(r"\\(?:bar|overline)(\{)", r"\1", glyph)
    return rf"\overline{{{letter}}}{marks}"


def bold(glyph: str) -> str:
    """A vector or a tensor, whose marks stay light."""
    letter, marks = _letter_and_marks(glyph)
    if re.search("mathbf|boldsymbol", letter):
        return glyph
    if latin := re.fullmatch(r"(\\tilde\{)?([A-Za-z])(\})?", letter):
        return latin.expand(r"\1\\mathbf{\2}\3") + marks
    return rf"\boldsymbol{{{letter}}}{marks}"


class Notation:
    """The glyphs of a user's `names`, and of the symbols that a derivation adds to them."""

    def __init__(self, names: Iterable[str] = ()) -> None:
        self.glyphs = {"t": "t", "gamma_u": r"\gamma_{u}", "gamma_v": r"\gamma_{v}"}
        self.bare: set[str] = {"t"}  # Variables, and functions written without their arguments.
        self.axes: tuple[str, ...] = ()  # The coordinates of a field.
        self.geometry = Geometry.CARTESIAN  # That of their domain.
        self.wholes: dict[tuple[sp.Expr, ...], sp.Expr] = {}  # What prose says for components.
        self._letters = set()
        self._meanings: dict[str, str] = {}
        for name in sorted(set(names) - set(self.glyphs), key=lambda x: (-len(x), x)):
            glyph = _glyph(name)
            self.glyphs[name] = _verbatim(name) if glyph in self.glyphs.values() else glyph
            self._letters.add(self.glyphs[name].partition("_{")[0])

    def glyph(self, name: str) -> str:
        """The LaTeX of a symbol's or a function's name."""
        return self.glyphs.get(name) or _glyph(name)

    def gathered(self, exprs: Iterable[sp.Expr]) -> list[sp.Expr]:
        """`exprs`, with a typed quantity in place of its components if they are all there."""
        exprs = list(exprs)
        complete = (parts for parts in self.wholes if set(parts) <= set(exprs))
        wholes = {part: self.wholes[parts] for parts in complete for part in parts}
        return list(dict.fromkeys(wholes.get(x, x) for x in exprs)) if wholes else exprs

    def own(self, letter: str, index: str = "") -> str:
        """One of the `STANDARD` letters. It takes a tilde if the user has it, in any typeface."""
        taken = _plain(letter) in self._letters
        return subscripted(rf"\tilde{{{letter}}}" if taken else letter, index)

    def letter(self, meaning: str, *choices: str) -> str:
        """The letter that has this `meaning`, and no other, throughout the document.

        It is the first of the `choices` that is free, or else one of them under an accent.
        """
        if meaning not in self._meanings:
            given = set(map(_plain, self._meanings.values())) | self._letters | STANDARD
            forms = [rf"\tilde{{{x}}}" for x in choices if _plain(x) not in STANDARD]
            forms += [rf"\{accent}{{{x}}}" for accent in _SPARE_ACCENTS for x in choices]
            self._meanings[meaning] = next(x for x in (*choices, *forms) if _plain(x) not in given)
        return self._meanings[meaning]

    def symbol(self, name: str, glyph: str) -> sp.Symbol:
        """A new real symbol. Its name gains underscores until it is free."""
        return sp.Symbol(self._declare(name, glyph), real=True)

    def function(self, name: str, glyph: str) -> sp.FunctionClass:
        """A new real function, written without its arguments."""
        name = self._declare(name, glyph)
        self.bare.add(name)
        return sp.Function(name, real=True)

    def _declare(self, name: str, glyph: str) -> str:
        while name in self.glyphs:
            name += "_"
        self.glyphs[name] = glyph
        return name


def _letter_and_marks(glyph: str) -> tuple[str, str]:
    found = re.search(r"[_^]\{", glyph)
    return (glyph[: found.start()], glyph[found.start() :]) if found else (glyph, "")


def _plain(letter: str) -> str:
    """A letter without its typeface."""
    return re.sub(r"\\(?:mathbf|mathcal|boldsymbol)\{(\\?\w+)\}", r"\1", letter)


def _glyph(name: str) -> str:
    parts = spelled(name).split("_")
    if not all(re.fullmatch("[A-Za-z0-9]+", part) for part in parts) or parts[0][0].isdigit():
        return _verbatim(name)
    if numbered := re.fullmatch("([A-Za-z]+)([0-9]+)", parts[0]):
        parts[:1] = numbered.groups()
    head = _word(parts[0], "mathit")
    return subscripted(head, ",".join(_word(part, "mathrm") for part in parts[1:]))


def _word(word: str, face: str) -> str:
    if len(word) == 1 or word.isdigit():
        return word
    return _LETTERS.get(word, rf"\{face}{{{word}}}")


def _verbatim(name: str) -> str:
    return rf"\texttt{{{escaped(name)}}}"


def _escaped_letter(letter: str) -> str:
    if letter.isascii() and letter.isprintable():
        return _ESCAPES.get(letter, letter)
    if spelled(letter) in _LETTERS:
        return rf"\ensuremath{{{_LETTERS[spelled(letter)]}}}"
    base, *marks = list(unicodedata.normalize("NFD", letter))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return rf"\{_ACCENTS[marks[0]]}{{{base}}}"
    return f"[U+{ord(letter):04X}]"
