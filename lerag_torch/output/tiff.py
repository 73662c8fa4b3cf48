"""TIFF in 8 or 16 bits, gray, RGB or CMYK.

Pillow has no 16-bit colour, and drops EXIF directories when it compresses. So it only
serialises the tags here, and the strips are ours.
"""

import re
import struct
import warnings
import zlib
from itertools import accumulate
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import ExifTags, Image
from PIL import TiffImagePlugin as Tiff

from ..jpeg.metadata import Metadata

_STRIP_BYTES = 1 << 20
_DEFLATE, _HORIZONTAL_DIFFERENCES, _INCH = 8, 2, 2
_PHOTOMETRIC = {1: 1, 3: 2, 4: 5}
_PREFIX = b"II*\0\x08\0\0\0"
_DESCRIPTIVE_TAGS = [
    tag.value
    for tag in ExifTags.Base
    if re.fullmatch(
        "DocumentName|ImageDescription|Make|Model|Orientation|Software|DateTime|Artist"
        "|HostComputer|Copyright|Rating.*|XP[A-Z].*",
        tag.name,
    )
]


def write_tiff(file: BinaryIO, pixels: NDArray[Any], metadata: Metadata) -> None:
    """Write (H, W, 1, 3 or 4) uint8 or uint16, with Deflate."""
    height, width, channels = pixels.shape
    rows = max(_STRIP_BYTES // pixels[0].nbytes, 1)
    strips = [_compress(pixels[top : top + rows]) for top in range(0, height, rows)]
    sizes = [len(strip) for strip in strips]
    if sum(sizes) > 2**32 - 2**26:
        raise ValueError("the image does not fit in a TIFF's 4 GiB; write a PNG")

    tags = Tiff.ImageFileDirectory_v2(_PREFIX)
    tags.update(_exif_tags(metadata.exif))
    tags[Tiff.IMAGEWIDTH], tags[Tiff.IMAGELENGTH] = width, height
    tags[Tiff.SAMPLESPERPIXEL] = channels
    tags[Tiff.BITSPERSAMPLE] = (8 * pixels.itemsize,) * channels
    tags[Tiff.PHOTOMETRIC_INTERPRETATION] = _PHOTOMETRIC[channels]
    tags[Tiff.COMPRESSION], tags[Tiff.PREDICTOR] = _DEFLATE, _HORIZONTAL_DIFFERENCES
    tags[Tiff.ROWSPERSTRIP], tags[Tiff.STRIPBYTECOUNTS] = rows, tuple(sizes)
    # Pillow counts these from the end of the directory.
    tags[Tiff.STRIPOFFSETS] = tuple(accumulate(sizes[:-1], initial=0))
    if metadata.icc:
        tags[Tiff.ICCPROFILE] = metadata.icc
    if metadata.xmp:
        tags[Tiff.XMP] = metadata.xmp
    if metadata.dpi:
        tags[Tiff.X_RESOLUTION], tags[Tiff.Y_RESOLUTION] = metadata.dpi
        tags[Tiff.RESOLUTION_UNIT] = _INCH
    file.writelines([_PREFIX, tags.tobytes(len(_PREFIX)), *strips])


def _compress(rows: NDArray[Any]) -> bytes:
    differences = np.diff(rows, axis=1, prepend=np.zeros_like(rows[:, :1]))
    return zlib.compress(differences.astype(rows.dtype.newbyteorder("<")).tobytes(), 3)


def _exif_tags(data: bytes | None) -> dict[int, Any]:
    """The tags that describe the photo and not its storage, as far as they are intact."""
    exif, tags = Image.Exif(), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            exif.load(data or b"")
            tags = {tag: exif.get(tag) for tag in _DESCRIPTIVE_TAGS}
            for directory in (ExifTags.IFD.Exif, ExifTags.IFD.GPSInfo):
                entries = dict(exif.get_ifd(directory))
                entries.pop(ExifTags.IFD.Interop, None)  # An offset into the old file.
                tags[directory.value] = _writable(entries, directory.value) or None
        except (SyntaxError, ValueError, TypeError, OSError, struct.error):
            pass
        return _writable(tags, None)


def _writable(tags: dict[int, Any], group: int | None) -> dict[int, Any]:
    kept = {}
    for tag, value in tags.items():
        trial = Tiff.ImageFileDirectory_v2(_PREFIX, group=group)
        try:
            if value is not None:
                trial[tag] = value
                trial.tobytes()
                kept[tag] = value
        except (ValueError, TypeError, AttributeError, ArithmeticError, LookupError, struct.error):
            continue
    return kept
