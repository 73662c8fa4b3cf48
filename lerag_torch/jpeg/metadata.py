"""The ICC profile, EXIF, XMP and resolution of a JPEG."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace

from .markers import APP0, APP1, APP2, Header

_ORIENTATION, _X_RESOLUTION, _Y_RESOLUTION, _RESOLUTION_UNIT = 0x112, 0x11A, 0x11B, 0x128
_EXIF_DIRECTORY, _PIXEL_WIDTH, _PIXEL_HEIGHT = 0x8769, 0xA002, 0xA003
_INTEGER_FORMATS = {1: "B", 3: "H", 4: "I", 8: "h", 9: "i"}
_RATIONAL, _ENTRY_SIZE = 5, 12
_XMP_ORIENTATION = re.compile(rb"(tiff:Orientation(?:=[\"']|>))([0-9])")
_CENTIMETRES_PER_INCH = 2.54


@dataclass(frozen=True)
class Metadata:
    """`exif` is the TIFF structure without its "Exif" prefix; `dpi` is (horizontal, vertical)."""

    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None

    @property
    def orientation(self) -> int:
        """From EXIF or else, as in Pillow, from XMP."""
        value = _Exif(self.exif).number(_ORIENTATION)
        if value is None and (found := _XMP_ORIENTATION.search(self.xmp or b"")):
            value = int(found[2])
        return int(value) if value is not None and value in range(1, 9) else 1

    def upright(self) -> "Metadata":
        """The metadata of the image once its orientation has been applied."""
        if self.orientation == 1:
            return self
        swapped = self.orientation >= 5
        return replace(
            self,
            exif=self.exif and _Exif(self.exif).upright(swapped),
            xmp=self.xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", self.xmp),
            dpi=self.dpi[::-1] if self.dpi and swapped else self.dpi,
        )


def read_metadata(header: Header) -> Metadata:
    """Collect what is intact; damaged metadata never stops a decode."""
    exif = b"".join(header.payloads(APP1, b"Exif\0\0")).removeprefix(b"Exif\0\0")
    has_exif = exif[:4] in (b"II*\0", b"MM\0*")
    xmp = header.payloads(APP1, b"http://ns.adobe.com/xap/1.0/\0")
    return Metadata(
        icc=_icc_profile(header),
        exif=exif if has_exif else None,
        xmp=xmp[0] if xmp else None,
        dpi=_jfif_dpi(header) or _Exif(exif if has_exif else None).dpi(),
    )


def _icc_profile(header: Header) -> bytes | None:
    chunks = sorted(each for each in header.payloads(APP2, b"ICC_PROFILE\0") if len(each) > 2)
    expected = [(number + 1, len(chunks)) for number in range(len(chunks))]
    if not chunks or [(chunk[0], chunk[1]) for chunk in chunks] != expected:
        return None
    return b"".join(chunk[2:] for chunk in chunks)


def _jfif_dpi(header: Header) -> tuple[float, float] | None:
    for payload in header.payloads(APP0, b"JFIF\0"):
        if len(payload) >= 7:
            unit, across, down = struct.unpack_from(">BHH", payload, 2)
            if unit in (1, 2) and across and down:
                scale = _CENTIMETRES_PER_INCH if unit == 2 else 1
                return across * scale, down * scale
    return None


class _Exif:
    """Reads and patches entries in place. Rewriting EXIF would break the offsets in maker notes."""

    def __init__(self, data: bytes | None) -> None:
        self.data = bytearray(data or b"")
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

    def dpi(self) -> tuple[float, float] | None:
        across, down = self.number(_X_RESOLUTION), self.number(_Y_RESOLUTION)
        unit = self.number(_RESOLUTION_UNIT) or 2
        if not across or not down or unit not in (2, 3) or not min(across, down) > 0:
            return None
        scale = _CENTIMETRES_PER_INCH if unit == 3 else 1
        return (across * scale, down * scale) if max(across, down) < 2**16 else None

    def upright(self, swapped: bool) -> bytes:
        if (position := self.entries.get(_ORIENTATION)) is not None:
            struct.pack_into(self.order + "HIHH", self.data, position + 2, 3, 1, 1, 0)
        for pair in ((_X_RESOLUTION, _Y_RESOLUTION), (_PIXEL_WIDTH, _PIXEL_HEIGHT)):
            if swapped and all(tag in self.entries for tag in pair):
                one, other = (
                    slice(self.entries[t] + 2, self.entries[t] + _ENTRY_SIZE) for t in pair
                )
                self.data[one], self.data[other] = self.data[other], self.data[one]
        return bytes(self.data)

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
