"""Measure formulas and break them into lines, without running TeX.

Widths are those of 10 pt Computer Modern, rounded up. Brackets have fixed sizes, so a line may
end inside them.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

# Widths of the text, in points: of the standard article class, and of a column of revtex4-2.
WIDTHS = {"article": 345.0, "column": 246.0}
NUMBER = 20.0  # What an equation's number needs.
LINE = WIDTHS["article"] - NUMBER
INDENT = 14.0
UNBROKEN = 170.0  # The widest fraction, root or list of cases.

_TOKEN = re.compile(r"\\(?:begin|end)\{\w+\}|\\[A-Za-z]+|\\.|.", re.DOTALL)
_OPEN = ("(", "[", r"\lVert", r"\lvert", r"\langle")
_CLOSE = (")", "]", r"\rVert", r"\rvert", r"\rangle")
_INEQUALITIES = ("<", ">", r"\le", r"\ge", r"\ne")
_BREAKS_BEFORE = ("+", "-", "=", r"\cdot", r"\ast", r"\;", *_INEQUALITIES)  # \; precedes a word.
# The penalty for a line that starts with each of these, outside all brackets.
_PENALTIES = {"=": 1.0, r"\quad": 1.0, r"\;": 0.5, "+": 2.0, "-": 2.0} | dict.fromkeys(
    _INEQUALITIES, 1.5
)
_WIDTHS = {
    token: points
    for points, tokens in {
        0.0: r"\mathrm \mathit \mathbf \mathcal \mathsf \mathbb \texttt \text \tilde \dot \ddot "
        r"\bar \hat \boldsymbol \! \ensuremath \end{cases} \nolimits",
        1.0: r"\bigl \bigr",
        1.7: r"\, \operatorname",
        3.0: r"' . \lvert \rvert [ ] \;",
        3.5: r"\biggl \biggr \Bigl \Bigr",
        4.0: r"( ) i l t",
        4.7: r", j",
        5.0: r"0 1 2 3 4 5 6 7 8 9 / \lVert \rVert *",
        7.3: r"\cdot",
        8.5: r"\nabla \Delta \Lambda \Omega \Psi \Phi \Gamma \Theta \Sigma \Pi \varDelta w",
        9.0: r"m",
        10.0: r"\quad \sqrt &",
        11.0: r"M W",
        12.3: r"+ - \times \otimes \ast \dots",
        13.4: r"= < > \le \ge \ne \approx",
        16.0: r"\sum \int \oint \to \begin{cases} \sin \cos \tan \cot \sec \csc \log",
        21.0: r"\qquad \min \max \exp \det \sinh \cosh \tanh \coth",
    }.items()
    for token in tokens.split()
}


class _Piece(NamedTuple):
    """Text with no break inside it, and the penalty for starting a line with it."""

    text: str
    width: float
    penalty: float
    prefix: str


def delimited(left: str, text: str, right: str) -> str:
    """`text` between delimiters of a fixed size that suits it."""
    tall = re.search(r"\\(frac|sum|o?int|begin)", text)
    scale = "bigg" if tall else "big" if re.search(r"[(\[]|\\lVert", text) else ""
    return rf"\{scale}l{left}{text}\{scale}r{right}" if scale else f"{left}{text}{right}"


def bracketed(text: str) -> str:
    """`text` in round brackets, or in square ones if it holds only round ones."""
    square = "(" in text and "[" not in text
    return delimited("[", text, "]") if square else delimited("(", text, ")")


def width(latex: str) -> float:
    """An upper estimate of a formula's width, in points."""
    return _group(iter(_TOKEN.findall(latex)), script=False)


def broken(latex: str, room: float) -> list[str]:
    """`latex` in lines no wider than `room`, broken outside as many brackets as possible."""
    if width(latex) <= room:
        return [latex]
    pieces = list(_pieces(latex))
    best: list[tuple[float, int]] = [(0.0, 0)]
    for end in range(1, len(pieces) + 1):
        used = 0.0
        choices: list[tuple[float, int]] = []
        for start in range(end - 1, -1, -1):
            used += pieces[start].width
            slack = room - used - (INDENT + width(pieces[start].prefix) if start else 0)
            if slack < 0 and choices:
                break
            choices.append((best[start][0] + pieces[start].penalty + (slack / room) ** 2, start))
        best.append(min(choices))
    lines, end = [], len(pieces)
    while end:
        start = best[end][1]
        text = "".join(piece.text for piece in pieces[start:end])
        lines.append((pieces[start].prefix + text).strip().removesuffix(r"\,"))
        end = start
    return lines[::-1]


def _pieces(latex: str) -> Iterator[_Piece]:
    """Cut before each sign, after each comma and at each thin space, outside braces."""
    tokens = _TOKEN.findall(latex)
    start, braces, depth, penalty, prefix = 0, 0, 0, 0.0, ""
    whole, remark = _inside_short_brackets(tokens), False
    short_remark = width(latex.partition(r"\quad")[2]) < 130
    for index, token in enumerate(tokens[:-1]):
        braces += (token == "{" or token.startswith(r"\begin")) - (
            token == "}" or token.startswith(r"\end")
        )
        depth += (token in _OPEN) - (token in _CLOSE)
        remark = remark or token == r"\quad"  # A remark such as "a = 1, ..., 3" stays whole.
        if token != " " or braces or not index or index in whole or (remark and short_remark):
            continue
        before, after = tokens[index - 1], tokens[index + 1]
        if after in _BREAKS_BEFORE or before in (",", r"\,"):
            text = "".join(tokens[start:index])
            yield _Piece(text, width(text), penalty, prefix)
            product = before == r"\," and after not in (r"\mathrm", "+", "-")
            kind = _PENALTIES.get(after, 4.0 if before == "," else 7.0)
            start, penalty, prefix = index, kind + 2.5 * depth, r"\times" if product else ""
    text = "".join(tokens[start:])
    yield _Piece(text, width(text), penalty, prefix)


def _inside_short_brackets(tokens: list[str]) -> set[int]:
    """The positions inside brackets as short as (x − y), which are better left whole."""
    opened: list[int] = []
    found: set[int] = set()
    for index, token in enumerate(tokens):
        if token in _OPEN:
            opened.append(index)
        elif token in _CLOSE and opened:
            start = opened.pop()
            if index - start < 80 and width("".join(tokens[start:index])) < 90:
                found.update(range(start, index))
    return found


def _group(tokens: Iterator[str], script: bool) -> float:
    """The width up to the closing brace. A group with several rows is as wide as its widest."""
    rows, before = [0.0], 0.0
    for token in tokens:
        if token in ("}", r"\end{cases}"):
            break
        if token == r"\\":
            rows.append(0.0)
            continue
        own = _item(token, tokens, script)
        rows[-1] += max(own - before, 0.0) if token in "^_" else own
        before = own if token in "^_" else 0.0  # A superscript stands over a subscript.
    return max(rows)


def _item(token: str, tokens: Iterator[str], script: bool) -> float:
    if token == " ":
        return 0.0
    if token == "{":
        return _group(tokens, script)
    if token == r"\begin{cases}":
        return _WIDTHS[token] + 1.2 * _group(tokens, script)
    if token in "^_":
        return 0.5 + (1.0 if script else 0.83) * _item(next(tokens), tokens, script=True)
    if token == r"\frac":
        return 2.4 + max(_item(next(tokens), tokens, script) for _ in range(2))
    if script and token in "+-=":
        return 7.8
    return _WIDTHS.get(token, 8.5 if token.isupper() else 6.4 if len(token) > 1 else 5.7)
