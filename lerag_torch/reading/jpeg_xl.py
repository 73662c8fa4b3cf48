"""JPEG XL. One that was made from a JPEG gives that JPEG back."""

import struct
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..errors import JpegError
from ..metadata.record import LARGEST_METADATA, Metadata, check_metadata_size
from ..picture import Picture
from .raster import UNSUPPORTED_SAMPLES, checked_exif, full_range, metadata_in, of_levels
from .source import Limits, needing

_BARE = b"\xff\x0a"
_RATIOS = ((1, 1), (12, 10), (4, 3), (3, 2), (16, 9), (5, 4), (2, 1))
_HEADER_BYTES = 64
_METADATA = (b"Exif", b"xml ", b"brob")


def read(data: bytes, limits: Limits, name: str | None) -> Picture:
    """Upright, at its own depth."""
    import imagecodecs

    from .jpeg.reader import jpeg_picture

    if (original := original_jpeg(data, limits)) is not None:
        return jpeg_picture(original, name, limits)
    bits, boxes = _checked_depth(data, limits), _metadata_boxes(data)
    # imagecodecs keeps every bit of the pixels, but does not tell their profile.
    *_, profile, _ = needing("pillow_jxl", "jxl", "JPEG XL").Decoder()(data)
    levels = imagecodecs.jpegxl_decode(data)
    if levels.dtype.kind != "u" or np.atleast_3d(levels).shape[2] > 4:
        raise JpegError("JPEG XL is supported in gray or RGB, with or without alpha")
    exif = boxes.get(b"Exif", b"")
    # It begins with an offset, which some writers leave out.
    exif = checked_exif(exif) or exif[4 + int.from_bytes(exif[:4]) :]
    info = {"icc_profile": bytes(profile), "exif": exif}
    metadata = metadata_in(info | {"xmp": boxes.get(b"xml ")})
    return replace(of_levels(full_range(levels, bits)), metadata=metadata.upright())


def read_metadata(data: bytes) -> Metadata:
    """It costs a decode."""
    return read(data, Limits(), None).metadata


def original_jpeg(data: bytes, limits: Limits) -> bytes | None:
    """The JPEG file that it was made from without loss, if any."""
    import imagecodecs

    if all(kind != b"jbrd" for kind, _ in _boxes(data)):
        return None
    _checked_depth(data, limits)
    _metadata_boxes(data)
    return bytes(imagecodecs.jpegxl_decode_jpeg(data, numthreads=1))


def _boxes(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    position, view = 0, memoryview(data)
    if data.startswith(_BARE):
        yield b"jxlc", view
        return
    while position + 8 <= len(data):
        (size, kind), start = struct.unpack_from(">I4s", data, position), position + 8
        if size == 1:
            size, start = int.from_bytes(data[start : start + 8]), start + 8
        position = max(position + size, start) if size else len(data)
        yield kind, view[start:position]


def _metadata_boxes(data: bytes) -> dict[bytes, bytes]:
    import imagecodecs

    found, size = {}, 0
    for kind, content in ((kind, bytes(box)) for kind, box in _boxes(data) if kind in _METADATA):
        if kind == b"brob":
            try:
                room = LARGEST_METADATA - size + 1
                kind, content = content[:4], bytes(imagecodecs.brotli_decode(content[4:], out=room))
            except imagecodecs.BrotliError:
                raise JpegError("its metadata is corrupt, or over the limit") from None
        check_metadata_size(size := size + len(content))
        found[kind] = content
    return found


class _Bits:
    def __init__(self, data: bytes) -> None:
        self.value = int.from_bytes(data, "little")

    def take(self, count: int) -> int:
        self.value, taken = divmod(self.value, 1 << count)
        return taken

    def number(self, *choices: tuple[int, int]) -> int:
        """Two bits choose how many more there are, and what is added to them."""
        count, offset = choices[self.take(2)]
        return self.take(count) + offset

    def size(self, is_preview: bool = False) -> tuple[int, int]:
        is_in_eights = self.take(1)

        def side() -> int:
            if is_preview and is_in_eights:
                return 8 * self.number((0, 16), (0, 32), (5, 1), (9, 33))
            if is_preview:
                return self.number((6, 1), (8, 65), (10, 321), (12, 1345))
            return (
                8 * (self.take(5) + 1)
                if is_in_eights
                else self.number((9, 1), (13, 1), (18, 1), (30, 1))
            )

        height, ratio = side(), self.take(3)
        return height, height * _RATIOS[ratio - 1][0] // _RATIOS[ratio - 1][1] if ratio else side()


def _checked_depth(data: bytes, limits: Limits) -> int:
    """The bits of a sample. The libraries tell nothing until they have decoded all of it."""
    parts = (
        box[4 * (kind == b"jxlp") :] for kind, box in _boxes(data) if kind in (b"jxlc", b"jxlp")
    )
    bits = _Bits(b"".join(part[:_HEADER_BYTES] for part in parts)[len(_BARE) : _HEADER_BYTES])
    limits.check_size(*bits.size())
    if bits.take(1):  # Everything has its default.
        return 8
    if bits.take(1):
        bits.take(3)  # The orientation.
        for is_preview in (False, True):
            if bits.take(1):
                bits.size(is_preview)
        if bits.take(1):
            raise JpegError("this is an animation; only still images are restored")
    if bits.take(1) or (depth := bits.number((0, 8), (0, 10), (0, 12), (6, 1))) > 16:
        raise JpegError(UNSUPPORTED_SAMPLES)
    return depth
