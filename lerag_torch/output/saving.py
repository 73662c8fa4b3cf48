"""Saving images with their metadata."""

import os
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import BinaryIO

import torch
from torch import Tensor

from ..pipeline.decoding import shared_model
from ..support.devices import Device, resolve_device
from ..support.files import PathLike, atomic_write, check_destination
from ..jpeg.markers import parse
from ..jpeg.metadata import Metadata, read_metadata
from ..jpeg.reader import read_with_metadata
from ..jpeg.source import MAX_MEGAPIXELS, MAX_SCANS, Source, naming, source_bytes, source_name
from ..model.tiling import restore_tiled
from .encoding import to_pixels, write_pixels
from .formats import check_size, choose_format

Destination = PathLike | BinaryIO


def save(
    image: Tensor,
    destination: Destination,
    *,
    metadata_from: "Source | None" = None,
    bits: int = 8,
    format: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write an upright (C, H, W) image in [0, 1] as PNG, TIFF or lossless WebP, atomically.

    Args:
        image: gray or RGB, as `decode` returns it.
        destination: a path, whose suffix picks the format, or a binary file.
        metadata_from: the JPEG whose ICC profile, EXIF, XMP and resolution to keep.
        bits: 8 or 16.
        format: "png", "tiff" or "webp"; a binary file gets PNG by default.
        overwrite: replace an existing file, though never `metadata_from`.
    """
    if image.ndim != 3 or len(image) not in (1, 3) or not image.is_floating_point():
        found = f"{image.dtype} {tuple(image.shape)}"
        raise ValueError(f"expected a floating-point image of shape (1 or 3, H, W), not {found}")
    image_format = _check(metadata_from, destination, format, bits, overwrite)
    check_size(image_format, image.shape[1:])
    metadata = Metadata()
    if metadata_from is not None:
        with naming(metadata_from):
            metadata = read_metadata(parse(source_bytes(metadata_from))).upright()
    with _open_destination(destination, overwrite) as file:
        write_pixels(file, to_pixels(image, image_format, bits), image_format, metadata)


def decode_to_file(
    source: Source,
    destination: Destination,
    preset: str = "balanced",
    device: Device = None,
    *,
    weights: PathLike | None = None,
    compile: bool = False,
    bits: int = 8,
    format: str | None = None,
    strip: bool = False,
    overwrite: bool = False,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> None:
    """`decode` and `save` in one call, as `lerag decode` does it: CMYK stays CMYK in a TIFF.

    `strip` drops the metadata. The other arguments are those of the two functions.
    """
    image_format = _check(source, destination, format, bits, overwrite)
    model = shared_model(preset, weights, resolve_device(device), compile)
    jpeg, metadata = read_with_metadata(
        source, allow_damaged=allow_damaged, max_megapixels=max_megapixels, max_scans=max_scans
    )
    check_size(image_format, jpeg.size)
    image = restore_tiled(model, jpeg, torch.device("cpu"))[0]
    pixels = to_pixels(image, image_format, bits, jpeg.orientation)
    del image
    with _open_destination(destination, overwrite) as file:
        write_pixels(file, pixels, image_format, Metadata() if strip else metadata.upright())


def _open_destination(
    destination: Destination, overwrite: bool
) -> AbstractContextManager[BinaryIO]:
    """An atomic write for a path; an open file as it is."""
    if isinstance(destination, str | os.PathLike):
        return atomic_write(destination, overwrite)
    return nullcontext(destination)


def _check(
    source: "Source | None",
    destination: Destination,
    requested: str | None,
    bits: int,
    overwrite: bool,
) -> str:
    """The format to write, once the destination has proved safe."""
    if not isinstance(destination, str | os.PathLike):
        return choose_format(None, requested, bits)
    path = Path(destination)
    name = None if source is None else source_name(source)
    if name and os.path.exists(name) and path.exists() and path.samefile(name):
        raise ValueError(f"{path}: is the input, which is never overwritten")
    check_destination(path, overwrite)
    return choose_format(path, requested, bits)
