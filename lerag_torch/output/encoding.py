"""From float images to the bytes of a file."""

from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from ..jpeg.colour import inks_to_rgb
from ..jpeg.metadata import Metadata
from ..jpeg.orientation import orient
from .png import write_png
from .tiff import write_tiff

_PIXELS_PER_STRIP = 1 << 18
_PROFILE_SPACES = {1: b"GRAY", 3: b"RGB ", 4: b"CMYK"}


def to_pixels(image: Tensor, image_format: str, bits: int, orientation: int = 1) -> NDArray[Any]:
    """Round (C, H, W) to upright (H, W, C) integers. Only TIFF keeps CMYK."""
    keeps_channels = len(image) != 4 or image_format == "tiff"
    height, width = image.shape[1:]
    pixels = np.empty((height, width, len(image) if keeps_channels else 3), f"u{bits // 8}")
    # In strips, so that a large image is never held as floats twice.
    rows = max(_PIXELS_PER_STRIP // width, 1)
    for top in range(0, height, rows):
        strip = image[:, top : top + rows].detach().float().clamp(0, 1)
        strip = strip if keeps_channels else inks_to_rgb(strip)
        pixels[top : top + rows] = (strip * (2**bits - 1)).round().permute(1, 2, 0).cpu().numpy()
    signed = torch.from_numpy(pixels.view(f"i{bits // 8}"))  # torch cannot flip uint16.
    upright = orient(signed.permute(2, 0, 1), orientation).permute(1, 2, 0)
    return upright.contiguous().numpy().view(pixels.dtype)


def write_pixels(
    file: BinaryIO, pixels: NDArray[Any], image_format: str, metadata: Metadata
) -> None:
    """Encode the result of `to_pixels`, with a profile only if it describes these channels."""
    if image_format == "webp" and pixels.shape[2] == 1:
        pixels = pixels.repeat(3, axis=2)  # WebP has no gray.
    if metadata.icc and not _describes(metadata.icc, pixels.shape[2]):
        metadata = replace(metadata, icc=None)
    {"png": write_png, "tiff": write_tiff, "webp": _write_webp}[image_format](
        file, pixels, metadata
    )


def _describes(profile: bytes, channels: int) -> bool:
    space = profile[16:20]
    return space == _PROFILE_SPACES[channels] or space not in _PROFILE_SPACES.values()


def _write_webp(file: BinaryIO, pixels: NDArray[Any], metadata: Metadata) -> None:
    # WebP has no field of its own for resolution.
    exif = metadata.exif_with_resolution()
    extras = {"icc_profile": metadata.icc, "exif": exif, "xmp": metadata.xmp}
    present = {name: value for name, value in extras.items() if value}
    Image.fromarray(pixels).save(file, "WEBP", lossless=True, quality=25, method=2, **present)
