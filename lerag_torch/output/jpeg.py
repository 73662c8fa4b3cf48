"""JPEG output. The metadata segments are ours, since Pillow lacks IPTC and long ones."""

import io
import struct
from collections.abc import Iterator
from typing import Any, BinaryIO

from numpy.typing import NDArray
from PIL import Image

from ..metadata import iptc, xmp
from ..metadata.record import Metadata
from ..reading.jpeg.header import APP1, APP2, APP13, COMMENT
from ..reading.jpeg.markers import segment
from ..reading.jpeg.metadata import EXIF, ICC, XMP, XMP_EXTENSION

# Subsampling would undo what was gained in chroma, so only small files get it.
_FULL_CHROMA_FROM = 90
_LARGEST_PAYLOAD = 65533
_JFIF_END = 20


def default_quality(level: float = 1.0) -> int:
    """About the lowest that keeps nine tenths of the gain, for an input of this `damage_level`."""
    return 100 - min(int(2 * max(level, 1) ** 0.65), 10)


def write_jpeg(
    file: BinaryIO, pixels: NDArray[Any], quality: int | None, metadata: Metadata
) -> None:
    """Write (H, W, 1 or 3) uint8."""
    quality, encoded = quality or default_quality(), io.BytesIO()
    options: dict[str, Any] = {"quality": quality}
    if pixels.shape[2] == 3:
        options["subsampling"] = "4:4:4" if quality >= _FULL_CHROMA_FROM else "4:2:0"
    if metadata.dpi:
        options["dpi"] = [min(max(round(each), 1), 65535) for each in metadata.dpi]
    image = Image.fromarray(pixels[..., 0] if pixels.shape[2] == 1 else pixels)
    try:
        image.save(encoded, "JPEG", optimize=True, **options)
    except OSError:
        # Optimising needs the whole file in a buffer, which Pillow sizes too small for noise.
        image.save(encoded := io.BytesIO(), "JPEG", **options)
    data = encoded.getbuffer()
    file.writelines([data[:_JFIF_END], *_segments(metadata), data[_JFIF_END:]])


def _segments(metadata: Metadata) -> Iterator[bytes]:
    yield from _repeated(APP1, EXIF, metadata.exif)
    if metadata.xmp:
        packet, extension = xmp.split(metadata.xmp, _LARGEST_PAYLOAD - len(XMP) - 2)
        yield segment(APP1, XMP + packet)
        signature, offset = XMP_EXTENSION + (xmp.extension_id(packet) or b""), 0
        for part in _parts(extension, len(signature) + 8):
            yield segment(
                APP1, signature + struct.pack(">II", len(extension or b""), offset) + part
            )
            offset += len(part)
    if len(parts := _parts(metadata.icc, len(ICC) + 2)) > 255:
        raise ValueError("the colour profile is too long for a JPEG; use PNG or TIFF")
    for number, part in enumerate(parts, 1):
        yield segment(APP2, ICC + bytes((number, len(parts))) + part)
    yield from _repeated(APP13, iptc.PHOTOSHOP, metadata.iptc and iptc.to_resources(metadata.iptc))
    for comment in metadata.comments:
        yield from _repeated(COMMENT, b"", comment)


def _repeated(marker: int, signature: bytes, data: bytes | None) -> list[bytes]:
    return [segment(marker, signature + part) for part in _parts(data, len(signature))]


def _parts(data: bytes | None, overhead: int) -> list[bytes]:
    size = _LARGEST_PAYLOAD - overhead
    return [data[start : start + size] for start in range(0, len(data), size)] if data else []
