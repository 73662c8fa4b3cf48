"""Decoding the scans, and judging whether they hold every block.

libjpeg reports only its first complaint, so a harmless one can hide real damage. Then the scans
are decoded again with junk behind each stretch of data: whole data never reaches that junk.
"""

import re
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..signatures import SOI
from .header import Header, Scan
from .libjpeg import read_indices

_EOI = b"\xff\xd9"
_STRAY_BYTES = re.compile(r"(\d+) extraneous bytes before marker 0x(\w\w)")
_HARMLESS_STRAY_BYTES = 16
_RESTART = re.compile(rb"(?<!\xff)\xff+([\xd0-\xd7])")
_FIRST_RESTART = 0xD0
_JUNK = bytes(number * 89 % 251 for number in range(1, 49))
# An arithmetic encoder leaves out the zeros at the end, which its decoder then reads.
_IMPLIED_ZEROS = bytes(6)


class Scans(NamedTuple):
    """Each component's indices; what they lack, if anything; an oddity that might be corruption."""

    planes: list[NDArray[np.int16]]
    damage: str | None = None
    doubt: str | None = None


def read_scans(header: Header) -> Scans:
    """Decode the image's scans."""
    planes, complaint = _decode(header, [scan.data for scan in header.scans])
    stray = _STRAY_BYTES.search(complaint)
    if complaint and not stray:
        reason = complaint.removeprefix("Corrupt JPEG data: ")
        is_short = "premature end" in reason.lower() or "0xd9 instead of" in reason
        fault = "corrupt" if not is_short else _short(header)
        return Scans(planes, f"{fault} image data ({reason})")
    # Arithmetic decoding never complains of running out.
    is_unproved = header.arithmetic and not header.has_end_marker
    if not (stray or is_unproved) or (stray and _is_final_padding(stray, header)):
        return Scans(planes)
    if not all(map(_has_its_restarts, header.scans)):
        return Scans(planes, f"{_short(header)} image data (a restart marker is missing)")
    again, _ = _decode(header, [_with_junk(scan, header) for scan in header.scans])
    if not all(map(np.array_equal, planes, again)):
        return Scans(planes, f"{_short(header)} image data (some blocks are missing)")
    oddity = f"{stray[1]} stray bytes" if stray else "no end marker"
    return Scans(planes, doubt=f"every block is present, but the image data has {oddity}")


def _decode(header: Header, data: list[memoryview]) -> tuple[list[NDArray[np.int16]], str]:
    pairs = zip((scan.segments for scan in header.scans), data, strict=True)
    return read_indices([SOI, *(p for pair in pairs for p in pair), _EOI], header.block_counts)


def _short(header: Header) -> str:
    return "truncated or corrupt" if header.has_end_marker else "truncated"


def _is_final_padding(stray: re.Match[str], header: Header) -> bool:
    """Corruption that ends a scan early also leaves bytes over, but many, and varied ones."""
    if not header.has_end_marker or int(stray[2], 16) != _EOI[1]:
        return False
    last, count = header.scans[-1], int(stray[1])
    is_padding = count <= _HARMLESS_STRAY_BYTES or len(set(last.data[-count:])) == 1
    # Where a restart marker was due, the end marker means that the rest is missing.
    return is_padding and _has_its_restarts(last)


def _has_its_restarts(scan: Scan) -> bool:
    found = [marker[0] - _FIRST_RESTART for marker in _RESTART.findall(scan.data)]
    return len(found) >= scan.restarts and all(
        marker == number % 8 for number, marker in enumerate(found[: scan.restarts])
    )


def _with_junk(scan: Scan, header: Header) -> memoryview:
    junk = _IMPLIED_ZEROS * header.arithmetic + _JUNK
    data = bytes(scan.data).rstrip(b"\xff")
    if not header.has_end_marker and scan is header.scans[-1]:
        # An unfinished download may be filled up with zeros, which decode like blocks.
        data = data[: len(data.rstrip(b"\0")) + 2]
    return memoryview(_RESTART.sub(lambda marker: junk + marker[0], data) + junk)
