"""Reading whatever a caller hands over."""

from dataclasses import replace
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from ..errors import JpegError
from ..metadata.profiles import is_xyb
from ..metadata.record import Metadata
from ..picture import Picture
from .in_memory import from_array, from_image, from_tensor
from .jpeg.markers import parse
from .jpeg.metadata import read_metadata
from .jpeg.reader import jpeg_picture
from .signatures import SOI, format_of, named
from .source import Limits, Source, decoding, naming, source_bytes, source_name

AnySource: TypeAlias = "Source | Image.Image | NDArray[Any]"

READABLE = "JPEG, PNG, WebP, TIFF, AVIF, HEIC, JPEG XL, BMP and GIF"
# Each module has a `read` and a `read_metadata`, and is imported when a file needs it.
_READERS = {"PNG": "png", "TIFF": "tiff", "AVIF": "heif", "HEIC": "heif", "JPEG XL": "jpeg_xl"}
_READERS |= dict.fromkeys(("WebP", "BMP", "GIF", "PPM"), "raster")


def read_jpeg_picture(source: AnySource, limits: Limits) -> Picture:
    """One that has a JPEG's coefficients."""
    if isinstance(source, Image.Image):
        if (picture := read_picture(source, limits)).jpeg is None:
            with naming(picture.name):
                raise JpegError("this Pillow image is no unedited JPEG; restore takes it")
        return picture
    data, name = source_bytes(source), source_name(source)  # type: ignore[arg-type]
    if format_of(data) == "TIFF" and (picture := _from_file(data, name, limits)).jpeg is not None:
        return picture
    return jpeg_picture(data, name, limits)


def read_picture(source: AnySource, limits: Limits) -> Picture:
    """An image file, a Pillow image, a (C, H, W) tensor, or an (H, W, C) array."""
    if isinstance(source, Image.Image):
        name = str(getattr(source, "filename", "")) or None
        with naming(name), decoding():
            return replace(from_image(source, limits, name), name=name)
    if isinstance(source, Tensor) and source.ndim != 1:
        return from_tensor(source, limits)
    if isinstance(source, np.ndarray):
        return from_array(source, limits)
    return _from_file(source_bytes(source), source_name(source), limits)


def read_metadata_of(source: Source) -> Metadata:
    """The metadata that is true of a file's picture, once that is upright gray or RGB."""
    data, name = source_bytes(source), source_name(source)
    if data.startswith(SOI):
        with naming(name):
            metadata = read_metadata(parse(data))
    else:
        with naming(name), decoding(format_of(data)):
            metadata = _reader_of(data).read_metadata(data)
    return replace(metadata, icc=None if is_xyb(metadata.icc) else metadata.icc).upright()


def _from_file(data: bytes, name: str | None, limits: Limits) -> Picture:
    if not data or data.startswith(SOI):
        return jpeg_picture(data, name, limits)
    with naming(name), decoding(format_of(data)):
        picture = _reader_of(data).read(data, limits, name)
        picture.metadata.check_size()
        return replace(picture, name=name)


def _reader_of(data: bytes) -> Any:
    if (kind := format_of(data)) in ("PDF", "ZIP"):
        raise JpegError("this is no image; lerag restore and restore_to_file take books")
    if kind not in _READERS:
        found = f"{named(kind)} file" if kind else "no known kind of image"
        raise JpegError(f"this is {found}; {READABLE} can be read")
    return import_module(f".{_READERS[kind]}", __package__)
