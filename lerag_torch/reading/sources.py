"""Reading whatever a caller hands over."""

from typing import TypeAlias

import torch
from PIL import Image
from torch import Tensor

from ..jpeg.coefficients import with_cositing
from ..jpeg.markers import parse
from ..jpeg.metadata import read_metadata
from ..jpeg.reader import read_with_metadata
from ..jpeg.signatures import SOI
from ..jpeg.siting import find_cositing
from ..jpeg.source import Limits, Source, naming, source_bytes, source_name
from ..metadata.exif import Exif
from ..metadata.record import Metadata
from .picture import Picture
from .raster import from_image, open_raster, read_raster, split_alpha
from .raster_metadata import raster_metadata

AnySource: TypeAlias = "Source | Image.Image"


def read_jpeg_picture(source: Source, limits: Limits) -> Picture:
    """A JPEG file."""
    return _from_jpeg(source_bytes(source), source_name(source), limits)


def read_picture(source: AnySource, limits: Limits) -> Picture:
    """An image file, a Pillow image, or a (C, H, W) tensor."""
    if isinstance(source, Image.Image):
        name = getattr(source, "filename", None) or None
        with naming(name):
            return from_image(source, limits, name)
    if isinstance(source, Tensor) and source.ndim != 1:
        check_pixels(source)
        limits.check_size(*source.shape[1:])
        return Picture(*split_alpha(source.detach()))
    data, name = source_bytes(source), source_name(source)
    if data.startswith(SOI):
        return _from_jpeg(data, name, limits)
    with naming(name):
        return read_raster(data, limits, name)


def read_metadata_of(source: Source) -> Metadata:
    """The metadata of an image file."""
    data = source_bytes(source)
    with naming(source_name(source)):
        if data.startswith(SOI):
            return read_metadata(parse(data))
        with open_raster(data) as image:
            return raster_metadata(image, data)


def check_pixels(image: Tensor) -> None:
    """Refuse anything but gray or RGB, with or without alpha, in the usual ranges."""
    if image.ndim != 3 or not 1 <= len(image) <= 4 or 0 in image.shape:
        raise ValueError(f"expected an image of shape (1 to 4, H, W), not {tuple(image.shape)}")
    if image.dtype in (torch.uint8, torch.uint16):
        return
    if not image.is_floating_point():
        raise ValueError(f"expected uint8, uint16 or floating-point pixels, not {image.dtype}")
    # Resizing overshoots a little; normalised images and 0 to 255 lie far outside.
    if not (image.min() >= -0.3 and image.max() <= 1.3):
        raise ValueError("expected pixels in [0, 1]; restore images before normalising them")


def _from_jpeg(data: bytes, name: str | None, limits: Limits) -> Picture:
    jpeg, metadata = read_with_metadata(data, name, limits)
    if Exif(metadata.exif).says_cosited():
        jpeg = with_cositing(jpeg, find_cositing(jpeg))
    return Picture(jpeg, None, metadata, name)
