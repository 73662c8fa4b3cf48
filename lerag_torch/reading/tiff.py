"""TIFF and BigTIFF, through tifffile. A JPEG inside keeps its coefficients."""

import io
import logging
import math
import struct
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np
import tifffile
import torch
from numpy.typing import NDArray
from PIL import Image, TiffImagePlugin
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, PLANARCONFIG, SAMPLEFORMAT, TiffPage

from ..errors import JpegError
from ..jpeg.coefficients import JpegCoefficients, crop, largest_factors
from ..jpeg.dct import BLOCK
from ..jpeg.orientation import unorient
from ..metadata import iptc
from ..metadata.directories import (
    EXIF_DIRECTORY,
    GPS_DIRECTORY,
    INTEROPERABILITY_DIRECTORY,
    SIZES,
    Directory,
    Field,
)
from ..metadata.exif import Exif
from ..metadata.record import Metadata, check_metadata_size
from ..picture import Picture
from .jpeg.reader import read_with_metadata
from .raster import (
    UNSUPPORTED_SAMPLES,
    full_range,
    of_image,
    of_levels,
    value_of,
    without_premultiplication,
)
from .source import Limits

_COLOURS = {
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.PALETTE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_JPEG_SPACES = {PHOTOMETRIC.MINISBLACK: "gray", PHOTOMETRIC.RGB: "RGB", PHOTOMETRIC.YCBCR: "YCbCr"}
_MOST_PAGES, _MOST_TAGS, _MOST_SAMPLES = 10_000, 4096, 16
_CHILDREN = (EXIF_DIRECTORY, GPS_DIRECTORY, INTEROPERABILITY_DIRECTORY)
_PHOTOSHOP_LAYERS = 37724

# Its remarks on odd tags would reach the terminal through logging's last resort.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def read(data: bytes, limits: Limits, name: str | None) -> Picture:
    """The one picture that is no thumbnail."""
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        page = _main_page(file)
        limits.check_size(page.imagelength, page.imagewidth)
        limits.check_size(page.tilelength, page.tilewidth)
        if page.photometric in (PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW):
            raise JpegError("this is a camera's raw data; develop it first")
        depths = set(np.ravel(page.bitspersample).tolist())
        is_unsigned = page.sampleformat in (SAMPLEFORMAT.UINT, SAMPLEFORMAT.VOID)
        if not is_unsigned or len(depths) > 1 or max(depths) > 16:
            raise JpegError(UNSUPPORTED_SAMPLES)
        if page.imagedepth > 1 or page.samplesperpixel > _MOST_SAMPLES:
            raise JpegError("this TIFF holds a volume or a spectrum, and no picture")
        spans = list(zip(page.dataoffsets, page.databytecounts, strict=False))
        if len(spans) < math.prod(page.chunked) or any(
            n < 1 or at + n > len(data) for at, n in spans
        ):
            raise JpegError("truncated or corrupt image data (some strips are missing)")
        metadata = _metadata(data, file, page)
        if page.compression == COMPRESSION.JPEG and (
            jpeg := _coefficients(data, page, limits, name)
        ):
            return Picture(jpeg=replace(jpeg, orientation=metadata.orientation), metadata=metadata)
        is_lossy = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)
        return replace(_pixels(data, page), metadata=metadata, losses=(0.0,) * is_lossy)


def read_metadata(data: bytes) -> Metadata:
    """That of the first page, without decoding the pixels."""
    with tifffile.TiffFile(io.BytesIO(data)) as file:
        return _metadata(data, file, file.pages.first)


def _main_page(file: tifffile.TiffFile) -> TiffPage:
    tops: list[Any] = list(islice(file.pages, _MOST_PAGES))
    pages = [page for top in tops for page in (top, *islice(top.pages or (), _MOST_PAGES))]
    if not (pages := [page for page in pages if not page.is_mask]):
        raise JpegError("truncated or corrupt image data (this TIFF holds no image)")
    if len(whole := [page for page in pages if page in tops and not page.is_reduced]) > 1:
        raise JpegError(f"this TIFF has {len(whole)} pages; save each as a file of its own")
    return max(pages, key=lambda page: (not page.is_reduced, page.imagelength * page.imagewidth))


