"""The ICC profile, EXIF, XMP and resolution of a JPEG."""

import re
import struct
from dataclasses import dataclass, replace

from .exif import CENTIMETRES_PER_INCH, Exif
from .markers import APP0, APP1, APP2, Header

_XMP_ORIENTATION = re.compile(rb"(tiff:Orientation(?:=[\"']|>))([0-9])")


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
        value = Exif(self.exif).orientation()
        if value is None and (found := _XMP_ORIENTATION.search(self.xmp or b"")):
            value = int(found[2])
        return int(value) if value is not None and value in range(1, 9) else 1

    def exif_with_resolution(self) -> bytes | None:
        """The EXIF, with the resolution added if only JFIF stated it."""
        return Exif(self.exif).with_resolution(self.dpi) if self.dpi else self.exif

    def upright(self) -> "Metadata":
        """The metadata of the image once its orientation has been applied."""
        if self.orientation == 1:
            return self
        swapped = self.orientation >= 5
        return replace(
            self,
            exif=self.exif and Exif(self.exif).upright(swapped),
            xmp=self.xmp and _XMP_ORIENTATION.sub(rb"\g<1>1", self.xmp),
            dpi=self.dpi[::-1] if self.dpi and swapped else self.dpi,
        )


def read_metadata(header: Header) -> Metadata:
    """Collect what is intact; damaged metadata never stops a decode."""
    exif = b"".join(header.payloads(APP1, b"Exif\0\0")).removeprefix(b"Exif\0\0")
    has_exif = len(exif) >= 8 and exif[:4] in (b"II*\0", b"MM\0*")
    xmp = header.payloads(APP1, b"http://ns.adobe.com/xap/1.0/\0")
    return Metadata(
        icc=_icc_profile(header),
        exif=exif if has_exif else None,
        xmp=xmp[0] if xmp else None,
        dpi=_jfif_dpi(header) or Exif(exif if has_exif else None).dpi(),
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
                scale = CENTIMETRES_PER_INCH if unit == 2 else 1
                return across * scale, down * scale
    return None
