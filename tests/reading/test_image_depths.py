"""The same four greys in each way that a file can store them. The files are built by hand."""

import struct
import zlib

import numpy as np
import pytest

import bridge_numerics as bn
from bridge_numerics.problem.rasters import read_image

GREYS = np.array([0, 1, 2, 3]) / 3


def packed(samples, bits):
    text = "".join(f"{int(x):0{bits}b}" for x in samples)
    return int(text, 2).to_bytes(len(text) // 8, "big")


def tiff(data, bits, photometric=1, kind=1, order="<", deflate=False, more=None):
    data = zlib.compress(data) if deflate else data
    tags = {256: [4], 257: [1], 258: [bits], 259: [8 if deflate else 1], 262: [photometric]}
    tags |= {273: [8], 277: [1], 278: [1], 279: [len(data)], 339: [kind], **(more or {})}
    entries, data = b"", data + b"\0" * (len(data) % 2)
    for tag, values in sorted(tags.items()):
        shorts = struct.pack(f"{order}{len(values)}H", *values)
        if len(shorts) > 4:
            shorts, data = struct.pack(f"{order}I", 8 + len(data)), data + shorts
        entries += struct.pack(f"{order}HHI4s", tag, 3, len(values), shorts)
    head = struct.pack(f"{order}2sHI", b"II" if order == "<" else b"MM", 42, 8 + len(data))
    return head + data + struct.pack(f"{order}H", len(tags)) + entries + b"\0" * 4


def png(samples, bits, colour=0, transparent=None):
    chunks = {b"IHDR": struct.pack(">IIBBBBB", 4, 1, bits, colour, 0, 0, 0)}
    if transparent is not None:
        chunks[b"tRNS"] = struct.pack(">H", transparent)
    chunks |= {b"IDAT": zlib.compress(b"\0" + packed(samples, bits)), b"IEND": b""}
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(x)) + name + x + struct.pack(">I", zlib.crc32(name + x))
        for name, x in chunks.items()
    )


def levels(white, kind=int):
    return np.rint(GREYS * white).astype(kind)


FILES = {
    **{f"{n} bits": tiff(packed(levels(2**n - 1), n), n) for n in (2, 4, 8, 12)},
    **{f"{n} bits, white 0": tiff(packed(levels(2**n - 1)[::-1], n), n, 0) for n in (2, 4, 8)},
    "12 bits, deflated": tiff(packed(levels(4095), 12), 12, deflate=True),
    "16 bits, big-endian": tiff(levels(65535, ">u2").tobytes(), 16, order=">"),
    "16 bits, big-endian, deflated": tiff(levels(65535, ">u2").tobytes(), 16, 1, 1, ">", True),
    "16 bits, white 0": tiff(levels(65535, "<u2")[::-1].tobytes(), 16, 0),
    "16 bits, white 0, deflated": tiff(levels(65535, "<u2")[::-1].tobytes(), 16, 0, deflate=True),
    **{
        f"{n} bits, big-endian, white 0, deflated: {deflate}": tiff(
            packed(levels(2**n - 1)[::-1], n), n, 0, 1, ">", deflate
        )
        for n in (12, 16)
        for deflate in (False, True)
    },
    "12 bits, big-endian": tiff(packed(levels(4095), 12), 12, order=">"),
    "12 bits, white 0": tiff(packed(levels(4095)[::-1], 12), 12, 0),
    "float": tiff(GREYS.astype("<f4").tobytes(), 32, 1, 3),
    "float, white 0": tiff((1 - GREYS).astype("<f4").tobytes(), 32, 0, 3),
    "float, big-endian": tiff(GREYS.astype(">f4").tobytes(), 32, 1, 3, ">"),
    "palette": tiff(packed([3, 2, 1, 0], 2), 2, 3, more={320: [*levels(65535)[::-1]] * 3}),
    "alpha": tiff(bytes([0, 255, 0, 170, 0, 85, 0, 0]), 8, more={277: [2], 338: [2]}),
    "PNG, 16 bits": png(levels(65535), 16),
    "PNG, 16 bits, colour": png(np.repeat(levels(65535), 3), 16, 2),
    "PNG, 16 bits, alpha": png(np.c_[[0] * 4, levels(65535)[::-1]].ravel(), 16, 4),
    "PNG, 16 bits, transparent": png([*levels(65535)[:3], 7], 16, transparent=7),
    "PNG, 4 bits, transparent": png([0, 5, 10, 7], 4, transparent=7),
    "PGM to 6": b"P5 4 1 6 " + levels(6, "u1").tobytes(),
    "PGM to 255": b"P5 4 1 255 " + levels(255, "u1").tobytes(),
    "PGM to 4095": b"P5 4 1 4095 " + levels(4095, ">u2").tobytes(),
    "PGM to 65535": b"P5 4 1 65535 " + levels(65535, ">u2").tobytes(),
    "PGM as text": b"P2 4 1 300 0 100 200 300 ",
}


def read(folder, data):
    (folder / "image").write_bytes(data)
    return read_image(folder / "image").ravel()


@pytest.mark.parametrize("kind", FILES)
def test_black_is_0_and_white_is_1(tmp_path, kind):
    assert read(tmp_path, FILES[kind]) == pytest.approx(GREYS, abs=1e-7)  # Single precision.


def test_a_pgm_file_keeps_its_own_levels(tmp_path):
    assert read(tmp_path, b"P2 4 1 100 0 1 50 100 ").tolist() == [0, 0.01, 0.5, 1]


def test_floats_that_pillow_would_scramble_are_refused(tmp_path):
    mask = np.array([0, 1, 1, 0], ">f4").tobytes()
    with pytest.raises(bn.InputError, match="Save it again"):
        read(tmp_path, tiff(mask, 32, kind=3, order=">", deflate=True))


@pytest.mark.parametrize("bits", [8, 16, 32])
def test_signed_samples_have_no_white(tmp_path, bits):
    data = np.array([-100, -1, 0, 100], f"<i{bits // 8}").tobytes()
    with pytest.raises(bn.InputError, match="white is not defined"):
        read(tmp_path, tiff(data, bits, kind=2))
