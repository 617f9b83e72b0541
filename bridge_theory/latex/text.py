"""Prose with displayed equations, written as LaTeX or as Markdown for a notebook."""

import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import sympy as sp

from bridge_theory.latex.layout import LINE, NUMBER, UNBROKEN, WIDTHS, broken, width
from bridge_theory.latex.notation import Notation
from bridge_theory.latex.printer import Printer

# The sides of one equation. Text is LaTeX.
Row = Sequence[str | sp.Basic | int]

_PREAMBLE = r"""\documentclass[a4paper]{article}
\usepackage[T1]{fontenc}
\usepackage{lmodern}
\usepackage{amsmath,amssymb}
\usepackage[textwidth=WIDTHpt,vmargin=28mm]{geometry}
\allowdisplaybreaks
\emergencystretch=3em
"""
_PAGE = 390.0  # Points.
_LINES_AT_ONCE = 36  # TeX holds a whole alignment in memory, and by default on one page.
_LINES_ON_ONE_PAGE = 6  # A page may break inside an equation only if it is longer.
_WIDEST_LEFT = 0.33  # Of a line. Beside a wider left side, too little room is left to align in.
_WIDEST_VANISHING = 0.2  # Of a line. A wider expression that vanishes goes on the right.
_LOOSE = r"\allowdisplaybreaks\emergencystretch=3em"
_PUNCTUATION = re.compile(r"(?<!\\)[.,;](?=( \\label\{[^}]*\})?( \\\\)?$)", re.MULTILINE)
_ROW_END = re.compile(r" \\\\\*?$")


class _Block(NamedTuple):
    kind: str
    lines: tuple[str, ...]
    step: bool = False  # A display that leads to a result, and is not one.

    @property
    def is_open(self) -> bool:
        """Whether a sentence goes on after it."""
        ending = re.sub(r"( \\label\{[^}]*\})?( \\\\)?$", "", self.lines[-1], count=1)
        return self.kind in ("prose", "display") and not ending.endswith(".")


