"""Arrays, images and lettering as values on a box, with axes in the order of the coordinates."""

import importlib.util
import zipfile
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from bridge_theory.errors import InputError

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".bmp", ".gif", ".webp", ".pgm")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
MAX_PIXELS = 2**26
_LETTERING_PIXELS = 512
_UNREADABLE = "is not a readable image. Save it again as PNG, or as a .npy array."


def read_array(path: Path, name: str | None) -> np.ndarray:
    """The array in a .npy file, or the one called `name` in a .npz archive."""
    try:
        return _numpy_file(path, name)
    except InputError:
        raise
    except (ValueError, EOFError, MemoryError, zipfile.BadZipFile) as error:
        cause = "pickled objects are never loaded" if "pickle" in str(error) else str(error)
        raise InputError(
            f"is not an array of numbers ({cause}). Save it with numpy.save, as CSV or as an image."
        ) from None


def real_values(values: np.ndarray, or_complex: bool = False) -> np.ndarray:
    """`values` as floats, unless they are not real and finite. Complex ones pass on request."""
    if or_complex and values.dtype.kind == "c":
        return require_finite(values.astype(complex))
    if values.dtype.kind not in "biuf" or not values.size:
        raise InputError(f"holds {values.size} values of type {values.dtype}. Save real numbers.")
    return require_finite(values.astype(float))


def require_finite(values: np.ndarray) -> np.ndarray:
    """`values`, unless one is NaN or infinite."""
    if not np.isfinite(values).all():
        index = tuple(np.argwhere(~np.isfinite(values))[0].tolist())
        raise InputError(f"holds {values[index]} at index {list(index)}. Make every value finite.")
    return values


def _numpy_file(path: Path, name: str | None) -> np.ndarray:
    loaded = np.load(path, allow_pickle=False)
    if isinstance(loaded, np.ndarray):
        return loaded
    with loaded:
        if name is None and len(loaded.files) == 1:
            return loaded[loaded.files[0]]
        if name not in loaded.files:
            raise InputError(f'holds the arrays {loaded.files}. Pick one with array = "name".')
        return loaded[name]


def arrays_in(path: Path) -> list[str]:
    """The names of the arrays in `path`, if it is a .npz archive."""
    try:
        with zipfile.ZipFile(path) as archive:
            return [name.removesuffix(".npy") for name in archive.namelist()]
    except (OSError, ValueError, zipfile.BadZipFile):
        return []


def read_image(path: Path, page: int | None = None) -> np.ndarray:
    """Brightness from 0 (black) to 1 (white), upright, as seen on white paper, indexed [x, y].

    A file with several pages or frames needs a `page`, which counts from 1.
    """
    from PIL import Image, TiffImagePlugin

    for order, white, bits in product((b"II", b"MM"), (0, 1), (12, 16)):
        # Pillow decodes these samples, but lists only some byte orders and senses of white.
        mode = "I;16B" if (order, bits) == (b"MM", 16) else "I;16"
        layout = (order, white, (1,), 1, (bits,), ())
        TiffImagePlugin.OPEN_INFO.setdefault(layout, (mode, "I;12" if bits == 12 else mode))
    try:
        # Given a path, Pillow maps an uncompressed TIFF into memory, and scrambles a rotated one.
        with path.open("rb") as file, Image.open(file) as stored:
            # The further frames of a camera's JPEG (MPO) are previews of the first.
            pages = 1 if stored.format == "MPO" else getattr(stored, "n_frames", 1)
            if (page or pages) > (pages if page else 1):
                raise InputError(f"has {pages} page(s). Choose one with page = 1 to {pages}.")
            stored.seek((page or 1) - 1)
            if stored.width * stored.height > MAX_PIXELS:
                raise InputError(f"has over {MAX_PIXELS:,} pixels. Scale it down.")
            rows = _brightness(stored)
    except InputError:
        raise
    except (Image.UnidentifiedImageError, Image.DecompressionBombError, ValueError, SyntaxError):
        raise InputError(_UNREADABLE) from None
    except OSError as error:
        if error.errno is None:  # Pillow's own, for a file that is cut short.
            raise InputError(_UNREADABLE) from None
        raise
    return rows[::-1].T


