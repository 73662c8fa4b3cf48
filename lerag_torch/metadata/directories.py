"""TIFF's directories of tags, which are also the structure of EXIF.

Values keep their bytes and their types. Those of an existing structure also keep their places,
since maker notes hold offsets into it: new directories are appended, and nothing moves.
"""

import struct
from typing import NamedTuple, TypeAlias

BYTE, ASCII, SHORT, LONG, RATIONAL, UNDEFINED = 1, 2, 3, 4, 5, 7
EXIF_DIRECTORY, GPS_DIRECTORY, INTEROPERABILITY_DIRECTORY = 0x8769, 0x8825, 0xA005
EMPTY = b"II*\0" + bytes(4)
SIGNATURES = (b"II*\0", b"MM\0*")
SIZES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 6: 1, 7: 1, 8: 2, 9: 4, 10: 8, 11: 4, 12: 8, 13: 4, 129: 1}
_INTEGERS = {BYTE: "B", SHORT: "H", LONG: "I", 8: "h", 9: "i", 13: "I"}
_CHILDREN = {None: (EXIF_DIRECTORY, GPS_DIRECTORY), EXIF_DIRECTORY: (INTEROPERABILITY_DIRECTORY,)}
_ENTRY_SIZE = 12


class Field(NamedTuple):
    """One tag's value. `entry` and `place` say where it and a long value lie in the old data."""

    kind: int
    value: bytes | memoryview
    entry: int | None = None
    place: int | None = None


Directory: TypeAlias = "dict[int, Field | Directory]"


class Structure:
    """TIFF data, which may be damaged anywhere. `root` holds what is intact of its first image."""

    def __init__(self, data: bytes | None) -> None:
        self.data = data if data and len(data) >= 8 and data[:4] in SIGNATURES else EMPTY
        self.order = "<" if self.data[:2] == b"II" else ">"
        self.root = self._directory(self._unpack("I", 4), None)

    def integers(self, kind: int, *values: int) -> Field:
        """A new field of whole numbers, or of numerators and denominators."""
        code = _INTEGERS.get(kind, "I")
        return Field(kind, struct.pack(f"{self.order}{len(values)}{code}", *values))

    def number(self, field: "Field | Directory | None") -> float | None:
        """A field's first value, if it is a number."""
        if not isinstance(field, Field) or not field.value:
            return None
        if field.kind == RATIONAL:
            numerator, denominator = struct.unpack_from(self.order + "II", field.value)
            return numerator / denominator if denominator else None
        code = _INTEGERS.get(field.kind)
        return struct.unpack_from(self.order + code, field.value)[0] if code else None

    def serialise(self, root: Directory, in_place: bool = True) -> bytes:
        """A structure whose first directory is `root`, and without `in_place`, nothing else."""
        data = bytearray(self.data if in_place else self.data[:8])
        struct.pack_into(self.order + "I", data, 4, self._append(data, root, in_place))
        return bytes(data)

    def _append(self, data: bytearray, directory: Directory, in_place: bool) -> int:
        entries = []
        for tag, field in sorted(directory.items()):
            if isinstance(field, dict):
                field = self.integers(LONG, self._append(data, field, in_place))
            count, value = len(field.value) // SIZES[field.kind], field.value
            if len(value) > 4:
                if (place := field.place) is None or not in_place:
                    data += bytes(len(data) % 2)
                    place = len(data)
                    data += value
                value = struct.pack(self.order + "I", place)
            entries.append(struct.pack(self.order + "HHI4s", tag, field.kind, count, bytes(value)))
        data += bytes(len(data) % 2)
        start = len(data)
        data += b"".join([struct.pack(self.order + "H", len(entries)), *entries, bytes(4)])
        return start

    def _directory(self, offset: int, parent: int | None) -> Directory:
        found: Directory = {}
        if not 8 <= offset <= len(self.data) - 2:
            return found
        end = min(offset + 2 + _ENTRY_SIZE * self._unpack("H", offset), len(self.data))
        for entry in range(offset + 2, end - _ENTRY_SIZE + 1, _ENTRY_SIZE):
            tag, kind, count, place = struct.unpack_from(self.order + "HHII", self.data, entry)
            size = SIZES.get(kind, 0) * count
            start = place if size > 4 else entry + 8
            if not size or not 8 <= start <= len(self.data) - size:
                continue
            field = Field(kind, memoryview(self.data)[start : start + size], entry, place)
            if tag not in (EXIF_DIRECTORY, GPS_DIRECTORY, INTEROPERABILITY_DIRECTORY):
                found[tag] = field
            elif tag in _CHILDREN.get(parent, ()) and tag not in found:
                found[tag] = self._directory(int(self.number(field) or 0), tag)
        return {tag: field for tag, field in found.items() if field}

    def _unpack(self, code: str, position: int) -> int:
        return struct.unpack_from(self.order + code, self.data, position)[0]
