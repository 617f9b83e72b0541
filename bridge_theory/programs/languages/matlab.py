"""The syntax that MATLAB and Octave share."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import sympy as sp
from sympy.printing.octave import OctaveCodePrinter

from bridge_theory.programs.languages.base import Language, Printing
from bridge_theory.programs.routines import Routine


class _MatlabPrinter(Printing, OctaveCodePrinter):
    pass


class Matlab(Language):
    """The variables come last in an array."""

    COMMENT, TEMPLATE, GAP, PRINTER = "%", "matlab.in", "\n\n", _MatlabPrinter
    WHERE, STEP, UNEQUAL = "where", "unit_step", "~="
    EXTREMA = ("min", "max")
    KEYWORDS = (
        "break case catch classdef continue do else elseif end end_try_catch end_unwind_protect "
        "endarguments endclassdef endenumeration endevents endfor endfunction endif endmethods "
        "endparfor endproperties endspmd endswitch endwhile for function global if otherwise "
        "parfor persistent return spmd switch try until unwind_protect unwind_protect_cleanup "
        "while arguments ans varargin varargout"
    )
    CALLED = (
        "abs acos acosh asin asinh atan atan2 atanh cos cosh erf erfc exp log sign sin sinh sqrt "
        "tan tanh min max pi Inf inf NaN true false size reshape cat struct error nargin nargout "
        "mfilename clear model file"
    )

    @property
    def reserved(self) -> set[str]:
        """The keywords, the functions that the equations call, and those of the template."""
        template = "\n".join(self.sections.values())
        defined = re.findall(r"^function (?:.*= )?(\w+)", template, re.MULTILINE)
        return {*self.KEYWORDS.split(), *self.CALLED.split(), *defined}

    def hides(self, name: str) -> bool:
        """A file's function comes before a built-in one."""
        template = "\n".join(self.sections.values())
        declarations = re.findall(r"^function .*|^[^=%\n]*(?= = )", template, re.MULTILINE)
        variables = re.findall(r"\b\w+\b(?!\()", " ".join(declarations))
        return name in re.findall(r"(\w+)\(", template) and name not in variables

    def number(self, value: float) -> str:
        """MATLAB writes Inf and NaN."""
        return repr(float(value)).replace("inf", "Inf").replace("nan", "NaN")

    def literal(self, value: Any) -> str:
        """A list of names is a cell array, and a list of lists a matrix."""
        if isinstance(value, np.ndarray):
            entries = "; ".join(map(self.number, value.ravel("F")))
            return (
                f"reshape([{entries}], {list(value.shape)})" if value.ndim > 1 else f"[{entries}]"
            )
        if isinstance(value, list | tuple):
            if any(isinstance(entry, str) for entry in value):
                return f"{{{', '.join(map(self.literal, value))}}}"
            separator = "; " if any(isinstance(entry, list) for entry in value) else ", "
            return f"[{separator.join(map(self.literal, value))}]"
        if isinstance(value, sp.Basic):
            return self.text(value)
        if isinstance(value, str):
            return f"'{value}'"
        return self.number(value) if isinstance(value, float) else repr(value).lower()

    def state(self, values: np.ndarray) -> np.ndarray:
        """With the fields last."""
        if self.kind == "field":
            return np.moveaxis(values, -1 - self.places, -1)
        return values

    def assign(self, name: Any, text: str, indent: str = "") -> str:
        """Long lines continue after three dots."""
        return self._filled(f"{name} = {text};", indent, indent + "    ", " ...")

    def routine(self, routine: Routine) -> str:
        """A function that is nested in the program's, and so sees its constants."""
        outputs = ", ".join(routine.results)
        outputs = f"[{outputs}]" if len(routine.results) > 1 else outputs
        lines = [f"function {outputs} = {routine.name}({self._joined(routine.arguments)})"]
        lines += [self.comment(routine.summary, "    ")]
        for name, value in [*routine.lines, *routine.results.items()]:
            lines.append(self.assign(name, self.text(value), "    "))
        return "\n".join([*lines, "end"])

    def stub(self, name: str, arguments: Sequence[str], summary: str) -> str:
        """It is nested too."""
        head = f"function result = {name}({', '.join(arguments)})"
        body = f"    error('write the function {name}');"
        return f"{head}\n{self.comment(summary, '    ')}\n{body}\nend"

    def syntax_entry(self, array: sp.Basic, index: sp.Basic) -> str:
        """One variable of an array."""
        return f"{array}({':, ' * self.places}{index + 1})"

    def syntax_first(self, array: sp.Basic, index: sp.Basic) -> str:
        """A uniform control, which is repeated over the cells or the bodies."""
        return f"{array}({'1, ' * self.places}{index + 1})"

    def syntax_item(self, vector: sp.Basic, index: sp.Basic) -> str:
        """One entry of a vector."""
        return f"{vector}({index + 1})"

    def syntax_pack(self, entries: sp.Basic, like: sp.Basic) -> str:
        """An array with one variable for each entry."""
        if self.kind == "landscape":
            return self.syntax_vector(entries)
        shape = "GRID.shape" if self.kind == "field" else self.syntax_count(like)
        return f"stack({shape}, {self._joined(entries.args)})"

    def syntax_vector(self, entries: sp.Basic) -> str:
        """A vector of numbers."""
        return f"[{self._joined(entries.args, '; ')}]"

    def syntax_count(self, array: sp.Basic) -> str:
        """The number of bodies."""
        return f"size({array}, 1)"

    def syntax_transpose(self, column: sp.Basic) -> str:
        """A column as a row."""
        return f"{self.text(column)}.'"

    def syntax_closure(self, argument: sp.Basic, body: sp.Basic) -> str:
        """A function of one argument."""
        return f"@({argument}) {self.text(body)}"

    def syntax_axis(self, axis: sp.Basic) -> str:
        """The number of an axis."""
        return str(axis + 1)

    def syntax_walls(self, *conditions: sp.Basic) -> str:
        """A row for each axis, with the kind and the value of its low and of its high wall."""
        pairs, rows = iter(zip(conditions[::2], conditions[1::2], strict=True)), []
        for periodic in self.periodic:
            sides = [("_periodic", sp.S.Zero)] * 2 if periodic else [next(pairs), next(pairs)]
            rows.append(", ".join(f"'{str(kind)[1:]}',\0{self.text(x)}" for kind, x in sides))
        return f"{{{'; '.join(rows)}}}"
