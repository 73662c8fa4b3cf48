"""The metadata in a JPEG's segments."""

import struct

from ...metadata import iptc, xmp
from ...metadata.directories import SIGNATURES
from ...metadata.exif import CENTIMETRES_PER_INCH, Exif
from ...metadata.record import Metadata
from .header import APP0, APP1, APP2, APP13, COMMENT, Header

EXIF, ICC = b"Exif\0\0", b"ICC_PROFILE\0"
XMP, XMP_EXTENSION = b"http://ns.adobe.com/xap/1.0/\0", b"http://ns.adobe.com/xmp/extension/\0"


def read_metadata(header: Header) -> Metadata:
    """Collect what is intact; damaged metadata never stops a decode."""
    exif = b"".join(header.payloads(APP1, EXIF)).removeprefix(EXIF)
    has_exif = len(exif) >= 8 and exif[:4] in SIGNATURES
    return Metadata(
        icc=_icc_profile(header),
        exif=exif if has_exif else None,
        xmp=_xmp(header),
        dpi=_jfif_dpi(header) or Exif(exif).dpi(),
        iptc=iptc.from_resources(b"".join(header.payloads(APP13, iptc.PHOTOSHOP))),
        comments=tuple(filter(None, header.payloads(COMMENT, b""))),
    )


def _xmp(header: Header) -> bytes | None:
    packet = next(iter(header.payloads(APP1, XMP)), None)
    if packet is None or (digest := xmp.extension_id(packet)) is None:
        return packet
    # Each part begins with the total length and its own offset, so the parts sort as bytes.
    parts = sorted(header.payloads(APP1, XMP_EXTENSION + digest))
    return xmp.merged(packet, b"".join(part[8:] for part in parts))


def _icc_profile(header: Header) -> bytes | None:
    chunks = sorted(each for each in header.payloads(APP2, ICC) if len(each) > 2)
    expected = [(number + 1, len(chunks)) for number in range(len(chunks))]
    if not chunks or [(chunk[0], chunk[1]) for chunk in chunks] != expected:
        return None
    return b"".join(chunk[2:] for chunk in chunks)


def _jfif_dpi(header: Header) -> tuple[float, float] | None:
    for payload in header.payloads(APP0, b"JFIF\0"):
        if len(payload) >= 7:
            unit, across, down = struct.unpack_from(">BHH", payload, 2)
            if unit in (1, 2) and across and down:
                scale = CENTIMETRES_PER_INCH if unit == 2 else 1
                return across * scale, down * scale
    return None
