"""Pictures that are already pixels: tensors, arrays and Pillow images."""

import contextlib
import io
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, JpegImagePlugin
from torch import Tensor

from ..errors import JpegError
from ..jpeg.hard_decoder import hard_decode
from ..jpeg.recovery import from_pixels
from ..metadata.exif import ORIENTATION
from ..metadata.record import Metadata
from ..picture import Picture, check_layout, check_range
from .jpeg.reader import jpeg_picture
from .raster import check_still, of_image
from .source import Limits

_SUBSAMPLINGS = ("4:4:4", "4:2:2", "4:2:0")
# In gray levels. An edit misses the file's tables by more than the search for its indices does.
_LARGEST_MISS = 8


def from_tensor(image: Tensor, limits: Limits) -> Picture:
    """From (C, H, W)."""
    if image.ndim != 3:
        raise ValueError(f"expected an image of shape (1 to 4, H, W), not {tuple(image.shape)}")
    check_layout(image)
    limits.check_size(*image.shape[1:])
    check_range(image := image.detach().as_subclass(Tensor))
    return Picture.of_channels(image[None])


def from_array(array: NDArray[Any], limits: Limits) -> Picture:
    """From (H, W) or (H, W, C)."""
    if array.ndim not in (2, 3) or 0 in array.shape or np.atleast_3d(array).shape[2] > 4:
        raise ValueError(f"expected an array of shape (H, W) or (H, W, 1 to 4), not {array.shape}")
    if array.dtype.str[1:] not in ("u1", "u2", "f2", "f4", "f8"):
        raise ValueError(f"expected uint8, uint16 or floating-point pixels, not {array.dtype}")
    # A copy, since torch takes no array that is reversed, read-only or of another byte order.
    own = np.array(np.atleast_3d(array), array.dtype.newbyteorder("="), order="C")
    return from_tensor(torch.from_numpy(own).permute(2, 0, 1), limits)


def from_image(image: Image.Image, limits: Limits, name: str | None) -> Picture:
    """An unedited JPEG keeps its coefficients."""
    check_still(image, limits)
    data = _file_of(image)
    picture = of_image(image)
    # Only now, since loading a TIFF applies its orientation.
    exif = Image.Exif()
    exif.update({tag: value for tag, value in image.getexif().items() if tag == ORIENTATION})
    metadata = Metadata(image.info.get("icc_profile"), exif.tobytes().removeprefix(b"Exif\0\0"))
    if isinstance(image, JpegImagePlugin.JpegImageFile):
        picture = (
            _as_in_file(image, data, limits) if data else _by_tables(image, picture)
        ) or picture
    return replace(picture, metadata=metadata, name=name)


def _file_of(image: Image.Image) -> bytes | None:
    """The bytes that a JPEG was opened from, if they can still be had."""
    if not isinstance(image, JpegImagePlugin.JpegImageFile):
        return None
    with contextlib.suppress(OSError, ValueError):
        if image.fp is not None:
            image.fp.seek(0)
            return image.fp.read()
        if image.filename:
            return Path(str(image.filename)).read_bytes()
    return None


def _as_in_file(image: Image.Image, data: bytes, limits: Limits) -> Picture | None:
    with (
        contextlib.suppress(OSError, JpegError),
        Image.open(io.BytesIO(data), formats=["JPEG"]) as own,
    ):
        if (own.size, own.mode) == (image.size, image.mode) and own.tobytes() == image.tobytes():
            return jpeg_picture(data, None, limits)
    return None


def _by_tables(image: JpegImagePlugin.JpegImageFile, picture: Picture) -> Picture | None:
    """Once Pillow has let go of the bytes, it still knows the tables."""
    layout = JpegImagePlugin.get_sampling(image) if image.mode == "RGB" else 0
    tables = [image.quantization.get(slot, [0]) for *_, slot in image.layer]
    if image.mode not in ("L", "RGB") or layout < 0 or not all(map(all, tables)):
        return None
    pixels, steps = picture.pixels(), torch.tensor(tables, device="cpu").view(-1, 8, 8)
    jpeg = from_pixels(pixels, subsampling=_SUBSAMPLINGS[layout], tables=steps)
    fits = (hard_decode(jpeg) - pixels).abs().max() * 255 <= _LARGEST_MISS
    return Picture(jpeg=jpeg) if fits else None
