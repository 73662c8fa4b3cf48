"""Parsing a JPEG's marker segments, so that libjpeg only ever sees a clean, checked stream."""

import math
import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from ..errors import JpegError

SOI, EOI = b"\xff\xd8", b"\xff\xd9"
APP0, APP1, APP2, APP14 = 0xE0, 0xE1, 0xE2, 0xEE
_DHT, _DAC, _END, _SOS, _DQT, _DRI, _DHP = 0xC4, 0xCC, 0xD9, 0xDA, 0xDB, 0xDD, 0xDE
# Frame marker: (progressive, arithmetic).
_FRAMES = {
    0xC0: (False, False),
    0xC1: (False, False),
    0xC2: (True, False),
    0xC9: (False, True),
    0xCA: (True, True),
}
_LOSSLESS = {0xC3, 0xCB, 0xF7}
_HIERARCHICAL = {0xC5, 0xC6, 0xC7, 0xCD, 0xCE, 0xCF, _DHP}
_LARGEST_SIDE = 65500  # libjpeg's limit

# Between segments, whatever is not a known marker is junk.
_NEXT_SEGMENT = re.compile(rb"\xff[\xc0-\xcf\xd9-\xef\xf7\xfe]")
# Inside a scan, FF 00 is data and FF D0..D7 are restarts.
_END_OF_SCAN = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")

