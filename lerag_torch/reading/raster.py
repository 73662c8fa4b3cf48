"""The formats that are left to Pillow, and what all files of pixels have in common."""

import io
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, TiffImagePlugin

from ..errors import JpegError
from ..metadata import iptc
from ..metadata.directories import SIGNATURES, Field
from ..metadata.exif import Exif
from ..metadata.record import Metadata
from ..picture import Picture
from .source import Limits
from .webp import stated_level

# Not all that Pillow has, since some of its readers start other programs.
_FORMATS = ("WEBP", "BMP", "GIF", "PPM")
UNSUPPORTED_SAMPLES = "only samples of up to 16 unsigned bits are supported"


def read(data: bytes, limits: Limits, _name: str | None) -> Picture:
    """WebP, BMP, GIF or PPM."""
    with Image.open(io.BytesIO(data), formats=_FORMATS) as image:
        check_still(image, limits)
        picture = replace(of_image(image), metadata=metadata_in(image.info))
        if image.format != "WEBP" or (level := stated_level(data)) is None:
            return picture
        return replace(picture, losses=(level,))


def read_metadata(data: bytes) -> Metadata:
    """Without decoding the pixels."""
    with Image.open(io.BytesIO(data), formats=_FORMATS) as image:
        return metadata_in(image.info)


def check_still(image: Image.Image, limits: Limits) -> None:
    """Refuse an animation, and an image that is too large."""
    limits.check_size(image.height, image.width)
    if image.format not in ("MPO", "TIFF"):
        check_frames(getattr(image, "n_frames", 1))


def check_frames(count: int) -> None:
    """Refuse an animation."""
    if count > 1:
        raise JpegError(f"this is an animation of {count} frames; only still images are restored")


def of_image(image: Image.Image) -> Picture:
    """The pixels of a Pillow image."""
    tags = getattr(image, "tag_v2", {})
    bits = max(tags.get(TiffImagePlugin.BITSPERSAMPLE, (0,)))
    if bits > 16 or max(tags.get(TiffImagePlugin.SAMPLEFORMAT, (1,))) in (2, 3):
        raise JpegError(UNSUPPORTED_SAMPLES)
    if image.mode.startswith("I") or image.mode == "F":
        levels = np.asarray(image)
        if image.mode == "F" or levels.min() < 0 or levels.max() >= 2**16:
            raise JpegError(UNSUPPORTED_SAMPLES)
        return of_levels(full_range(levels, bits or 16))
    mode = "L" if Image.getmodebase(image.mode) == "L" else "RGB"
    mode = "CMYK" if image.mode == "CMYK" else mode + "A" * image.has_transparency_data
    levels = np.array(image if image.mode == mode else image.convert(mode))
    return of_levels(levels, 4 if mode == "CMYK" else None)


def of_levels(levels: NDArray[Any], colours: int | None = None) -> Picture:
    """From (H, W) or (H, W, C). A channel after the `colours`, or an even one, is alpha."""
    images = torch.from_numpy(np.atleast_3d(levels)).permute(2, 0, 1)[None]
    if colours is None:
        return Picture.of_channels(images)
    return Picture(images[:, :colours], images[:, colours:] if images.shape[1] > colours else None)


def full_range(levels: NDArray[Any], bits: int) -> NDArray[Any]:
    """Samples of so many bits as uint8 or uint16, whose largest value is white."""
    dtype = np.uint8 if bits <= 8 else np.uint16
    if bits in (8, 16):
        return levels.astype(dtype, copy=not levels.flags.writeable)
    scale = np.linspace(0, np.iinfo(dtype).max, 2**bits).round().astype(dtype)
    return scale.take(levels, mode="clip")


def without_premultiplication(levels: NDArray[Any]) -> None:
    """In place, for (H, W, C) that end with alpha."""
    white = np.iinfo(levels.dtype).max
    gain = np.float32(white) / levels[..., -1].clip(1)
    for channel in range(levels.shape[2] - 1):
        levels[..., channel] = (levels[..., channel] * gain).round().clip(max=white)


def metadata_in(info: dict[Any, Any]) -> Metadata:
    """From what Pillow and its plugins call `info`."""
    tags = Exif(exif := checked_exif(info.get("exif")))
    records = iptc.from_resources(value_of(tags, TiffImagePlugin.IPTC_NAA_CHUNK))
    return Metadata(
        info.get("icc_profile") or None, exif, info.get("xmp") or None, tags.dpi(), records
    )


def value_of(tags: Exif, tag: int) -> bytes:
    """The bytes of a tag of the first directory, if any."""
    return bytes(field.value) if isinstance(field := tags.root.get(tag), Field) else b""


def checked_exif(data: bytes | None) -> bytes | None:
    """Without its prefix; None unless it begins as EXIF does."""
    data = (data or b"").removeprefix(b"Exif\0\0")
    return data if len(data) >= 8 and data[:4] in SIGNATURES else None
