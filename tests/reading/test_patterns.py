"""Patterns from images, arrays and text."""

import numpy as np
import pytest
from PIL import Image

import bridge_numerics as bn
from bridge_numerics.problem.rasters import read_image
from tests.support import CASES

# As seen: black along the top, with a grey patch at the lower left.
SEEN = np.full((8, 12), 255, np.uint8)
SEEN[:2], SEEN[5:, :3] = 0, 102


def target(pattern):
    overrides = {"domain.shape": [12, 8], "states.target": pattern}
    return bn.load_problem(CASES / "allen-cahn-grid.toml", overrides=overrides).target


def _turned(path):
    exif = Image.Exif()
    exif[0x0112] = 6  # A viewer turns it a quarter clockwise.
    Image.fromarray(np.rot90(SEEN)).save(path, exif=exif)


WRITERS = {
    "grey": lambda path: Image.fromarray(SEEN).save(path),
    "RGB": lambda path: Image.fromarray(SEEN).convert("RGB").save(path),
    "palette": lambda path: Image.fromarray(SEEN).convert("RGB").quantize(4).save(path),
    "16-bit": lambda path: Image.fromarray(SEEN.astype(np.uint16) * 257).save(path),
    "alpha": lambda path: Image.fromarray(np.dstack([0 * SEEN] * 3 + [255 - SEEN])).save(path),
    "EXIF": _turned,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_images_come_out_upright_and_alike(tmp_path, kind):
    WRITERS[kind](tmp_path / "seen.png")
    expected = np.ones((12, 8))
    expected[:, 6:], expected[:3, :3] = 0, 0.4
    assert target({"file": str(tmp_path / "seen.png")}) == pytest.approx(expected, abs=1 / 255)


def test_arrays_follow_the_coordinates(tmp_path):
    values = np.arange(96.0).reshape(12, 8)
    np.save(tmp_path / "a.npy", values)
    np.savetxt(tmp_path / "a.csv", values, delimiter=";")
    for name in ("a.npy", "a.csv"):
        assert np.array_equal(target({"file": str(tmp_path / name)}), values)


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (np.where(np.arange(96).reshape(12, 8) == 29, np.nan, 0), r"nan at index \[3, 5\]"),
        (np.zeros((8, 12)), "Transpose"),
        (np.array([{}], dtype=object), "pickled"),
    ],
)
def test_bad_arrays_are_refused(tmp_path, values, cause):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(bn.InputError, match=cause):
        target({"file": str(tmp_path / "a.npy")})


def test_lettering_is_upright():
    ink = target({"text": "L", "fill": [1, 1]})
    assert ink[0].min() > 0.9 and ink[:, 0].min() > 0.5 and ink[-1, -1] == 0


def test_tiffs_are_upright_or_refused(tmp_path):
    pixels, turned = np.arange(24, dtype=np.uint8).reshape(4, 6) * 10, Image.Exif()
    turned[0x0112] = 6
    Image.fromarray(np.rot90(pixels).copy()).save(tmp_path / "turned.tif", exif=turned)
    assert read_image(tmp_path / "turned.tif") == pytest.approx(pixels[::-1].T / 255)
    Image.fromarray(pixels.astype(np.int32)).save(tmp_path / "deep.tif")
    with pytest.raises(bn.InputError, match="white is not defined"):
        read_image(tmp_path / "deep.tif")
