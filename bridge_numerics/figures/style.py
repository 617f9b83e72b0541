"""One look for all figures, which leaves a host program's Matplotlib settings as they are."""

import io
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


class NotebookFigure(Figure):
    """A figure that shows itself in Jupyter, although pyplot does not manage it."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png", dpi=110)
        return picture.getvalue()


@contextmanager
def canvas(
    width: float, height: float, *paths: str | PathLike[str], settings: Any = None
) -> Iterator[Any]:
    """A figure of this size in inches, written atomically to each of `paths` once it is drawn."""
    with mpl.rc_context(_SETTINGS | (settings or {})):
        figure = NotebookFigure(figsize=(width, height), layout="constrained")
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


def nearest_nodes(t: np.ndarray, count: int) -> np.ndarray:
    """The node nearest to each of `count` even times. The nodes themselves may be uneven."""
    return np.abs(np.linspace(t[0], t[-1], count)[:, None] - t).argmin(axis=1)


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
