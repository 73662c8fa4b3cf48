"""An input as it was read, and the ways to look at a part of it."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..jpeg.coefficients import JpegCoefficients, crop, largest_factors
from ..jpeg.dct import BLOCK
from ..jpeg.hard_decoder import hard_decode
from ..metadata.record import Metadata

# A batch of one, before orientation: a JPEG's coefficients, or gray, RGB or CMYK (1, C, H, W)
# in the type that they came in.
Stored = JpegCoefficients | Tensor


@dataclass(frozen=True)
class Picture:
    """`alpha` is (1, H, W), in the type that it came in. `name` is for messages."""

    stored: Stored
    alpha: Tensor | None = None
    metadata: Metadata = field(default_factory=Metadata)
    name: str | None = None

    @property
    def bits(self) -> int:
        """The depth that keeps what the file held."""
        return 16 if isinstance(self.stored, Tensor) and self.stored.dtype == torch.uint16 else 8


def size_of(stored: Stored) -> tuple[int, int]:
    """(height, width)."""
    return (stored.shape[2], stored.shape[3]) if isinstance(stored, Tensor) else stored.size


def channels_of(stored: Stored) -> int:
    """1, 3 or 4."""
    return stored.shape[1] if isinstance(stored, Tensor) else len(stored.indices)


def unit_of(stored: Stored) -> tuple[int, int]:
    """What the corner of a part must divide by."""
    rows, columns = (1, 1) if isinstance(stored, Tensor) else largest_factors(stored)
    return BLOCK * rows, BLOCK * columns


def part_of(stored: Stored, rows: slice, columns: slice) -> Stored:
    """The part that covers some pixels."""
    return stored[..., rows, columns] if isinstance(stored, Tensor) else crop(stored, rows, columns)


def plain(stored: Stored) -> Tensor:
    """What an ordinary viewer starts from: (1, C, H, W) in [0, 1]."""
    return to_unit_range(stored) if isinstance(stored, Tensor) else hard_decode(stored)


def to_unit_range(pixels: Tensor) -> Tensor:
    """Unsigned integers or floats, as floats of at least 32 bits in [0, 1]."""
    if pixels.is_floating_point():
        return pixels.to(torch.promote_types(pixels.dtype, torch.float32))
    return pixels.to(torch.float32) / torch.iinfo(pixels.dtype).max
