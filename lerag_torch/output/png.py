"""PNG in 8 or 16 bits."""

import io
import struct
import zlib
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray
from PIL import Image, PngImagePlugin

from ..metadata import iptc
from ..metadata.record import Metadata, as_text

# Higher levels take several times as long on restored photos, for a few percent.
_COMPRESSION = 3
_ROWS_PER_CHUNK = 64
_SIGNATURE_SIZE, _HEADER_END = 8, 33
_UP_FILTER = 2
_COLOUR_TYPES = {2: 4, 3: 2, 4: 6}


def write_png(file: BinaryIO, pixels: NDArray[Any], metadata: Metadata) -> None:
    """Write (H, W, C) uint8 or uint16: gray or RGB, and perhaps alpha."""
    height, width, channels = pixels.shape
    if pixels.dtype == np.uint8 or channels == 1:
        _write_with_pillow(file, pixels[..., 0] if channels == 1 else pixels, metadata)
        return
    # Pillow has only plain gray in 16 bits. It still writes the metadata, around a dummy pixel.
    template = io.BytesIO()
    _write_with_pillow(template, np.zeros((1, 1, channels), np.uint8), metadata)
    parts = template.getvalue()
    file.write(parts[:_SIGNATURE_SIZE])
    _write_chunk(file, b"IHDR", struct.pack(">IIBB3x", width, height, 16, _COLOUR_TYPES[channels]))
    file.write(parts[_HEADER_END : parts.rindex(b"IDAT") - 4])
    compressor, above = (
        zlib.compressobj(_COMPRESSION),
        np.zeros((1, width * channels * 2), np.uint8),
    )
    for top in range(0, height, _ROWS_PER_CHUNK):
        rows = (
            pixels[top : top + _ROWS_PER_CHUNK]
            .astype(">u2")
            .reshape(-1, width * channels)
            .view(np.uint8)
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
    if metadata.iptc:
        # ImageMagick's form, which exiftool and exiv2 read too.
        resources = iptc.to_resources(metadata.iptc)
        digits = resources.hex("\n", -36)
        text.add_text("Raw profile type iptc", f"\niptc\n{len(resources):8}\n{digits}\n", zip=True)
    for comment in metadata.comments:
        text.add_text("Comment", as_text(comment))
    for kind, content in metadata.png_chunks:
        text.add(kind, content)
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
