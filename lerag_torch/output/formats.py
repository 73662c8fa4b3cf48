"""The output formats and what each can hold. Needs no torch."""

from pathlib import Path
from typing import NamedTuple

FORMATS = ("png", "tiff", "webp", "jpeg")
SUFFIXES = {
    ".png": "png",
    ".tif": "tiff",
    ".tiff": "tiff",
    ".webp": "webp",
    ".jpg": "jpeg",
    ".jpeg": "jpeg",
}
_NAMES = {"webp": "WebP", "jpeg": "JPEG"}
_LARGEST_SIDES = {"webp": 16383, "jpeg": 65500}


class Encoding(NamedTuple):
    """How to write an image. `bits` None keeps the input's; `quality` None is the default."""

    format: str = "png"
    bits: int | None = 8
    quality: int | None = None
    strip: bool = False

    @property
    def suffix(self) -> str:
        """For the outputs that we name."""
        return ".jpg" if self.format == "jpeg" else f".{self.format}"

    def for_image(self, size: tuple[int, ...], bits: int) -> "Encoding":
        """With the depth settled. Refuses an image that the format cannot hold."""
        if max(size) > (largest := _LARGEST_SIDES.get(self.format, max(size))):
            name = _NAMES[self.format]
            raise ValueError(f"{name} holds at most {largest} pixels a side; use PNG or TIFF")
        return self._replace(bits=self.bits or (8 if self.format in _NAMES else bits))


def choose_encoding(
    path: Path | None,
    requested: str | None,
    bits: int | None,
    quality: int | None = None,
    strip: bool = False,
) -> Encoding:
    """In the format that `path`'s suffix or `requested` names; PNG for a stream."""
    if requested is not None and requested not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {requested!r}")
    implied = "png" if path is None else SUFFIXES.get(path.suffix.lower())
    if (chosen := requested or implied) is None:
        raise ValueError(f"{path}: the name must end in one of {', '.join(SUFFIXES)}")
    if path is not None and implied not in (None, chosen):
        raise ValueError(f"{path}: the name does not suit the format {chosen}")
    if bits not in (8, 16, None):
        raise ValueError(f"bits must be 8 or 16, not {bits}")
    if bits == 16 and chosen in _NAMES:
        raise ValueError(f"{_NAMES[chosen]} holds 8 bits only; use PNG or TIFF for 16")
    if quality is not None and chosen != "jpeg":
        raise ValueError(f"a quality is for JPEG output only; {chosen} is written without loss")
    if quality is not None and quality not in range(1, 101):
        raise ValueError(f"the quality must be a whole number from 1 to 100, not {quality}")
    return Encoding(chosen, bits, quality, strip)
