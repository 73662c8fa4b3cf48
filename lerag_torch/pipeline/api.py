"""The public functions, each a short way into the pipeline."""

import os
from pathlib import Path

from torch import Tensor

from ..history.analysis import analyse_stored
from ..history.record import History
from ..jpeg.source import MAX_MEGAPIXELS, MAX_SCANS, Limits, Source, source_name
from ..metadata.record import Metadata
from ..output import saving
from ..output.formats import choose_encoding
from ..output.saving import Destination
from ..reading.raster import split_alpha
from ..reading.sources import AnySource, read_metadata_of, read_picture
from ..support.devices import Device
from ..support.files import PathLike
from .models import shared_estimator
from .single import Pipeline, Settings


def decode(
    source: Source,
    preset: str = "balanced",
    device: Device = None,
    *,
    weights: PathLike | None = None,
    compile: bool = False,
    tile_size: int | None = None,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> Tensor:
    """Soft-decode a JPEG to upright gray or RGB: float32 (C, H, W) in [0, 1], on `device`.

    Args:
        source: a path, bytes, a binary file, or a 1-D uint8 tensor.
        preset: "balanced", "best", "fast" or "paper".
        device: None takes CUDA when there is one.
        weights: a weights or dictionary file to use in place of the preset.
        compile: use `torch.compile` for the trained presets; the first call is slow.
        tile_size: the side of a tile in pixels; by default it suits the device.
        allow_damaged, max_megapixels, max_scans: see `read_jpeg`.
    """
    limits = Limits(allow_damaged, max_megapixels, max_scans)
    settings = Settings(False, preset, weights, device, compile, tile_size, None, limits)
    return Pipeline(settings).to_tensor(source)


def restore(
    source: AnySource,
    preset: str = "balanced",
    device: Device = None,
    strength: float | None = None,
    *,
    weights: PathLike | None = None,
    compile: bool = False,
    tile_size: int | None = None,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> Tensor:
    """Undo the JPEG damage in any image, also that of earlier saves, crops and resizes.

    Args:
        source: a JPEG, PNG, WebP or TIFF as in `decode`; a Pillow image; or a (C, H, W) tensor
            of uint8, uint16, or floats in [0, 1].
        strength: None estimates it; 0 is the plain picture, and 100 the smoothest.
        weights: a decoder's or a grid-free restorer's, in place of that part of the preset.
        preset, device, compile, tile_size, allow_damaged, max_megapixels, max_scans: see `decode`.

    Returns:
        Upright float32 (C, H, W) in [0, 1]: gray or RGB, and then alpha if there is one.
    """
    limits = Limits(allow_damaged, max_megapixels, max_scans)
    settings = Settings(True, preset, weights, device, compile, tile_size, strength, limits)
    return Pipeline(settings).to_tensor(source)


def analyse(
    source: AnySource,
    *,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> History:
    """What `restore` finds in an image: its route, each compression, and the strength."""
    picture = read_picture(source, Limits(allow_damaged, max_megapixels, max_scans))
    return analyse_stored(picture.stored, shared_estimator())


def save(
    image: Tensor,
    destination: Destination,
    *,
    metadata_from: "Source | None" = None,
    bits: int = 8,
    format: str | None = None,
    quality: int | None = None,
    overwrite: bool = False,
) -> None:
    """Write an upright (C, H, W) image in [0, 1] as PNG, TIFF, lossless WebP or JPEG, atomically.

    Args:
        image: gray or RGB, and perhaps alpha, as `decode` and `restore` return it.
        destination: a path, whose suffix picks the format, or a binary file.
        metadata_from: the image file whose metadata to keep.
        bits: 8 or 16.
        format: "png", "tiff", "webp" or "jpeg"; a binary file gets PNG by default.
        quality: of a JPEG, 1 to 100; 98 by default.
        overwrite: replace an existing file, though never `metadata_from`.
    """
    if image.ndim != 3 or not 1 <= len(image) <= 4 or not image.is_floating_point():
        found = f"{image.dtype} {tuple(image.shape)}"
        raise ValueError(f"expected a floating-point image of shape (1 to 4, H, W), not {found}")
    name = source_name(metadata_from)
    path = saving.check_target(destination, name, overwrite)
    encoding = choose_encoding(path, format, bits, quality).for_image(image.shape[1:], bits)
    metadata = Metadata() if metadata_from is None else read_metadata_of(metadata_from).upright()
    colours, alpha = split_alpha(image)
    saving.write(
        saving.prepare(colours[0], alpha, metadata, encoding, name), destination, overwrite
    )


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
    quality: int | None = None,
    strip: bool = False,
    overwrite: bool = False,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> None:
    """`decode` and `save` in one call, as `lerag decode` does it: CMYK stays CMYK in a TIFF.

    A JPEG's default `quality` follows the input's.
    `strip` drops the metadata and the modification time. The other arguments are those of the
    two functions.
    """
    path = Path(destination) if isinstance(destination, str | os.PathLike) else None
    encoding = choose_encoding(path, format, bits, quality, strip)
    limits = Limits(allow_damaged, max_megapixels, max_scans)
    pipeline = Pipeline(Settings(False, preset, weights, device, compile, limits=limits))
    pipeline.to_file(source, destination, encoding, overwrite)
