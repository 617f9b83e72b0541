"""One look for all figures, which leaves a host program's Matplotlib settings as they are."""

import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

import matplotlib as mpl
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

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SETTINGS: Any = {
    "font.size": 9,
    "axes.titlesize": 9.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "pdf.fonttype": 42,
    "savefig.dpi": 160,
    "axes.prop_cycle": cycler(color=COLOURS),
}


def check_format(path: str | PathLike[str], formats: Sequence[str] = PICTURES) -> None:
    """Refuse a name that does not say which kind of picture to write."""
    if Path(path).suffix.lower() not in formats:
        raise InputError(f"{path}: is not the name of a picture. End it in {', '.join(formats)}.")


@contextmanager
def canvas(width: float, height: float, *paths: str | PathLike[str]) -> Iterator[Figure]:
    """A figure of this size in inches, written atomically to each of `paths` once it is drawn."""
    with mpl.rc_context(_SETTINGS):
        figure = Figure(figsize=(width, height), layout="constrained")
        yield figure
        for path in paths:
            undated = {"CreationDate": None} if Path(path).suffix.lower() == ".pdf" else None
            with atomic(path) as temporary:
                figure.savefig(temporary, metadata=undated)
            figure.set_layout_engine("none")


def shown(name: str) -> str:
    """A user's name for a label, with a spelled Greek letter drawn as one."""
    word, mark, rest = name.partition("_")
    case = "CAPITAL" if word.istitle() else "SMALL"
    with suppress(KeyError):
        word = unicodedata.lookup(f"GREEK {case} LETTER {word.upper().replace('MBD', 'MD')}")
    return word + (rest.translate(_SUBSCRIPTS) if rest.isdecimal() else mark + rest)


def png_and_pdf(folder: Path, name: str) -> tuple[Path, Path]:
    """The two files of a figure."""
    return folder / f"{name}.png", folder / f"{name}.pdf"