def _pixels(data: bytes, page: TiffPage) -> Picture:
    colours = _COLOURS.get(page.photometric)  # type: ignore[call-overload]
    is_known = page.compression in tifffile.TIFF.DECOMPRESSORS
    if colours is None or not is_known or page.compression == COMPRESSION.OJPEG:
        return _through_pillow(data, page)
    planes, _, height, width, samples = page.shaped
    levels = page.asarray(maxworkers=1).reshape(planes, height, width, samples)
    levels = levels[0] if planes == 1 else np.moveaxis(levels[..., 0], 0, 2)
    if levels.shape[2] < colours:
        raise JpegError("truncated or corrupt image data (too few samples for its colours)")
    kinds = list(page.extrasamples)[: levels.shape[2] - colours]
    # Without the tag, a lone further sample is alpha by custom.
    kinds = kinds or [EXTRASAMPLE.UNASSALPHA] * (levels.shape[2] == colours + 1)
    alphas = [colours + n for n, kind in enumerate(kinds) if kind != EXTRASAMPLE.UNSPECIFIED][:1]
    if levels.shape[2] > colours + len(alphas):
        levels = levels[..., [*range(colours), *alphas]]
    if page.photometric == PHOTOMETRIC.PALETTE:
        return of_levels(_from_palette(levels, page))
    levels = full_range(levels, page.bitspersample)
    if page.photometric == PHOTOMETRIC.MINISWHITE:
        levels[..., 0] = ~levels[..., 0]
    if alphas and kinds[alphas[0] - colours] == EXTRASAMPLE.ASSOCALPHA:
        without_premultiplication(levels)
    return of_levels(levels, colours)


def _from_palette(levels: NDArray[Any], page: TiffPage) -> NDArray[Any]:
    palette = np.asarray(page.colormap).T
    # Some writers store 8 bits where 16 belong.
    palette = (palette >> 8 if palette.max() > 255 else palette).astype(np.uint8)
    alpha = full_range(full_range(levels[..., 1:], page.bitspersample), 8)
    return np.concatenate([palette.take(levels[..., 0], 0, mode="clip"), alpha], 2)


def _through_pillow(data: bytes, page: TiffPage) -> Picture:
    """It converts YCbCr and Lab, and has the fax codecs that older releases of tifffile lack."""
    with Image.open(io.BytesIO(data), formats=["TIFF"]) as image:
        if not isinstance(page.index, int) or page.is_subifd:
            raise JpegError(
                f"a picture in {page.photometric!r} behind a thumbnail is not supported"
            )
        image.seek(page.index)
        orientation = image.getexif().get(TiffImagePlugin.ExifTags.Base.Orientation, 1)
        picture = of_image(image)
    # Pillow turns these upright as it loads them.
    stored = (
        None if t is None else unorient(t, orientation) for t in (picture.samples, picture.alpha)
    )
    return Picture(*stored)  # type: ignore[arg-type]


