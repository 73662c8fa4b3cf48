"""From float images to the bytes of a file."""

from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from ..jpeg.orientation import orient
from ..metadata.exif import Exif
from ..metadata.profiles import describes, is_xyb
from ..metadata.record import Metadata
from ..picture import to_unit_range
from .display import to_display
from .formats import Encoding
from .jpeg import write_jpeg
from .png import write_png
from .tiff import extra_tags, write_tiff

_PIXELS_PER_STRIP = 1 << 18


class Pixels(NamedTuple):
    """Upright (H, W, C) integers: `colours` channels of gray, RGB or CMYK, and then any alpha."""

    values: NDArray[Any]
    colours: int


def to_pixels(
    image: Tensor, alpha: Tensor | None, encoding: Encoding, metadata: Metadata
) -> Pixels:
    """Round (C, H, W), and turn it as `metadata` says. Only TIFF keeps CMYK."""
    if alpha is not None and encoding.format == "jpeg":
        if (to_unit_range(alpha) < 1).any():
            raise ValueError("JPEG cannot hold this image's transparency; use PNG, WebP or TIFF")
        alpha = None
    colours = 3 if len(image) == 4 and encoding.format != "tiff" else len(image)
    (height, width), bits = image.shape[1:], encoding.bits or 8
    pixels = np.empty((height, width, colours + (alpha is not None)), f"u{bits // 8}")
    # In strips, so that a large image is never held as floats twice.
    rows = max(_PIXELS_PER_STRIP // width, 1)
    for top in range(0, height, rows):
        strip = image[:, top : top + rows].detach().float().clamp(0, 1)
        if colours != len(image) or is_xyb(metadata.icc):
            strip = to_display(strip, metadata.icc)
        if alpha is not None:
            opacity = to_unit_range(alpha[:, top : top + rows]).detach().clamp(0, 1)
            strip = torch.cat([strip, opacity.to(strip)])
        pixels[top : top + rows] = (strip * (2**bits - 1)).round().permute(1, 2, 0).cpu().numpy()
    signed = torch.from_numpy(pixels.view(f"i{bits // 8}"))  # torch cannot flip uint16.
    upright = orient(signed.permute(2, 0, 1), metadata.orientation).permute(1, 2, 0)
    return Pixels(upright.contiguous().numpy().view(pixels.dtype), colours)


def write_pixels(file: BinaryIO, pixels: Pixels, encoding: Encoding, metadata: Metadata) -> None:
    """Encode the result of `to_pixels`, with a profile only if it describes these channels."""
    values, colours = pixels
    if encoding.format == "webp" and colours == 1:  # WebP has no gray.
        values, colours = values[..., [0, 0, *range(values.shape[2])]], 3
    if metadata.icc and (is_xyb(metadata.icc) or not describes(metadata.icc, colours)):
        metadata = replace(metadata, icc=None)
    if encoding.format == "png":
        write_png(file, values, metadata)
    elif encoding.format == "tiff":
        write_tiff(file, values, colours, metadata)
    elif encoding.format == "jpeg":
        write_jpeg(file, values, encoding.quality, metadata)
    else:
        _write_webp(file, values, metadata)


def _write_webp(file: BinaryIO, pixels: NDArray[Any], metadata: Metadata) -> None:
    # WebP has no fields of its own for resolution, comments or IPTC, but EXIF has.
    exif = Exif(metadata.exif)
    added = (exif.resolution_tags(metadata.dpi) if metadata.dpi else {}) | extra_tags(
        exif, metadata
    )
    data = exif.serialise(exif.root | added) if added else metadata.exif
    extras = {"icc_profile": metadata.icc, "exif": data, "xmp": metadata.xmp}
    present = {name: value for name, value in extras.items() if value}
    options = {"lossless": True, "exact": True, "quality": 25, "method": 2}
    Image.fromarray(np.ascontiguousarray(pixels)).save(file, "WEBP", **options, **present)
