"""Telling file formats apart by their first bytes."""

import re

SOI = b"\xff\xd8"
_OTHER_FORMATS = {
    "PNG": rb"\x89PNG",
    "WebP": rb"RIFF....WEBP",
    "AVIF": rb"....ftyp(m[is]f1(....){1,8}?)?avi[fs]",
    "HEIC": rb"....ftyp(hei[cxms]|hev[cx]|m[is]f1)",
    "GIF": rb"GIF8[79]a",
    "TIFF": rb"II[*+]\x00|MM\x00[*+]",
    "BMP": rb"BM.{12}[\x0c\x28\x34\x38\x40\x6c\x7c]\x00\x00\x00|BM....\x00\x00\x00\x00",
    "PPM": rb"P[1-6]\s",
    "JPEG 2000": rb"\x00\x00\x00\x0cjP  |\xff\x4f\xff\x51",
    "JPEG XL": rb"\x00\x00\x00\x0cJXL |\xff\x0a",
    "PDF": rb"%PDF",
    "ZIP": rb"PK\x03\x04",
    "RAR": rb"Rar!",
    "HTML": rb"(?i)\s*<(!doctype html|html)",
}


def format_of(data: bytes) -> str | None:
    """What a file that is no JPEG seems to be, such as "PNG"."""
    found = (name for name, start in _OTHER_FORMATS.items() if re.match(start, data, re.DOTALL))
    return next(found, None)


def named(kind: str) -> str:
    """With its article."""
    return f"an {kind}" if kind in ("AVIF", "HTML") else f"a {kind}"