def _coefficients(
    data: bytes, page: TiffPage, limits: Limits, name: str | None
) -> JpegCoefficients | None:
    """Each strip or tile is a JPEG. None unless together they make one."""
    space = _JPEG_SPACES.get(page.photometric)  # type: ignore[call-overload]
    is_plain = page.planarconfig == PLANARCONFIG.CONTIG and not page.extrasamples
    if space is None or not is_plain or page.bitspersample != 8:
        return None
    parts = list(_segments(data, page, limits))
    first, size = parts[0], (page.imagelength, page.imagewidth)
    step = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, size[1])
    counts = [-(-side // own) for side, own in zip(size, step, strict=True)]
    for count, own, factor in zip(counts, step, largest_factors(first), strict=True):
        if count > 1 and own % (BLOCK * factor):
            return None
    for number, part in enumerate(parts):
        places = divmod(number, counts[1])
        for at, own, side, has, count in zip(places, step, size, part.size, counts, strict=True):
            if has < min(own, side - at * own) or (at < count - 1 and has != own):
                raise JpegError("truncated or corrupt image data (a strip has the wrong size)")
        if part.sampling != first.sampling or not all(map(torch.equal, part.tables, first.tables)):
            return None
    if len(first.indices) != (1 if space == "gray" else 3):
        return None
    rows = [parts[at : at + counts[1]] for at in range(0, math.prod(counts), counts[1])]
    indices = tuple(
        torch.cat([torch.cat([part.indices[n] for part in row], 2) for row in rows], 1)
        for n in range(len(first.indices))
    )
    whole = replace(first, indices=indices, colour_space=space)
    return crop(whole, slice(0, size[0]), slice(0, size[1]))


def _segments(data: bytes, page: TiffPage, limits: Limits) -> Iterator[JpegCoefficients]:
    tables, count = (page.jpegtables or b"")[2:-2], math.prod(page.chunked)
    # With room for rounding up to whole blocks, so that no strip claims more than its share.
    pixels = math.prod(side + 4 * BLOCK for side in page.chunks[:2])
    limits = limits._replace(max_megapixels=min(limits.max_megapixels, pixels / 1e6))
    for at, size in islice(zip(page.dataoffsets, page.databytecounts, strict=False), count):
        yield read_with_metadata(
            data[at : at + 2] + tables + data[at + 2 : at + size], None, limits
        )[0]


def _metadata(data: bytes, file: tifffile.TiffFile, page: TiffPage) -> Metadata:
    tags = Exif(b"II*\0\0\0\0\0" if file.byteorder == "<" else b"MM\0*\0\0\0\0")
    # Behind a thumbnail, the first directory still describes the picture.
    for offset in dict.fromkeys((file.pages.first.offset, page.offset)):
        tags.root |= _directory(data, offset, file.tiff, depth=2)
    tags.root.pop(_PHOTOSHOP_LAYERS, None)
    kept, profile = tags.descriptive_tags(), tags.root.get(TiffImagePlugin.ICCPROFILE)
    check_metadata_size(_size(kept))
    records = value_of(tags, TiffImagePlugin.IPTC_NAA_CHUNK)
    return Metadata(
        icc=bytes(profile.value) if isinstance(profile, Field) else None,
        exif=tags.serialise(kept, in_place=False) if kept else None,
        xmp=value_of(tags, TiffImagePlugin.XMP) or None,
        dpi=tags.dpi(),
        iptc=iptc.from_resources(records or value_of(tags, TiffImagePlugin.PHOTOSHOP_CHUNK)),
    )


def _directory(data: bytes, offset: int, layout: Any, depth: int) -> Directory:
    """What is intact of one, in either size of TIFF, less the types that EXIF lacks."""
    found: Directory = {}
    start, view = offset + layout.tagnosize, memoryview(data)
    count = (
        struct.unpack_from(layout.tagnoformat, data, offset)[0] if 8 <= start <= len(data) else 0
    )
    end = min(start + min(count, _MOST_TAGS) * layout.tagsize, len(data))
    entry_format = layout.byteorder + ("HHQ8s" if layout.is_bigtiff else "HHI4s")
    order: Any = "little" if layout.byteorder == "<" else "big"
    for entry in range(start, end - layout.tagsize + 1, layout.tagsize):
        tag, kind, count, value = struct.unpack_from(entry_format, data, entry)
        size, place = SIZES.get(kind, 0) * count, int.from_bytes(value, order)  # type: ignore[arg-type]
        if tag in _CHILDREN and depth and tag not in found:
            found[tag] = _directory(
                data, int.from_bytes(value[: size or None], order), layout, depth - 1
            )
        elif tag not in _CHILDREN and size and (size <= len(value) or place + size <= len(data)):
            found[tag] = Field(
                kind, value[:size] if size <= len(value) else view[place : place + size]
            )
    return {tag: field for tag, field in found.items() if field}


def _size(directory: Directory) -> int:
    return sum(
        _size(each) if isinstance(each, dict) else len(each.value) for each in directory.values()
    )
