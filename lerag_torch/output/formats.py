"""The output formats and what each can hold. Needs no torch."""

from pathlib import Path

FORMATS = ("png", "tiff", "webp")
SUFFIXES = {".png": "png", ".tif": "tiff", ".tiff": "tiff", ".webp": "webp"}
_LARGEST_WEBP_SIDE = 16383


def choose_format(path: Path | None, requested: str | None, bits: int) -> str:
    """The format that `path`'s suffix or `requested` names; PNG for a stream."""
    if requested is not None and requested not in FORMATS:
        raise ValueError(f"format must be one of {', '.join(FORMATS)}, not {requested!r}")
    implied = "png" if path is None else SUFFIXES.get(path.suffix.lower())
    if (chosen := requested or implied) is None:
        raise ValueError(f"{path}: the name must end in one of {', '.join(SUFFIXES)}")
    if path is not None and implied not in (None, chosen):
        raise ValueError(f"{path}: the name does not suit the format {chosen}")
    if bits not in (8, 16):
        raise ValueError(f"bits must be 8 or 16, not {bits}")
    if bits == 16 and chosen == "webp":
        raise ValueError("WebP holds 8 bits only; use PNG or TIFF for 16")
    return chosen


def check_size(image_format: str, size: tuple[int, ...]) -> None:
    """Refuse an image that the format cannot hold."""
    if image_format == "webp" and max(size) > _LARGEST_WEBP_SIDE:
        raise ValueError(f"WebP holds at most {_LARGEST_WEBP_SIDE} pixels a side; use PNG or TIFF")
