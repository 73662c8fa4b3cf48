"""AVIF and HEIC, which share a container."""

import io
import re
import struct
from dataclasses import replace

import imagecodecs
import numpy as np
from PIL import Image

from ..metadata.record import Metadata
from ..picture import Picture
from .raster import (
    check_still,
    full_range,
    metadata_in,
    of_image,
    of_levels,
    without_premultiplication,
)
from .signatures import format_of
from .source import Limits, needing, warn

_HIGH_DEPTH, _TWELVE_BITS = 0x40, 0x20
# Primaries and transfer functions that viewers show as sRGB; 2 is "unspecified".
_PLAIN_PRIMARIES, _PLAIN_TRANSFERS = (1, 2), (1, 2, 6, 13)


def read(data: bytes, limits: Limits, name: str | None) -> Picture:
    """The primary image, at its own depth."""
    picture = _avif(data, limits) if format_of(data) == "AVIF" else _heic(data, limits, name)
    return replace(picture, metadata=_with_colour_code(picture.metadata, data), losses=(0.0,))


def read_metadata(data: bytes) -> Metadata:
    """It costs a decode."""
    return read(data, Limits(), None).metadata


def _avif(data: bytes, limits: Limits) -> Picture:
    with Image.open(io.BytesIO(data), formats=["AVIF"]) as image:
        check_still(image, limits)
        flags = [found[1][0] for found in re.finditer(rb"(?s)av1C\x81.(.)", _properties(data))]
        if any(each & _HIGH_DEPTH for each in flags):  # Pillow would cut it to 8 bits.
            levels = imagecodecs.avif_decode(data)
            bits = 12 if any(each & _TWELVE_BITS for each in flags) else 10
            picture = of_levels(full_range(levels, 8 if levels.dtype == np.uint8 else bits))
        else:
            picture = of_image(image)
        return replace(picture, metadata=metadata_in(image.info))


def _heic(data: bytes, limits: Limits, name: str | None) -> Picture:
    file = needing("pillow_heif", "heic", "HEIC").open_heif(data, convert_hdr_to_8bit=False)
    limits.check_size(*file.size[::-1])
    levels = np.array(file)
    if file.premultiplied_alpha:
        without_premultiplication(levels)
    if len(file) > 1:
        warn(name, f"this file holds {len(file)} images; only the primary one is used")
    # libheif has turned it as the container says, which EXIF only repeats.
    return replace(of_levels(levels), metadata=metadata_in(file.info).upright())


def _with_colour_code(metadata: Metadata, data: bytes) -> Metadata:
    """In place of a profile, these files may name their colours by number, as PNG can."""
    found = re.search(rb"(?s)colrnclx(....)", _properties(data))
    primaries, transfer = struct.unpack(">HH", found[1]) if found else (2, 2)
    is_plain = primaries in _PLAIN_PRIMARIES and transfer in _PLAIN_TRANSFERS
    if metadata.icc or is_plain or max(primaries, transfer) > 255:
        return metadata
    return replace(metadata, png_chunks=((b"cICP", bytes((primaries, transfer, 0, 1))),))


def _properties(data: bytes) -> bytes:
    """The box that describes the images."""
    at = data.find(b"ipco")
    return data[at : at + int.from_bytes(data[at - 4 : at])] if at >= 4 else b""
