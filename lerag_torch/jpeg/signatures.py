"""Telling file formats apart by their first bytes."""

import re

SOI = b"\xff\xd8"
_OTHER_FORMATS = {
    "a PNG": rb"\x89PNG",
    "a WebP": rb"RIFF....WEBP",
    "an AVIF": rb"....ftypavi[fs]",
    "a HEIC": rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)",
    "a GIF": rb"GIF8[79]a",
    "a TIFF or camera raw": rb"II\*\x00|MM\x00\*",
    "a BMP": rb"BM....\x00\x00\x00\x00",
    "a JPEG 2000": rb"\x00\x00\x00\x0cjP  |\xff\x4f\xff\x51",
    "a JPEG XL": rb"\x00\x00\x00\x0cJXL |\xff\x0a",
    "a PDF": rb"%PDF",
    "an HTML": rb"(?i)\s*<(!doctype html|html)",
}


def other_format(data: bytes) -> str | None:
    """What a file that is no JPEG seems to be, such as "a PNG"."""
    found = (name for name, start in _OTHER_FORMATS.items() if re.match(start, data, re.DOTALL))
    return next(found, None)