def _brightness(stored: Any) -> np.ndarray:
    """Pillow scales samples of up to 8 bits, and leaves the meaning of deeper ones to us."""
    from PIL import Image, ImageOps
    from PIL.TiffImagePlugin import BITSPERSAMPLE, PHOTOMETRIC_INTERPRETATION, SAMPLEFORMAT

    tags = dict(stored.tag_v2) if stored.format == "TIFF" else {}
    signed = tags.get(SAMPLEFORMAT, (1,))[0] == 2
    decoding = stored.tile[0].args if stored.format in ("PPM", "PNG") else None
    if decoding in ("L;2", "L;4") and stored.info.get("transparency", 255) < 16:
        stored.info["transparency"] *= 85 if decoding == "L;2" else 17  # As the samples will be.
    big_endian = tags and stored.tag_v2.prefix == b"MM"
    if big_endian and stored.mode in ("I", "F") and stored.info["compression"] != "raw":
        raise InputError(_UNREADABLE)  # Pillow swaps the bytes of these twice.
    image = ImageOps.exif_transpose(stored)
    if image.mode.startswith("I;") or (image.mode == "I" and not tags):
        samples, white = np.asarray(image), 2 ** tags.get(BITSPERSAMPLE, (16,))[0] - 1
        rows = np.where(samples == image.info.get("transparency"), 1, samples / white)
    elif signed or image.mode in ("I", "F"):
        rows = require_finite(np.asarray(image, dtype=float))
        if rows.min() < 0 or rows.max() > 1:
            raise InputError(
                "has signed or 32-bit values outside 0 to 1, so white is not defined. "
                "Save it with 8 or 16 unsigned bits, or as a .npy array."
            )
    else:
        flat = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        rows = np.asarray(flat.convert("L"), dtype=float) / 255
    if isinstance(decoding, tuple) and image.mode != "F":  # A PGM file's levels were rounded.
        return np.rint(rows * decoding[-1]) / decoding[-1]
    white_is_zero = tags.get(PHOTOMETRIC_INTERPRETATION) == 0
    return 1 - rows if white_is_zero and image.mode[0] in "IF" else rows


def render_text(text: str, fill: tuple[float, ...], aspect: float) -> np.ndarray:
    """Centred lettering, 1 on ink and 0 off it, on a box whose width over height is `aspect`.

    One `fill` is the largest share of a side that the undistorted letters take. Two stretch them.
    """
    from PIL import Image, ImageDraw, ImageFont

    # Matplotlib ships this font, so lettering is the same on every machine.
    spec = importlib.util.find_spec("matplotlib")
    assert spec is not None and spec.origin is not None
    font = ImageFont.truetype(Path(spec.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf", 256)
    left, top, right, bottom = ImageDraw.Draw(Image.new("L", (1, 1))).textbbox((0, 0), text, font)
    sheet = Image.new("L", (int(right - left) + 64, int(bottom - top) + 64))
    ImageDraw.Draw(sheet).text((32 - left, 32 - top), text, 255, font, align="center")
    if sheet.getbbox() is None:
        raise InputError("has no visible letters. Write some.")
    ink = sheet.crop(sheet.getbbox())
    if len(fill) == 1:
        ratio = ink.width / ink.height / aspect
        fill = (fill[0] * min(ratio, 1), fill[0] * min(1 / ratio, 1))
    width, height = (2 * max(1, round(share * _LETTERING_PIXELS / 2)) for share in fill)
    page = Image.new("L", (_LETTERING_PIXELS, _LETTERING_PIXELS))
    corner = ((_LETTERING_PIXELS - width) // 2, (_LETTERING_PIXELS - height) // 2)
    page.paste(ink.resize((width, height), Image.Resampling.BILINEAR), corner)
    return np.asarray(page, dtype=float)[::-1].T / 255


def resample(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Cell averages on another grid of the same box. The mean is kept exactly."""
    from scipy.interpolate import make_interp_spline

    for axis, count in enumerate(shape):
        if values.shape[axis] != count:
            total = np.insert(np.cumsum(values, axis), 0, 0.0, axis) / values.shape[axis]
            integral = make_interp_spline(np.linspace(0, 1, total.shape[axis]), total, 1, axis=axis)
            resampled = np.diff(integral(np.linspace(0, 1, count + 1)), axis=axis) * count
            values = np.clip(resampled, values.min(), values.max())
    return values


def regridded(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """`values` with its last axes on another grid of the same box: averaged, or interpolated."""
    from scipy.ndimage import zoom

    whole = (*values.shape[: values.ndim - len(shape)], *shape)
    coarse = resample(values, tuple(np.minimum(values.shape, whole)))
    if coarse.shape == whole:
        return coarse
    return zoom(coarse, np.divide(whole, coarse.shape), order=1, mode="nearest", grid_mode=True)
