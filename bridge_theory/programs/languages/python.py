"""The syntax of Python with NumPy."""

import builtins
import keyword
import re
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import sympy as sp
from sympy.printing.numpy import NumPyPrinter

from bridge_theory.programs.languages.base import WIDTH, Language, Printing
from bridge_theory.programs.routines import Routine

_QUIET = '@np.errstate(divide="ignore", invalid="ignore")  # The pairs i = j are never summed.'


class _PythonPrinter(Printing, NumPyPrinter):
    def _module_format(self, name: str, register: bool = True) -> str:
        module, _, last = name.rpartition(".")
        return f"special.{last}" if last in ("erf", "erfc") else f"np.{last}" if module else name


class Python(Language):
    """NumPy. The fields come first in an array, and the variables of a body last."""

    COMMENT, TEMPLATE, GAP, PRINTER = "#", "python.in", "\n\n\n", _PythonPrinter
    WHERE, STEP, UNEQUAL = "np.where", "np.heaviside", "!="
    EXTREMA = ("np.minimum", "np.maximum")
    IMPORTS: ClassVar[dict[str, str]] = {
        "math.": "import math",
        "sys.": "import sys",
        "partial(": "from functools import partial",
        "Path(": "from pathlib import Path",
        "SimpleNamespace(": "from types import SimpleNamespace",
        "": "",
        "np.": "import numpy as np",
        "pde.": "import pde",
        "sparse.": "from scipy import sparse",
        "special.": "from scipy import special",
        "make_interp_spline(": "from scipy.interpolate import make_interp_spline",
        "LinearOperator(": "from scipy.sparse.linalg import LinearOperator",
        "gmres(": "from scipy.sparse.linalg import gmres",
        "splu(": "from scipy.sparse.linalg import splu",
    }

    @property
    def reserved(self) -> set[str]:
        """The keywords, and what the template defines, imports or takes from the built-ins."""
        template = "\n".join(self.sections.values())
        defined = re.findall(r"^(?:def |class )?(\w+)(?:\(| =)", template, re.MULTILINE)
        imported = re.findall(r"\w+", " ".join(self.IMPORTS.values()))
        used = set(dir(builtins)) & set(re.findall(r"\w+", template)) | {"abs"}
        return {*keyword.kwlist, *defined, *imported, *used, "NotImplementedError", "file"}

    def hides(self, name: str) -> bool:
        """A script's folder comes first when a module is imported."""
        return name in ("numpy", "scipy")

    def number(self, value: float) -> str:
        """Infinity and NaN are NumPy's."""
        return re.sub("inf|nan", r"np.\g<0>", repr(float(value)))

    def literal(self, value: Any) -> str:
        """An array is listed flat, and then reshaped."""
        if isinstance(value, np.ndarray):
            entries = ", ".join(map(self.number, value.ravel()))
            return f"np.array([{entries}])" + (f".reshape{value.shape}" if value.ndim > 1 else "")
        if isinstance(value, list | tuple):
            entries = ", ".join(map(self.literal, value))
            if isinstance(value, list):
                return f"[{entries}]"
            return f"({entries},)" if len(value) == 1 else f"({entries})"
        if isinstance(value, sp.Basic):
            return self.text(value)
        if isinstance(value, str):
            return f'"{value}"'
        return self.number(value) if isinstance(value, float) else repr(value)

    def state(self, values: np.ndarray) -> np.ndarray:
        """As a run holds them."""
        return values

    def assign(self, name: Any, text: str, indent: str = "") -> str:
        """A long right side stands in parentheses."""
        line = f"{indent}{name} = {text}"
        if len(line) <= WIDTH:
            return line
        inner = indent + "    "
        return f"{indent}{name} = (\n{self._filled(text, inner, inner)}\n{indent})"

    def routine(self, routine: Routine) -> str:
        """A function of the module, with its summary as its docstring."""
        lines = [f"def {routine.name}({self._joined(routine.arguments)}):"]
        if any(value.has(sp.Function("sum_others", real=True)) for _, value in routine.lines):
            lines.insert(0, _QUIET)
        lines += [self._filled(f'"""{routine.summary}"""', "    ", "    ")]
        lines += [self.assign(name, self.text(value), "    ") for name, value in routine.lines]
        results = self._joined(list(routine.results.values()))
        return "\n".join([*lines, self._filled(f"return {results}", "    ", "        ")])

    def stub(self, name: str, arguments: Sequence[str], summary: str) -> str:
        """It raises `NotImplementedError`."""
        body = f'    raise NotImplementedError("write the function {name}")'
        return f"def {name}({', '.join(arguments)}):\n{self.comment(summary, '    ')}\n{body}"

    def syntax_entry(self, array: sp.Basic, index: sp.Basic) -> str:
        """One variable of an array."""
        return f"{array}[:, [{index}]]" if self.kind == "bodies" else f"{array}[{index}]"

    def syntax_first(self, array: sp.Basic, index: sp.Basic) -> str:
        """A uniform control, which is repeated over the cells or the bodies."""
        return f"{array}[0, {index}]" if self.kind == "bodies" else f"{array}[{index}].flat[0]"

    def syntax_item(self, vector: sp.Basic, index: sp.Basic) -> str:
        """One entry of a vector."""
        return f"{vector}[{index}]"

    def syntax_pack(self, entries: sp.Basic, like: sp.Basic) -> str:
        """An array with one variable for each entry."""
        if self.kind == "bodies":
            return f"columns([{self._joined(entries.args)}], {like})"
        template = "np.zeros(GRID.shape)" if self.kind == "field" else f"{like}[0]"
        return f"vector([{self._joined(entries.args)}], {template})"

    def syntax_vector(self, entries: sp.Basic) -> str:
        """A vector of numbers."""
        return f"vector([{self._joined(entries.args)}])"

    def syntax_count(self, array: sp.Basic) -> str:
        """The number of bodies."""
        return f"len({array})"

    def syntax_transpose(self, column: sp.Basic) -> str:
        """A column as a row."""
        return f"{self.text(column)}.T"

    def syntax_closure(self, argument: sp.Basic, body: sp.Basic) -> str:
        """A function of one argument."""
        return f"lambda {argument}: {self.text(body)}"

    def syntax_axis(self, axis: sp.Basic) -> str:
        """The number of an axis."""
        return str(axis)

    def syntax_walls(self, *conditions: sp.Basic) -> str:
        """The kind and the value for each wall, as py-pde writes them."""
        pairs, entries = iter(zip(conditions[::2], conditions[1::2], strict=True)), []
        for name, periodic in zip(self.axes, self.periodic, strict=False):
            if periodic:
                entries.append(f'"{name}": "periodic"')
                continue
            for side in "-+":
                kind, value = next(pairs)
                entries.append(f'"{name}{side}":\0{{"{str(kind)[1:]}":\0{self.text(value)}}}')
        return f"{{{', '.join(entries)}}}"