_ZIGZAG = sorted(
    range(64),
    key=lambda i: (i // 8 + i % 8, i // 8 if (i // 8 + i % 8) % 2 else i % 8),
)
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


class Component(NamedTuple):
    """One entry of the frame header. `sampling` is (vertical, horizontal)."""

    identifier: int
    sampling: tuple[int, int]
    table_slot: int


@dataclass
class Header:
    """What the markers say. `tables` has each scanned component's 64 steps, row by row."""

    size: tuple[int, int] = (0, 0)
    components: list[Component] = field(default_factory=list)
    progressive: bool = False
    arithmetic: bool = False
    tables: dict[int, list[int]] = field(default_factory=dict)
    scans: int = 0
    metadata: list[tuple[int, bytes]] = field(default_factory=list)
    damage: str | None = None
    # The file without metadata, junk or trailing data, in pieces.
    stream: list[bytes | memoryview] = field(default_factory=list)

    def payloads(self, marker: int, signature: bytes) -> list[bytes]:
        """What follows `signature` in each application segment that starts with it."""
        return [
            payload[len(signature) :]
            for kind, payload in self.metadata
            if kind == marker and payload.startswith(signature)
        ]

    @property
    def sampling(self) -> tuple[tuple[int, int], ...]:
        """Each component's factors. Those of a lone component mean nothing, and read (1, 1)."""
        if len(self.components) == 1:
            return ((1, 1),)
        return tuple(component.sampling for component in self.components)

    @property
    def block_counts(self) -> list[tuple[int, int]]:
        """Each component's (rows, columns) of blocks."""
        most_rows, most_columns = map(max, zip(*self.sampling, strict=True))
        height, width = self.size
        return [
            (-(-height * rows // (8 * most_rows)), -(-width * columns // (8 * most_columns)))
            for rows, columns in self.sampling
        ]

    @property
    def colour_space(self) -> str:
        """libjpeg's rule: JFIF first, then Adobe's flag, then the component identifiers."""
        adobe = [payload[6] for payload in self.payloads(APP14, b"Adobe") if len(payload) > 6]
        if len(self.components) == 1:
            return "gray"
        if len(self.components) == 4:
            return "YCCK" if adobe and adobe[-1] != 0 else "CMYK"
        if any(len(payload) >= 9 for payload in self.payloads(APP0, b"JFIF\0")):
            return "YCbCr"
        if adobe:
            return "RGB" if adobe[-1] == 0 else "YCbCr"
        return "RGB" if bytes(each.identifier for each in self.components) == b"RGB" else "YCbCr"


def parse(data: bytes, max_scans: float = math.inf) -> Header:
    """Read the first image in `data`. Damage that leaves something to decode goes in `damage`."""
    _check_signature(data)
    parser = _Parser()
    header, ended = parser.header, False
    try:
        for marker, payload, entropy_coded in _segments(data):
            if ended := marker == _END:
                break
            parser.take(marker, payload, entropy_coded)
            if header.scans > max_scans:
                break
    except JpegError as error:
        if not header.scans:
            raise
        header.damage = str(error)
    if header.scans > max_scans:
        raise JpegError(f"more than the limit of {max_scans} scans; raise max_scans to decode it")
    if not header.scans:
        raise JpegError(f"{'corrupt' if ended else 'truncated'}: no image data")
    if header.damage is None and not ended:
        header.damage = "truncated: the file ends before the image does"
    if header.damage is None and len(header.tables) < len(header.components):
        header.damage = "corrupt: a colour component has no data"
    header.stream = [SOI, *header.stream[: parser.usable_pieces], EOI]
    return header


def _check_signature(data: bytes) -> None:
    if not data:
        raise JpegError("the file is empty")
    if not data.startswith(SOI):
        for name, signature in _OTHER_FORMATS.items():
            if re.match(signature, data, re.DOTALL):
                raise JpegError(f"this is {name} file, not a JPEG")
        raise JpegError("not a JPEG file")


def _segments(data: bytes) -> Iterator[tuple[int, bytes, memoryview]]:
    """Each marker, its payload and, for a scan, the entropy-coded bytes after it."""
    position, view = len(SOI), memoryview(data)
    while found := _NEXT_SEGMENT.search(data, position):
        marker, start = data[found.end() - 1], found.end() + 2
        if marker == _END:
            yield marker, b"", view[:0]
            return
        position = end = start + max(int.from_bytes(data[start - 2 : start], "big") - 2, 0)
        if end > len(data):
            raise JpegError("truncated: the file ends inside a marker segment")
        if marker == _SOS:
            following = _END_OF_SCAN.search(data, end)
            position = following.start() if following else len(data)
        yield marker, data[start:end], view[end:position]


class _Parser:
    def __init__(self) -> None:
        self.header = Header()
        self.slots: dict[int, list[int]] = {}
        self.usable_pieces = 0

    def take(self, marker: int, payload: bytes, entropy_coded: memoryview) -> None:
        if marker in _LOSSLESS:
            raise JpegError("lossless JPEG is not supported: it has no quantization to undo")
        if marker in _HIERARCHICAL:
            raise JpegError("hierarchical JPEG is not supported")
        if marker in (APP0, APP1, APP2, APP14) and not self.header.scans:
            self.header.metadata.append((marker, payload))
        elif marker in _FRAMES:
            self._frame(marker, payload)
        elif marker == _DQT:
            self._tables(payload)
        elif marker == _SOS:
            payload = self._scan(payload)
        if marker in (*_FRAMES, _DQT, _DHT, _DAC, _DRI, _SOS):
            self.header.stream.append(struct.pack(">BBH", 0xFF, marker, len(payload) + 2) + payload)
        if marker == _SOS:
            self.header.stream.append(entropy_coded)
            self.usable_pieces = len(self.header.stream)

    def _frame(self, marker: int, payload: bytes) -> None:
        header = self.header
        if header.components:
            raise JpegError("corrupt: two frame headers")
        if len(payload) < 6 or len(payload) != 6 + 3 * payload[5]:
            raise JpegError("corrupt: the frame header has the wrong length")
        precision, height, width, count = struct.unpack_from(">BHHB", payload)
        if precision != 8:
            raise JpegError(f"{precision}-bit JPEG is not supported, only 8-bit")
        if height == 0:
            raise JpegError("a height given by a DNL marker is not supported")
        if width == 0 or max(height, width) > _LARGEST_SIDE:
            raise JpegError(f"a size of {width}x{height} is not supported")
        if count not in (1, 3, 4):
            raise JpegError(f"{count} colour components are not supported, only 1, 3 or 4")
        header.size, (header.progressive, header.arithmetic) = (height, width), _FRAMES[marker]
        for identifier, factors, slot in struct.iter_unpack("BBB", payload[6:]):
            horizontal, vertical = divmod(factors, 16)
            if not (1 <= horizontal <= 4 and 1 <= vertical <= 4):
                raise JpegError(f"corrupt: sampling factors {horizontal}x{vertical}")
            header.components.append(Component(identifier, (vertical, horizontal), slot))

    def _tables(self, payload: bytes) -> None:
        while payload:
            is_wide, slot = divmod(payload[0], 16)
            layout = struct.Struct(">64H" if is_wide else "64B")
            if slot > 3 or len(payload) <= layout.size:
                raise JpegError("corrupt: a quantization table is malformed")
            steps = dict(zip(_ZIGZAG, layout.unpack_from(payload, 1), strict=True))
            self.slots[slot] = [steps[position] for position in range(64)]
            payload = payload[1 + layout.size :]

    def _scan(self, payload: bytes) -> bytes:
        header = self.header
        if not header.components:
            raise JpegError("corrupt: image data comes before the frame header")
        if len(payload) < 6 or len(payload) != 4 + 2 * payload[0]:
            raise JpegError("corrupt: a scan header has the wrong length")
        if not header.progressive:
            # Some cameras write zeros here. They mean nothing, but libjpeg would warn.
            payload = payload[:-3] + bytes((0, 63, 0))
        candidates = dict(enumerate(header.components))
        for identifier in payload[1:-3:2]:
            matches = [
                number for number, each in candidates.items() if each.identifier == identifier
            ]
            if not matches:
                raise JpegError("corrupt: a scan names an unknown component")
            number = matches[0]
            table = self.slots.get(candidates.pop(number).table_slot)
            if table is None:
                raise JpegError("corrupt: a quantization table is missing")
            if 0 in table:
                raise JpegError("corrupt: a quantization table has a step of 0")
            # A slot may be redefined later; a component keeps the table of its first scan.
            header.tables.setdefault(number, table)
        header.scans += 1
        return payload
