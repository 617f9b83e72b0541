"""Compile LaTeX with the user's own TeX installation."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from bridge_theory.errors import InputError

_INSTALL = (
    "On Debian or Ubuntu: apt install texlive-latex-base texlive-latex-recommended "
    "texlive-fonts-recommended lmodern. On macOS install MacTeX, and on Windows MiKTeX."
)
_SECONDS = 120


class Compiled(NamedTuple):
    """A PDF, and what TeX said while making it."""

    pdf: bytes
    log: str


def find_tex() -> str:
    """The path of pdflatex."""
    program = shutil.which("pdflatex")
    if program is None:
        raise InputError(f"a PDF needs pdflatex, which was not found. {_INSTALL}")
    return program


def compile_latex(source: str) -> Compiled:
    """Run pdflatex on a whole document, in a folder of its own and with no shell access."""
    command = [find_tex(), "-interaction=nonstopmode", "-halt-on-error", "-no-shell-escape"]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "derivation.tex")
        path.write_text(source, encoding="utf-8")
        try:
            result = subprocess.run(
                [*command, path.name],
                cwd=folder,
                stdin=subprocess.DEVNULL,
                capture_output=True,
                timeout=_SECONDS,
            )
        except subprocess.TimeoutExpired:
            raise InputError(f"pdflatex took over {_SECONDS} s. Run it yourself.") from None
        log = result.stdout.decode(errors="replace")
        if result.returncode or not path.with_suffix(".pdf").exists():
            cause = next((line for line in log.splitlines() if line.startswith("!")), "no output")
            raise InputError(f"pdflatex failed: {cause} If a package is missing: {_INSTALL}")
        return Compiled(path.with_suffix(".pdf").read_bytes(), log)
