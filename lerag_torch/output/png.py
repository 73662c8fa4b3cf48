"""PNG in 8 or 16 bits."""

import io
import struct
import zlib
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image, PngImagePlugin

from ..jpeg.metadata import Metadata

# Higher levels take several times as long on restored photos, for a few percent.
_COMPRESSION = 3
_ROWS_PER_CHUNK = 64
_SIGNATURE_SIZE, _HEADER_END = 8, 33
_TRUE_COLOUR, _UP_FILTER = 2, 2


def write_png(file: BinaryIO, pixels: NDArray[Any], metadata: Metadata) -> None:
    """Write (H, W, 1 or 3) uint8 or uint16."""
    height, width, channels = pixels.shape
    if pixels.dtype == np.uint8 or channels == 1:
        _write_with_pillow(file, pixels[..., 0] if channels == 1 else pixels, metadata)
        return
    # Pillow has no 16-bit RGB. It still writes the metadata, around one pixel that we replace.
    template = io.BytesIO()
    _write_with_pillow(template, np.zeros((1, 1, 3), np.uint8), metadata)
    parts = template.getvalue()
    file.write(parts[:_SIGNATURE_SIZE])
    _write_chunk(file, b"IHDR", struct.pack(">IIBB3x", width, height, 16, _TRUE_COLOUR))
    file.write(parts[_HEADER_END : parts.rindex(b"IDAT") - 4])
    compressor, above = zlib.compressobj(_COMPRESSION), np.zeros((1, width * 6), np.uint8)
    for top in range(0, height, _ROWS_PER_CHUNK):
        rows = (
            pixels[top : top + _ROWS_PER_CHUNK].astype(">u2").reshape(-1, width * 3).view(np.uint8)
        )
        filtered = np.insert(np.diff(rows, axis=0, prepend=above), 0, _UP_FILTER, axis=1)
        if data := compressor.compress(filtered.tobytes()):
            _write_chunk(file, b"IDAT", data)
        above = rows[-1:]
    _write_chunk(file, b"IDAT", compressor.flush())
    _write_chunk(file, b"IEND", b"")


def _write_with_pillow(file: BinaryIO, pixels: NDArray[Any], metadata: Metadata) -> None:
    text = PngImagePlugin.PngInfo()
    if metadata.xmp:
        text.add(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + metadata.xmp)
    Image.fromarray(pixels).save(
        file,
        "PNG",
        compress_level=_COMPRESSION,
        icc_profile=metadata.icc,
        exif=metadata.exif,
        dpi=metadata.dpi,
        pnginfo=text,
    )


def _write_chunk(file: BinaryIO, kind: bytes, data: bytes) -> None:
    file.write(struct.pack(">I", len(data)) + kind + data)
    file.write(struct.pack(">I", zlib.crc32(data, zlib.crc32(kind))))
