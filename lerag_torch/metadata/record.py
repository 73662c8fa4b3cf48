"""The metadata that travels from an input to its output."""

from dataclasses import dataclass, replace

from ..errors import JpegError
from . import xmp
from .exif import Exif

# Of one image, once expanded. Photoshop's XMP can run to tens of megabytes.
LARGEST_METADATA = 64 << 20


@dataclass(frozen=True)
class Metadata:
    """What a file holds beside its pixels.

    Attributes:
        exif: the TIFF structure, without its "Exif" prefix.
        dpi: (horizontal, vertical).
        iptc: the IIM records.
        png_chunks: (type, data) of colour and text chunks, for which only PNG has a place.
    """

    icc: bytes | None = None
    exif: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    iptc: bytes | None = None
    comments: tuple[bytes, ...] = ()
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()

    @property
    def orientation(self) -> int:
        """From EXIF or else, as in Pillow, from XMP."""
        value = Exif(self.exif).orientation()
        if value is None and self.xmp:
            value = xmp.orientation(self.xmp)
        return int(value) if value is not None and value in range(1, 9) else 1

    def check_size(self) -> None:
        """Refuse more than an image has use for."""
        chunks = (content for _, content in self.png_chunks)
        parts = (self.icc, self.exif, self.xmp, self.iptc, *self.comments, *chunks)
        check_metadata_size(sum(len(part) for part in parts if part))

    def upright(self) -> "Metadata":
        """The metadata of the image once its orientation has been applied."""
        if self.orientation == 1:
            return self
        swapped = self.orientation >= 5
        return replace(
            self,
            exif=self.exif and Exif(self.exif).upright(swapped),
            xmp=self.xmp and xmp.upright(self.xmp),
            dpi=self.dpi[::-1] if self.dpi and swapped else self.dpi,
        )


def check_metadata_size(size: int) -> None:
    """Refuse an image whose metadata comes to so many bytes."""
    if size > LARGEST_METADATA:
        raise JpegError(f"its metadata is over the limit of {LARGEST_METADATA >> 20} MB")


def as_text(data: bytes) -> str:
    """A comment, whose encoding no file states."""
    try:
        return data.rstrip(b"\0").decode()
    except UnicodeDecodeError:
        return data.rstrip(b"\0").decode("latin-1")
