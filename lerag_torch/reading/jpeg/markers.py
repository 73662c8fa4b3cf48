"""Parsing a JPEG's marker segments, so that libjpeg only ever sees a clean, checked stream."""

import math
import re
import struct
from collections.abc import Iterator
from itertools import product

from ...errors import JpegError
from ..signatures import SOI, format_of, named
from .header import APP0, APP1, APP2, APP13, APP14, COMMENT, Component, Header, Scan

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
_METADATA = (APP0, APP1, APP2, APP13, APP14, COMMENT)
_BETWEEN_SCANS = (_DQT, _DHT, _DAC, _DRI, _SOS, COMMENT)
_LARGEST_SIDE = 65500  # libjpeg's limit

# Between segments, whatever is not a known marker is junk.
_NEXT_SEGMENT = re.compile(rb"\xff[\xc0-\xcf\xd9-\xef\xf7\xfe]")
# Inside a scan, FF 00 is data and FF D0..D7 are restarts.
_END_OF_SCAN = re.compile(rb"\xff[^\x00\xd0-\xd7\xff]")

_ZIGZAG = sorted(
    range(64),
    key=lambda i: (i // 8 + i % 8, i // 8 if (i // 8 + i % 8) % 2 else i % 8),
)


def parse(data: bytes, max_scans: float = math.inf) -> Header:
    """Read the first image in `data`. Damage that leaves something to decode goes in `damage`."""
    _check_signature(data)
    parser = _Parser()
    header = parser.header
    try:
        for marker, payload, entropy_coded, end in _segments(data):
            header.has_end_marker = marker == _END
            # Without an end marker, whatever follows a whole image is some other data.
            if header.has_end_marker or (parser.is_whole and marker not in _BETWEEN_SCANS):
                break
            parser.take(marker, payload, entropy_coded)
            header.end = end
            if len(header.scans) > max_scans:
                break
    except JpegError as error:
        if not header.scans:
            raise
        header.damage = None if parser.is_whole else str(error)
    if len(header.scans) > max_scans:
        raise JpegError(f"more than the limit of {max_scans} scans; raise max_scans to decode it")
    fault = "corrupt" if header.has_end_marker else "truncated"
    if not header.scans:
        raise JpegError(f"{fault}: no image data")
    if header.damage is None and not parser.is_whole:
        header.damage = f"{fault}: the file ends before the last scan of the image"
    return header


def segment(marker: int, payload: bytes) -> bytes:
    """A marker segment as it stands in a file."""
    return struct.pack(">BBH", 0xFF, marker, len(payload) + 2) + payload


def _check_signature(data: bytes) -> None:
    if not data:
        raise JpegError("the file is empty")
    if not data.startswith(SOI):
        kind = format_of(data)
        raise JpegError(f"this is {named(kind)} file, not a JPEG" if kind else "not a JPEG file")


def _segments(data: bytes) -> Iterator[tuple[int, bytes, memoryview, int]]:
    """Each marker, its payload, any entropy-coded bytes after it, and where those end."""
    position, view = len(SOI), memoryview(data)
    while found := _NEXT_SEGMENT.search(data, position):
        marker, start = data[found.end() - 1], found.end() + 2
        if marker == _END:
            yield marker, b"", view[:0], start
            return
        position = end = start + max(int.from_bytes(data[start - 2 : start], "big") - 2, 0)
        if end > len(data):
            raise JpegError("truncated: the file ends inside a marker segment")
        if marker == _SOS:
            following = _END_OF_SCAN.search(data, end)
            position = following.start() if following else len(data)
        yield marker, data[start:end], view[end:position], position


class _Parser:
    def __init__(self) -> None:
        self.header = Header()
        self.slots: dict[int, list[int]] = {}
        self.pending: list[bytes] = []
        self.restart_interval = 0
        # The (component, frequency) pairs whose last bit has come.
        self.finished: set[tuple[int, int]] = set()

    @property
    def is_whole(self) -> bool:
        return 0 < len(self.finished) == 64 * len(self.header.components)

    def take(self, marker: int, payload: bytes, entropy_coded: memoryview) -> None:
        if marker in _LOSSLESS:
            raise JpegError("lossless JPEG is not supported: it has no quantization to undo")
        if marker in _HIERARCHICAL:
            raise JpegError("hierarchical JPEG is not supported")
        if marker in _METADATA and (marker == COMMENT or not self.header.scans):
            self.header.metadata.append((marker, payload))
        elif marker in _FRAMES:
            self._frame(marker, payload)
        elif marker == _DQT:
            self._tables(payload)
        elif marker == _DRI:
            self.restart_interval = int.from_bytes(payload[:2], "big")
        elif marker == _SOS:
            self._scan(payload, entropy_coded)
        if marker in (*_FRAMES, _DQT, _DHT, _DAC, _DRI):
            self.pending.append(segment(marker, payload))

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

    def _scan(self, payload: bytes, entropy_coded: memoryview) -> None:
        header = self.header
        if not header.components:
            raise JpegError("corrupt: image data comes before the frame header")
        if len(payload) < 6 or len(payload) != 4 + 2 * payload[0]:
            raise JpegError("corrupt: a scan header has the wrong length")
        if not header.progressive:
            # Some cameras write zeros here. They mean nothing, but libjpeg would warn.
            payload = payload[:-3] + bytes((0, 63, 0))
        candidates, numbers = dict(enumerate(header.components)), []
        for identifier in payload[1:-3:2]:
            matches = [
                number for number, each in candidates.items() if each.identifier == identifier
            ]
            if not matches:
                raise JpegError("corrupt: a scan names an unknown component")
            numbers.append(number := matches[0])
            table = self.slots.get(candidates.pop(number).table_slot)
            if table is None:
                raise JpegError("corrupt: a quantization table is missing")
            # A slot may be redefined later; a component keeps the table of its first scan.
            header.tables.setdefault(number, table)
        first, last, bits = payload[-3:]
        if bits % 16 == 0:
            self.finished.update(product(numbers, range(first, min(last, 63) + 1)))
        segments, self.pending = b"".join([*self.pending, segment(_SOS, payload)]), []
        header.scans.append(Scan(segments, entropy_coded, self._restarts(numbers)))

    def _restarts(self, numbers: list[int]) -> int:
        if not self.restart_interval:
            return 0
        header = self.header
        counts = header.block_counts[numbers[0]]
        # Interleaved components count in minimum coded units, and a lone one in blocks.
        per_unit = header.sampling[numbers[0]] if len(numbers) > 1 else (1, 1)
        units = math.prod(-(-count // each) for count, each in zip(counts, per_unit, strict=True))
        return (units - 1) // self.restart_interval