class Text:
    """A document in the making. Prose is LaTeX with no markup but $...$.

    Equations are broken to fit `text_width`, in points. With a `prefix`, each has a label.
    """

    def __init__(
        self,
        title: str,
        notation: Notation,
        numbering: str = "",
        *,
        text_width: float | None = None,
        prefix: str | None = None,
    ) -> None:
        self.title = title
        self.numbering = numbering  # What stands before each equation's number.
        self.notation, self.prefix = notation, prefix
        self.page, self.line = text_width or _PAGE, (text_width or WIDTHS["article"]) - NUMBER
        self.tex = Printer(notation, UNBROKEN * self.line / LINE)
        self._labels: Counter[str] = Counter()
        self.blocks: list[_Block] = []

    def heading(self, title: str, kind: str = "section") -> None:
        """Start a section, a subsection or a paragraph."""
        self.blocks.append(_Block(kind, (title,)))

    def say(self, prose: str) -> None:
        """Add a sentence or several."""
        if prose.strip():
            self.blocks.append(_Block("prose", (" ".join(prose.split()),)))

    def show(
        self, *rows: Row, end: str = ".", names: Sequence[str] = (), step: bool = False
    ) -> None:
        """Display equations, aligned at their first equals signs and broken to fit the page.

        `names` go into their labels. A `step` is left out of the equations alone.
        """
        sides = [[x if isinstance(x, str) else self.tex(x) for x in row] for row in rows]
        sides = [self._turned(row) for row in sides] if len(sides) > 1 else sides
        lefts = [width(row[0]) for row in sides if len(row) > 1]
        margin = max(lefts, default=0.0)
        lines = []
        for index, row in enumerate(sides):
            stop = end if index == len(sides) - 1 else ","
            if len(lefts) == len(sides) and margin < _WIDEST_LEFT * self.line:
                left, parts = (
                    f"{row[0]} ",
                    broken("= " + " = ".join(row[1:]) + stop, self.line - margin),
                )
            else:
                left, parts = "", broken(" = ".join(row) + stop, self.line)
            parts = [f"{left}&{parts[0]}", *(rf"&\quad {part}" for part in parts[1:])]
            parts[-1] += self._label(names[index] if names else "")
            onward = r" \notag \\*" if len(parts) <= _LINES_ON_ONE_PAGE else r" \notag \\"
            lines += [part + onward for part in parts[:-1]] + [rf"{parts[-1]} \\"]
        for start in range(0, len(lines), _LINES_AT_ONCE):
            self.blocks.append(
                _Block("display", tuple(lines[start : start + _LINES_AT_ONCE]), step)
            )

    def table(
        self, header: Sequence[str], rows: Sequence[Sequence[str]], widths: Sequence[float]
    ) -> None:
        """Add a table of prose. `widths` are the columns' fractions of the text."""
        columns = "".join(
            rf"p{{{width:g}\linewidth}}@{{\hspace{{0.02\linewidth}}}}" for width in widths
        )
        self.blocks.append(
            _Block("table", (columns, *(" & ".join(row) for row in (header, *rows))))
        )

    @contextmanager
    def before_the_sentence(self) -> Iterator[None]:
        """What is added in this context goes before the sentence that is still open."""
        sentence: list[_Block] = []
        while self.blocks and self.blocks[-1].is_open:
            sentence.insert(0, last := self.blocks.pop())
            before, stop, after = last.lines[0].rpartition(". ")
            if last.kind == "prose" and stop:
                self.blocks.append(_Block("prose", (before + ".",)))
                sentence[0] = _Block("prose", (after,))
        yield
        self.blocks += sentence

    def latex(self, *, fragment: bool = False, equations_only: bool = False) -> str:
        """A whole document, or a fragment for \\input that needs amsmath and amssymb."""
        blocks = [
            x for x in self.blocks if not equations_only or (x.kind == "display" and not x.step)
        ]
        body = "\n".join(_latex(block, starred=fragment) for block in blocks).strip()
        if equations_only:
            body = _PUNCTUATION.sub("", body)
        stamp = "% Generated by hamiltonian-bridge from the model's symbolic derivation.\n"
        if fragment:
            body = body if equations_only else f"\\begingroup{_LOOSE}\n{body}\n\\par\\endgroup"
            return f"{stamp}% Needs \\usepackage{{amsmath,amssymb}}.\n{body}\n"
        preamble = _PREAMBLE.replace("WIDTH", f"{self.page:g}")
        numbers = f"\\renewcommand{{\\theequation}}{{{self.numbering}\\arabic{{equation}}}}\n"
        return (
            f"{stamp}{preamble}{numbers if self.numbering else ''}"
            f"\\title{{{self.title}}}\n\\author{{}}\n\\date{{}}\n"
            f"\\begin{{document}}\n\\maketitle\n\n{body}\n\n\\end{{document}}\n"
        )

    def markdown(self) -> str:
        """The same text for a notebook."""
        return "\n\n".join(map(_markdown, self.blocks))

    def _turned(self, row: list[str]) -> list[str]:
        """Write a long expression that vanishes as 0 = ..., so that it aligns with other rows."""
        zero, mark, note = row[-1].partition(r" \quad")
        if len(row) == 2 and zero == "0" and width(row[0]) > _WIDEST_VANISHING * self.line:
            return ["0", row[0] + mark + note]
        return row

    def _label(self, name: str) -> str:
        """A label that no other equation has, if labels are wanted."""
        if self.prefix is None:
            return ""
        name = re.sub(r"[^A-Za-z0-9:_-]", "", name) or "eq"
        self._labels[name] += 1
        number = f"-{self._labels[name]}" if self._labels[name] > 1 else ""
        return rf" \label{{{self.prefix}{name}{number}}}"


def _latex(block: _Block, starred: bool) -> str:
    if block.kind == "prose":
        return textwrap.fill(block.lines[0], 100, break_long_words=False, break_on_hyphens=False)
    if block.kind == "table":
        return _tabular(*block.lines)
    if block.kind != "display":
        kind = "subsection*" if starred and block.kind == "section" else block.kind
        return f"\n\\{kind}{{{block.lines[0]}}}"
    lines = [*block.lines[:-1], _ROW_END.sub("", block.lines[-1])]
    if len(lines) == 1:
        line = re.sub(r"(?<!\\)&", "", lines[0], count=1)
        return f"\\begin{{equation}}\n  {line}\n\\end{{equation}}"
    return "\\begin{align}\n  " + "\n  ".join(lines) + "\n\\end{align}"


def _tabular(columns: str, header: str, *rows: str) -> str:
    """Each row is a table of its own, so that a page may end after it."""

    def line(row: str) -> str:
        cells = " & ".join(rf"\raggedright {cell}" for cell in row.split(" & "))
        return rf"\noindent\begin{{tabular}}[t]{{@{{}}{columns}}}{cells}\end{{tabular}}\par"

    rule = r"\nobreak\smallskip\hrule\nobreak\smallskip"
    body = "\\smallskip\n".join(map(line, rows))
    return "\n".join(
        (r"\par\nobreak\bigskip\begingroup\small", line(header), rule, body, r"\endgroup")
    )


def _markdown(block: _Block) -> str:
    if block.kind == "table":
        header, *cells = (row.split(" & ") for row in block.lines[1:])
        return "\n".join(
            f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *cells)
        )
    if block.kind == "display":
        rows = [_ROW_END.sub("", line).removesuffix(r" \notag") for line in block.lines]
        return r"$$\begin{aligned} " + r" \\ ".join(rows) + r" \end{aligned}$$"
    return block.lines[0] if block.kind == "prose" else f"#### {block.lines[0]}"
