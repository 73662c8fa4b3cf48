"""The public functions, each a short way into the pipeline."""

import os
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path
from typing import Any, Literal, TypeAlias

from torch import Tensor

from ..errors import FILE_ERRORS
from ..history.record import History
from ..metadata.record import Metadata
from ..output import saving
from ..output.arrays import as_output, check_output
from ..output.formats import choose_encoding
from ..output.saving import Destination
from ..picture import Picture
from ..reading.pictures import AnySource, read_metadata_of
from ..reading.source import MAX_MEGAPIXELS, MAX_SCANS, Limits, Source, source_name
from ..support.devices import Device
from ..support.files import PathLike
from .books import write_book
from .finding import book_kind
from .single import CPU, Examined, Pipeline, Settings, displayed
from .stream import Stream

Output: TypeAlias = Literal["tensor", "numpy", "pil"]


def decode(
    source: AnySource,
    preset: str | None = None,
    device: Device = None,
    *,
    texture: float = 0,
    weights: PathLike | None = None,
    output: Output = "tensor",
    compile: bool = False,
    tile_size: int | None = None,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> Any:
    """Soft-decode a JPEG to upright gray or RGB: float32 (C, H, W) in [0, 1], on `device`.

    Args:
        source: a path, bytes, a binary file, a 1-D uint8 tensor, or an unedited Pillow image.
        preset: "balanced" (the default), "best", "fast" or "paper".
        device: None takes CUDA when there is one.
        texture: 0 to 100; adds back grain where the original is thought to have had it.
        weights: a weights or dictionary file to use in place of the preset.
        output: "numpy" gives uint8 (H, W) or (H, W, C) instead, and "pil" a Pillow image.
        compile: use `torch.compile` for the trained presets; the first call is slow.
        tile_size: the side of a tile in pixels; by default it suits the device.
        allow_damaged, max_megapixels, max_scans: see `read_jpeg`.
    """
    limits = Limits(allow_damaged, max_megapixels, max_scans)
    settings = Settings(False, preset, weights, device, compile, tile_size, None, limits, texture)
    return _one(source, settings, output)


def restore(
    source: AnySource,
    preset: str | None = None,
    device: Device = None,
    strength: float | None = None,
    *,
    texture: float = 0,
    weights: PathLike | None = None,
    output: Output = "tensor",
    compile: bool = False,
    tile_size: int | None = None,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> Any:
    """Undo the JPEG damage in any image, also that of earlier saves, crops and resizes.

    Args:
        source: an image file as in `decode`; a Pillow image; a tensor (C, H, W); or a NumPy array
            (H, W) or (H, W, C). Pixels are uint8, uint16, or floats in [0, 1].
        strength: None estimates it; 0 is the plain picture, and 100 the smoothest.
        weights: a file whose parts replace those of the preset.
        output: as in `decode`. An array is uint16 or float32 if the source was that deep.
        preset, device, texture, compile, tile_size: see `decode`.
        allow_damaged, max_megapixels, max_scans: see `read_jpeg`.

    Returns:
        Upright float32 (C, H, W) in [0, 1]: gray or RGB, and then alpha if there is one.
    """
    limits = Limits(allow_damaged, max_megapixels, max_scans)
    settings = Settings(
        True, preset, weights, device, compile, tile_size, strength, limits, texture
    )
    return _one(source, settings, output)


def decode_many(
    sources: Iterable[AnySource],
    preset: str | None = None,
    device: Device = None,
    *,
    texture: float = 0,
    weights: PathLike | None = None,
    output: Output = "tensor",
    compile: bool = False,
    tile_size: int | None = None,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> Iterator[Any]:
    """`decode` for each source, in batches: lazily, in order, and in bounded memory.

    A source that fails gives its exception in place of an image, and the others go on.
    """
    limits = Limits(allow_damaged, max_megapixels, max_scans)
    settings = Settings(False, preset, weights, device, compile, tile_size, None, limits, texture)
    return many(sources, Pipeline(settings), output)


def restore_many(
    sources: Iterable[AnySource],
    preset: str | None = None,
    device: Device = None,
    strength: float | None = None,
    *,
    texture: float = 0,
    weights: PathLike | None = None,
    output: Output = "tensor",
    compile: bool = False,
    tile_size: int | None = None,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> Iterator[Any]:
    """`restore` for each source, as in `decode_many`."""
    limits = Limits(allow_damaged, max_megapixels, max_scans)
    settings = Settings(
        True, preset, weights, device, compile, tile_size, strength, limits, texture
    )
    return many(sources, Pipeline(settings), output)


def analyse(
    source: AnySource,
    *,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> History:
    """What `restore` finds in an image: each damaged picture in it, and what it went through."""
    limits = Limits(allow_damaged, max_megapixels, max_scans)
    pipeline = Pipeline(Settings(True, "fast", device=CPU, limits=limits))
    history = pipeline.examine(pipeline.read(source)).history
    assert history is not None
    return history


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
    if not image.isfinite().all():
        raise ValueError(f"{path or 'image'}: not written, since some pixels are NaN or infinite")
    encoding = choose_encoding(path, format, bits, quality).for_image(image.shape[1:], bits)
    metadata = Metadata() if metadata_from is None else read_metadata_of(metadata_from)
    colours, alpha = (image, None) if len(image) % 2 else (image[:-1], image[-1:])
    saving.write(saving.prepare(colours, alpha, metadata, encoding, name), destination, overwrite)


def decode_to_file(
    source: Source,
    destination: Destination,
    preset: str | None = None,
    device: Device = None,
    *,
    texture: float = 0,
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

    It also takes the path of a CBZ or PDF book; `format` is then that of the pages.
    A JPEG's default `quality` follows the input's.
    `strip` drops the metadata and the modification time. The other arguments are those of the
    two functions.
    """
    limits = Limits(allow_damaged, max_megapixels, max_scans)
    settings = Settings(False, preset, weights, device, compile, None, None, limits, texture)
    _to_file(source, destination, settings, (format, bits, quality, strip), overwrite)


def restore_to_file(
    source: AnySource,
    destination: Destination,
    preset: str | None = None,
    device: Device = None,
    strength: float | None = None,
    *,
    texture: float = 0,
    weights: PathLike | None = None,
    compile: bool = False,
    bits: int | None = None,
    format: str | None = None,
    quality: int | None = None,
    strip: bool = False,
    overwrite: bool = False,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> None:
    """The same for `restore`. By default, `bits` are those of the input."""
    limits = Limits(allow_damaged, max_megapixels, max_scans)
    settings = Settings(True, preset, weights, device, compile, None, strength, limits, texture)
    _to_file(source, destination, settings, (format, bits, quality, strip), overwrite)


def _one(source: AnySource, settings: Settings, output: Output) -> Any:
    check_output(output)
    pipeline = Pipeline(settings)
    examined = pipeline.examine(pipeline.read(source))
    (image,) = pipeline.restore([examined], pipeline.device if output == "tensor" else CPU)
    return as_output(displayed(examined.picture, image), output, examined.picture, source)


def many(sources: Iterable[AnySource], pipeline: Pipeline, output: Output) -> Iterator[Any]:
    """Each source's image, or its error."""
    check_output(output)
    if isinstance(sources, str | bytes | os.PathLike):
        raise TypeError("expected several sources, such as a list of paths")

    def taken(source: AnySource) -> tuple[AnySource, Any]:
        """The caller may close or reuse anything but a path or bytes before a worker comes."""
        try:
            is_lasting = isinstance(source, str | bytes | os.PathLike)
            return source, None if is_lasting else pipeline.read(source).copy()
        except FILE_ERRORS as error:
            return source, error

    def read(item: tuple[AnySource, Any]) -> Picture:
        if isinstance(item[1], Exception):
            raise item[1]
        return item[1] or pipeline.read(item[0])

    def finish(item: tuple[AnySource, Any], examined: Examined, image: Tensor) -> Any:
        return as_output(displayed(examined.picture, image), output, examined.picture, item[0])

    def results() -> Iterator[Any]:
        stream = Stream(pipeline, read, finish, pipeline.device if output == "tensor" else CPU)
        with closing(stream.run(map(taken, sources))) as ends:
            for _, image, error in ends:
                yield error or image

    return results()


def _to_file(
    source: AnySource,
    destination: Destination,
    settings: Settings,
    wishes: tuple[str | None, int | None, int | None, bool],
    overwrite: bool,
) -> None:
    path = Path(destination) if isinstance(destination, str | os.PathLike) else None
    encoding = choose_encoding(None if book_kind(source) else path, *wishes)
    if not book_kind(source):
        Pipeline(settings).to_file(source, destination, encoding, overwrite)
    elif path is None:
        raise ValueError(f"{source}: a book needs an output file")
    else:
        write_book(Pipeline(settings), Path(source), path, encoding, overwrite)  # type: ignore[arg-type]
