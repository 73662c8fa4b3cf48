"""TIFF in 8 or 16 bits: gray, RGB or CMYK, with or without alpha.

EXIF is itself a TIFF structure, so the file begins with the input's EXIF as it was, and the image
is appended. Every tag then keeps its bytes and its type, and maker notes keep their offsets.
"""

import zlib
from itertools import accumulate
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import TiffImagePlugin as Tiff

from ..metadata.directories import BYTE, EXIF_DIRECTORY, LONG, SHORT, UNDEFINED, Directory, Field
from ..metadata.exif import Exif
from ..metadata.record import Metadata, as_text

_STRIP_BYTES = 1 << 20
_DEFLATE, _HORIZONTAL_DIFFERENCES, _STRAIGHT_ALPHA, _INTERLEAVED = 8, 2, 2, 1
_PHOTOMETRIC = {1: 1, 3: 2, 4: 5}
_USER_COMMENT, _WINDOWS_COMMENT = 0x9286, 0x9C9C


def write_tiff(file: BinaryIO, pixels: NDArray[Any], colours: int, metadata: Metadata) -> None:
    """Write (H, W, C) uint8 or uint16, with Deflate. A channel after the `colours` is alpha."""
    exif = Exif(metadata.exif)
    height, width, channels = pixels.shape
    rows = max(_STRIP_BYTES // pixels[0].nbytes, 1)
    strips = [_compress(pixels[top : top + rows], exif.order) for top in range(0, height, rows)]
    sizes = [len(strip) for strip in strips]
    if sum(sizes) > 2**32 - 2**26:
        raise ValueError("the image does not fit in a TIFF's 4 GiB; write a PNG")

    tags = exif.descriptive_tags() | exif.resolution_tags(metadata.dpi) | extra_tags(exif, metadata)
    tags |= {
        Tiff.IMAGEWIDTH: exif.integers(LONG, width),
        Tiff.IMAGELENGTH: exif.integers(LONG, height),
        Tiff.SAMPLESPERPIXEL: exif.integers(SHORT, channels),
        Tiff.BITSPERSAMPLE: exif.integers(SHORT, *[8 * pixels.itemsize] * channels),
        Tiff.PHOTOMETRIC_INTERPRETATION: exif.integers(SHORT, _PHOTOMETRIC[colours]),
        Tiff.PLANAR_CONFIGURATION: exif.integers(SHORT, _INTERLEAVED),
        Tiff.COMPRESSION: exif.integers(SHORT, _DEFLATE),
        Tiff.PREDICTOR: exif.integers(SHORT, _HORIZONTAL_DIFFERENCES),
        Tiff.ROWSPERSTRIP: exif.integers(LONG, rows),
        Tiff.STRIPBYTECOUNTS: exif.integers(LONG, *sizes),
    }
    if exif.orientation() != 1:  # The pixels are upright, whatever a damaged tag says.
        tags.pop(Tiff.ExifTags.Base.Orientation, None)
    if channels > colours:
        tags[Tiff.EXTRASAMPLES] = exif.integers(SHORT, _STRAIGHT_ALPHA)
    if metadata.icc:
        tags[Tiff.ICCPROFILE] = Field(UNDEFINED, metadata.icc)
    if metadata.xmp:
        tags[Tiff.XMP] = Field(BYTE, metadata.xmp)
    head = b""
    for _ in range(2):  # The first pass measures the head, whose size does not depend on offsets.
        tags[Tiff.STRIPOFFSETS] = exif.integers(LONG, *accumulate(sizes[:-1], initial=len(head)))
        head = exif.serialise(tags)
    file.writelines([head, *strips])


def extra_tags(exif: Exif, metadata: Metadata) -> Directory:
    """Entries for the first directory that hold the IPTC records and the comments."""
    tags: Directory = {}
    if metadata.iptc:
        # By convention they are declared as longs, though they are bytes.
        tags[Tiff.IPTC_NAA_CHUNK] = Field(LONG, metadata.iptc + bytes(-len(metadata.iptc) % 4))
    if not (text := "\n".join(map(as_text, metadata.comments))):
        return tags
    camera = exif.root.get(EXIF_DIRECTORY)
    camera = camera if isinstance(camera, dict) else {}
    taken = camera.get(_USER_COMMENT)
    if not (isinstance(taken, Field) and bytes(taken.value[8:]).strip(b"\0 ")):
        wide = b"UNICODE\0" + text.encode("utf-16-le" if exif.order == "<" else "utf-16-be")
        value = b"ASCII\0\0\0" + text.encode() if text.isascii() else wide
        tags[EXIF_DIRECTORY] = camera | {_USER_COMMENT: Field(UNDEFINED, value)}
    elif _WINDOWS_COMMENT not in exif.root:
        tags[_WINDOWS_COMMENT] = Field(BYTE, f"{text}\0".encode("utf-16-le"))
    return tags


def _compress(rows: NDArray[Any], order: str) -> bytes:
    differences = np.diff(rows, axis=1, prepend=np.zeros_like(rows[:, :1]))
    stored = differences.astype(rows.dtype.newbyteorder("<" if order == "<" else ">"))
    return zlib.compress(stored.tobytes(), 3)
