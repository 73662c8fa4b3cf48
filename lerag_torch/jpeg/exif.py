"""Reading and patching EXIF in place. Rewriting it would break the offsets in maker notes."""

import struct
from collections.abc import Iterator

CENTIMETRES_PER_INCH = 2.54
_ORIENTATION, _X_RESOLUTION, _Y_RESOLUTION, _RESOLUTION_UNIT = 0x112, 0x11A, 0x11B, 0x128
_EXIF_DIRECTORY, _PIXEL_WIDTH, _PIXEL_HEIGHT = 0x8769, 0xA002, 0xA003
_INTEGER_FORMATS = {1: "B", 3: "H", 4: "I", 8: "h", 9: "i"}
_SHORT, _RATIONAL = 3, 5
_INCH, _CENTIMETRE = 2, 3
_ENTRY_SIZE = 12
_EMPTY = b"II*\0" + bytes(4)


class Exif:
    """The TIFF structure inside an EXIF segment, which may be damaged anywhere."""

    def __init__(self, data: bytes | None) -> None:
        self.data = bytearray(data or _EMPTY)
        self.order = "<" if self.data[:2] == b"II" else ">"
        self.entries = dict(self._directory(self._read("I", 4)))
        self.entries |= {
            tag: position
            for tag, position in self._directory(self.number(_EXIF_DIRECTORY))
            if tag in (_PIXEL_WIDTH, _PIXEL_HEIGHT)
        }

    def number(self, tag: int) -> float | None:
        if (position := self.entries.get(tag)) is None:
            return None
        kind = self._read("H", position + 2)
        if kind == _RATIONAL and (offset := self._read("I", position + 8)):
            numerator, denominator = self._read("I", offset), self._read("I", offset + 4)
            return numerator / denominator if numerator and denominator else None
        return (
            self._read(_INTEGER_FORMATS[kind], position + 8) if kind in _INTEGER_FORMATS else None
        )

    def orientation(self) -> float | None:
        return self.number(_ORIENTATION)

    def dpi(self) -> tuple[float, float] | None:
        across, down = self.number(_X_RESOLUTION), self.number(_Y_RESOLUTION)
        unit = self.number(_RESOLUTION_UNIT) or _INCH
        if not across or not down or unit not in (_INCH, _CENTIMETRE) or not min(across, down) > 0:
            return None
        scale = CENTIMETRES_PER_INCH if unit == _CENTIMETRE else 1
        return (across * scale, down * scale) if max(across, down) < 2**16 else None

    def upright(self, swapped: bool) -> bytes:
        if (position := self.entries.get(_ORIENTATION)) is not None:
            self.data[position + 2 : position + _ENTRY_SIZE] = self._pack("HIHH", _SHORT, 1, 1, 0)
        for pair in ((_X_RESOLUTION, _Y_RESOLUTION), (_PIXEL_WIDTH, _PIXEL_HEIGHT)):
            if swapped and all(tag in self.entries for tag in pair):
                one, other = (
                    slice(self.entries[t] + 2, self.entries[t] + _ENTRY_SIZE) for t in pair
                )
                self.data[one], self.data[other] = self.data[other], self.data[one]
        return bytes(self.data)

    def with_resolution(self, dpi: tuple[float, float]) -> bytes:
        """Append a longer copy of the first directory, so that nothing else has to move."""
        if _X_RESOLUTION in self.entries:
            return bytes(self.data)
        pack, data = self._pack, self.data + bytes(len(self.data) % 2)
        entries = {
            tag: data[at : at + _ENTRY_SIZE] for tag, at in self._directory(self._read("I", 4))
        }
        for tag, value in zip((_X_RESOLUTION, _Y_RESOLUTION), dpi, strict=True):
            entries[tag] = pack("HHII", tag, _RATIONAL, 1, len(data))
            data += pack("II", round(value * 100), 100)
        entries[_RESOLUTION_UNIT] = pack("HHIHH", _RESOLUTION_UNIT, _SHORT, 1, _INCH, 0)
        data[4:8] = pack("I", len(data))
        rows = (entries[tag] for tag in sorted(entries))
        return b"".join([data, pack("H", len(entries)), *rows, bytes(4)])

    def _pack(self, kinds: str, *values: int) -> bytearray:
        return bytearray(struct.pack(self.order + kinds, *values))

    def _directory(self, offset: float | None) -> Iterator[tuple[int, int]]:
        """The tag and position of each entry that lies wholly inside the data."""
        if offset is None or offset < 8:
            return
        first = int(offset) + 2
        end = min(first + _ENTRY_SIZE * (self._read("H", first - 2) or 0), len(self.data))
        for position in range(first, end - _ENTRY_SIZE + 1, _ENTRY_SIZE):
            yield self._read("H", position) or 0, position

    def _read(self, kind: str, position: int) -> int | None:
        try:
            return struct.unpack_from(self.order + kind, self.data, position)[0]
        except struct.error:
            return None
