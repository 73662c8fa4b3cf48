"""PNG. libpng sees only the chunks that hold pixels, so faults in the others cost no picture."""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import replace

import imagecodecs

from ..errors import JpegError
from ..metadata import iptc
from ..metadata.exif import CENTIMETRES_PER_INCH, Exif
from ..metadata.record import LARGEST_METADATA, Metadata, check_metadata_size
from ..picture import Picture
from .raster import check_frames, checked_exif, of_levels
from .source import Limits, warn

_SIGNATURE_SIZE = 8
_PIXEL_CHUNKS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT")
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_END = b"\0\0\0\0IEND\xaeB`\x82"
_PER_METRE = 1


def read(data: bytes, limits: Limits, name: str | None) -> Picture:
    """At its own depth, with any transparent colour as alpha."""
    kept, others, damaged = [memoryview(data)[:_SIGNATURE_SIZE]], [], set()
    for kind, chunk in _chunks(data):
        content, is_intact = chunk[8:-4], zlib.crc32(chunk[4:-4]) == int.from_bytes(chunk[-4:])
        if kind in _PIXEL_CHUNKS:
            if not is_intact:
                raise JpegError(f"truncated or corrupt image data (in {kind.decode()})")
            kept.append(chunk)
        elif is_intact:
            others.append((kind, bytes(content)))
        else:
            damaged.add(kind.decode())
        if kind == b"IHDR":
            limits.check_size(*struct.unpack_from(">II", content)[::-1])
        elif kind == b"acTL" and is_intact:
            check_frames(int.from_bytes(content[:4]))
    metadata = _metadata(others)
    picture = of_levels(imagecodecs.png_decode(b"".join([*kept, _END])))
    if damaged:
        warn(
            name,
            f"left out {', '.join(sorted(damaged))} for a wrong checksum; the pixels are whole",
        )
    return replace(picture, metadata=metadata)


def read_metadata(data: bytes) -> Metadata:
    """Without decoding the pixels."""
    others = ((kind, chunk) for kind, chunk in _chunks(data) if kind not in _PIXEL_CHUNKS)
    return _metadata([(kind, bytes(chunk[8:-4])) for kind, chunk in others])


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    """Each one's type, and all of it. Whether any pixels are missing is for libpng to say."""
    position, view = _SIGNATURE_SIZE, memoryview(data)
    while position + 12 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, position)
        if kind == b"IEND" or not kind.isalpha() or (end := position + size + 12) > len(data):
            return
        yield kind, view[position:end]
        position = end


def _metadata(chunks: list[tuple[bytes, bytes]]) -> Metadata:
    found: dict[bytes, bytes] = {}
    comments, others, size = [], [], 0
    for kind, content in chunks:
        if kind not in (b"eXIf", b"iCCP", b"pHYs", *_COLOUR_CHUNKS, *_TEXT_CHUNKS):
            continue
        keyword = content.partition(b"\0")[0] if kind in _TEXT_CHUNKS else b""
        text = _expanded(kind, content, LARGEST_METADATA - size)
        check_metadata_size(size := size + max(len(text), len(content)))
        if kind in (b"eXIf", b"iCCP", b"pHYs"):
            found[kind] = text
        elif keyword.lower() == b"comment":
            comments.append(text if kind == b"iTXt" else text.decode("latin-1").encode())
        elif keyword == b"XML:com.adobe.xmp":
            found[b"xmp"] = text
        elif (profile := keyword.removeprefix(b"Raw profile type ")) != keyword:
            found.setdefault(profile.lower(), _raw_profile(text))
        else:
            others.append((kind, content))
    exif = checked_exif(found.get(b"eXIf") or found.get(b"exif") or found.get(b"app1"))
    return Metadata(
        icc=found.get(b"iCCP") or None,
        exif=exif,
        xmp=found.get(b"xmp") or None,
        dpi=_dpi(found.get(b"pHYs", b"")) or Exif(exif).dpi(),
        iptc=iptc.from_resources(found.get(b"iptc") or found.get(b"8bim", b"")),
        comments=tuple(filter(None, comments)),
        png_chunks=tuple(others),
    )


def _expanded(kind: bytes, content: bytes, room: int) -> bytes:
    """What a chunk holds after any keyword; at most a byte more than there is `room` for."""
    if kind not in (b"iCCP", *_TEXT_CHUNKS):
        return content
    text, is_compressed = content.partition(b"\0")[2], kind != b"tEXt"
    if kind == b"iTXt":
        text, is_compressed = text[2:].split(b"\0", 2)[-1], text[:1] == b"\1"
    elif is_compressed:
        text = text[1:]
    try:
        return zlib.decompressobj().decompress(text, room + 1) if is_compressed else text
    except zlib.error:
        return b""


def _dpi(content: bytes) -> tuple[float, float] | None:
    if len(content) != 9 or content[8] != _PER_METRE:
        return None
    across, down = (n * CENTIMETRES_PER_INCH / 100 for n in struct.unpack_from(">II", content))
    return (across, down) if 0 < min(across, down) <= max(across, down) < 2**16 else None


def _raw_profile(text: bytes) -> bytes:
    """ImageMagick's form: a name, a length, and hexadecimal digits."""
    try:
        return bytes.fromhex(text.split(None, 2)[2].decode())
    except (ValueError, IndexError):
        return b""
