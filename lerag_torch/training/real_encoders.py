"""The encoders that web services use. Each rounds otherwise than libjpeg, under tables of its own.

jpegli and ffmpeg need the extra `train`.
"""

import tempfile
from collections.abc import Callable
from fractions import Fraction
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import jpeglib
import numpy as np
from PIL import Image


def mozjpeg(image: Image.Image, quality: int) -> bytes:
    """With its trellis."""
    with jpeglib.version("mozjpeg403"), tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "image.jpg")
        jpeglib.from_spatial(np.atleast_3d(np.array(image))).write_spatial(str(path), qt=quality)
        return path.read_bytes()


def jpegli(image: Image.Image, quality: int) -> bytes:
    """With its adaptive dead zone. The file is in colour, even for a gray image."""
    pixels = image.convert("RGB").tobytes()
    return _optional("pyjpegli").encode(pixels, image.width, image.height, quality)


def ffmpeg(image: Image.Image, scale: int) -> bytes:
    """As `ffmpeg -q:v SCALE -pix_fmt yuvj420p`. The file is in colour, even for a gray image."""
    av = _optional("av")
    codec = av.CodecContext.create("mjpeg", "w")
    codec.width, codec.height, codec.pix_fmt = image.width, image.height, "yuvj420p"
    codec.time_base, codec.thread_count = Fraction(1), 1
    codec.qmin = codec.qmax = scale
    frame = av.VideoFrame.from_image(image).reformat(format="yuvj420p", interpolation="BICUBIC")
    return b"".join(map(bytes, codec.encode(frame) + codec.encode()))


def check_installed() -> None:
    """Fail now, and not at the first crop that needs one."""
    for name in ("pyjpegli", "av"):
        _optional(name)


def _optional(name: str) -> ModuleType:
    try:
        return import_module(name)
    except ImportError:
        raise ValueError(f"this encoder needs {name}: install the extra `train`") from None


class RealEncoder(NamedTuple):
    """An encoder, and the range of settings that people give it."""

    encode: Callable[[Image.Image, int], bytes]
    settings: tuple[int, int]


REAL_ENCODERS = {
    "mozjpeg": RealEncoder(mozjpeg, (25, 92)),
    "jpegli": RealEncoder(jpegli, (25, 92)),
    "ffmpeg": RealEncoder(ffmpeg, (2, 24)),
}
