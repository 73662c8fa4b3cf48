"""The metadata of PNG, WebP and TIFF files."""

import struct
import zlib
from collections.abc import Iterator

from PIL import Image

from ..metadata import iptc
from ..metadata.directories import SIGNATURES, Field
from ..metadata.exif import Exif
from ..metadata.record import Metadata

_TIFF_XMP, _TIFF_IPTC, _TIFF_PHOTOSHOP = 700, 33723, 34377
_COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_TEXT_CHUNKS = (b"tEXt", b"zTXt", b"iTXt")
_LONGEST_TEXT = 1 << 26


def raster_metadata(image: Image.Image, data: bytes) -> Metadata:
    """Collect what is intact in a file, given Pillow's view of it and its bytes."""
    if image.format == "TIFF":
        return _of_tiff(image, data)
    if image.format == "PNG":
        return _of_png(image, data)
    tags = Exif(exif := _checked_exif(image.info.get("exif")))
    records = iptc.from_resources(_value(tags, _TIFF_IPTC))
    return Metadata(image.info.get("icc_profile"), exif, image.info.get("xmp"), tags.dpi(), records)


def _value(tags: Exif, tag: int) -> bytes:
    return bytes(field.value) if isinstance(field := tags.root.get(tag), Field) else b""


def _checked_exif(data: bytes | None) -> bytes | None:
    data = (data or b"").removeprefix(b"Exif\0\0")
    return data if len(data) >= 8 and data[:4] in SIGNATURES else None


def _of_tiff(image: Image.Image, data: bytes) -> Metadata:
    # A BigTIFF has other directories, which only Pillow reads.
    tags = Exif(data if data[:4] in SIGNATURES else _checked_exif(image.getexif().tobytes()))
    return Metadata(
        icc=image.info.get("icc_profile"),
        exif=tags.serialise(kept, in_place=False) if (kept := tags.descriptive_tags()) else None,
        xmp=_value(tags, _TIFF_XMP) or None,
        dpi=tags.dpi(),
        iptc=iptc.from_resources(_value(tags, _TIFF_IPTC) or _value(tags, _TIFF_PHOTOSHOP)),
    )


def _of_png(image: Image.Image, data: bytes) -> Metadata:
    found: dict[bytes, bytes] = {}
    comments, others = [], []
    for kind, content in _chunks(data):
        keyword = content.partition(b"\0")[0] if kind in _TEXT_CHUNKS else b""
        if kind == b"eXIf":
            found[b"exif"] = content
        elif keyword.lower() == b"comment":
            comments.append(_text(kind, content))
        elif keyword == b"XML:com.adobe.xmp":
            found[b"xmp"] = _text(kind, content)
        elif (profile := keyword.removeprefix(b"Raw profile type ")) != keyword:
            found.setdefault(profile.lower(), _raw_profile(_text(kind, content)))
        else:
            others.append((kind, content))
    exif = _checked_exif(found.get(b"exif") or found.get(b"app1"))
    dpi = image.info.get("dpi")
    return Metadata(
        icc=image.info.get("icc_profile"),
        exif=exif,
        xmp=found.get(b"xmp") or None,
        dpi=dpi if dpi and 0 < min(dpi) <= max(dpi) < 2**16 else Exif(exif).dpi(),
        iptc=iptc.from_resources(found.get(b"iptc") or found.get(b"8bim", b"")),
        comments=tuple(filter(None, comments)),
        png_chunks=tuple(others),
    )


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Those that hold metadata, also after the pixels."""
    position, kind = 8, b""
    while kind != b"IEND" and position + 12 <= len(data):
        size, kind = struct.unpack_from(">I4s", data, position)
        if kind in (b"eXIf", *_COLOUR_CHUNKS, *_TEXT_CHUNKS):
            yield kind, data[position + 8 : position + 8 + size]
        position += size + 12


def _text(kind: bytes, content: bytes) -> bytes:
    """A text chunk's text, in UTF-8."""
    text, is_compressed = content.partition(b"\0")[2], kind == b"zTXt"
    if kind == b"iTXt":
        text, is_compressed = text[2:].split(b"\0", 2)[-1], text[:1] == b"\1"
    elif is_compressed:
        text = text[1:]
    try:
        text = zlib.decompressobj().decompress(text, _LONGEST_TEXT) if is_compressed else text
    except zlib.error:
        return b""
    return text if kind == b"iTXt" else text.decode("latin-1").encode()


def _raw_profile(text: bytes) -> bytes:
    """ImageMagick's form: a name, a length, and hexadecimal digits."""
    try:
        return bytes.fromhex(text.split(None, 2)[2].decode())
    except (ValueError, IndexError):
        return b""
