"""One look for all figures, which leaves a host program's Matplotlib settings as they are."""

import io
import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from bridge_theory.errors import InputError
from bridge_theory.files import atomic

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
BLUE, RED, GREEN, ORANGE, PURPLE, GREY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "0.4",
)
COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, "#56B4E9")
MARKERS: dict[str, Any] = {"ls": "none", "marker": "o", "ms": 3.6, "mfc": "white", "mew": 0.9}
PICTURES = (".png", ".pdf", ".svg")

PAGE_WIDTH = 7.2  # Inches: both columns of a journal's page, for which `PRINT` sets the type.
PRINT: dict[str, Any] = {
    "font.size": 7,
    "axes.titlesize": 7.5,
    "figure.titlesize": 8,
    "legend.fontsize": 6.5,
    "lines.linewidth": 1,
    "savefig.dpi": 250,
    "axes.formatter.limits": (-3, 4),
}

_POWERS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,
    "text.usetex": False,  # A host program's LaTeX would take users' names for commands.
    "savefig.dpi": 160,
    "axes.prop_cycle": cycler(color=COLOURS),
}


def check_format(path: str | PathLike[str], formats: Sequence[str] = PICTURES) -> None:
    """Refuse a name that does not say which kind of picture to write."""
    if Path(path).suffix.lower() not in formats:
        raise InputError(f"{path}: is not the name of a picture. End it in {', '.join(formats)}.")


class NotebookFigure(Figure):
    """A figure that shows itself in Jupyter, although pyplot does not manage it."""

    def __init__(self, *args: Any, settings: Any = None, **options: Any) -> None:
        super().__init__(*args, **options)
        self.settings = settings

    def savefig(self, *args: Any, **options: Any) -> None:
        """Save it with the fonts and the resolution for which it was drawn."""
        with mpl.rc_context(self.settings):
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=110)
        return picture.getvalue()


@contextmanager
def canvas(
    width: float, height: float, *paths: str | PathLike[str], settings: Any = None
) -> Iterator[Any]:
    """A figure of this size in inches, written atomically to each of `paths` once it is drawn."""
    settings = _SETTINGS | (settings or {})
    with mpl.rc_context(settings):
        figure = NotebookFigure(figsize=(width, height), layout="constrained", settings=settings)
        yield figure
        if paths:  # Lay it out once. Left to savefig, that would also draw everything twice.
            figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
            figure.set_layout_engine(None)
        for path in paths:
            undated = {"CreationDate": None} if Path(path).suffix.lower() == ".pdf" else None
            with atomic(path) as temporary:
                figure.savefig(temporary, metadata=undated)


def save_data(path: str | PathLike[str], data: Any) -> None:
    """Write what a figure shows as a NumPy archive. Nested names are joined by dots."""

    def entries(name: str, value: Any) -> Iterator[tuple[str, Any]]:
        value = value._asdict() if hasattr(value, "_asdict") else value
        if isinstance(value, Mapping):
            for key, part in value.items():
                yield from entries(f"{name}.{key}".lstrip("."), part)
        elif value is not None:
            yield name, value

    with atomic(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **dict(entries("", data)))


def shown(text: str) -> str:
    """A user's name or expression for a label, with spelled Greek letters drawn as such."""

    def letter(match: re.Match[str]) -> str:
        case = "CAPITAL" if match[0].istitle() else "SMALL"
        with suppress(KeyError):
            return unicodedata.lookup(
                f"GREEK {case} LETTER {match[0].upper().replace('MBD', 'MD')}"
            )
        return match[0]

    text = re.sub(r"(?<![^\W_])[A-Za-z][a-z]+(?![^\W_])", letter, text)
    text = re.sub(r"(?:\*\*|\^)(\d)(?![\w.^]|\*\*)", lambda match: _POWERS[int(match[1])], text)
    return re.sub(r"_(\d+)\b", lambda match: match[1].translate(_SUBSCRIPTS), text)


def time_labels(times: np.ndarray) -> list[str]:
    """Each time in full if it has six digits at most, or else to three, or enough to differ."""
    for digits in range(3, 18):
        texts = [f"{t:g}" if float(f"{t:g}") == t else f"{t:.{digits}g}" for t in times]
        if len(set(texts)) == len(set(times)):
            break
    return [f"$t$ = {text}" for text in texts]


def png_and_pdf(folder: Path, name: str) -> tuple[Path, Path]:
    """The two files of a figure."""
    return folder / f"{name}.png", folder / f"{name}.pdf"
