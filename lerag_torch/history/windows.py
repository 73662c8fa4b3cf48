"""The parts of an image that the analysis looks at, so that its cost hardly grows with size."""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ..jpeg.coefficients import bins_of
from ..jpeg.colour import inks_to_rgb, to_components
from ..jpeg.dct import BLOCK, block_dct, to_blocks
from ..jpeg.hard_decoder import bin_centres
from ..reading.picture import Stored, part_of, plain, size_of, unit_of

_SIDE = 256
_FEWEST, _MOST, _SHARE = 6, 24, 0.15
_COLOUR_SIDE, _COLOUR_UNIT = 384, 32

Corner = tuple[int, int]


def has_own_luma(stored: Stored) -> bool:
    """Whether it is a JPEG whose first component is luma at full size."""
    if isinstance(stored, Tensor) or stored.colour_space not in ("gray", "YCbCr"):
        return False
    return unit_of(stored) == (BLOCK * stored.sampling[0][0], BLOCK * stored.sampling[0][1])


class Windows(NamedTuple):
    """(N, H, W) of plain luma in gray levels, and of where a colour was clipped."""

    luma: Tensor
    clipped: Tensor

    def on_grid(self, offset: Corner) -> "Windows":
        """The whole blocks of the grid at `offset`."""
        rows, columns = (
            slice(start, extent - (extent - start) % BLOCK)
            for start, extent in zip(offset, self.luma.shape[1:], strict=True)
        )
        return Windows(self.luma[:, rows, columns], self.clipped[:, rows, columns])

    def blocks(self) -> tuple[Tensor, Tensor]:
        """The coefficients (N, 64) of the blocks that clipping has not moved, and of all."""
        blocks = block_dct(self.luma).reshape(-1, 64)
        return blocks[~to_blocks(self.clipped).any(-1).flatten()], blocks


def luma_windows(stored: Stored) -> tuple[Windows, list[Corner]]:
    """Windows spread over the image, and their corners. Both corners and sizes divide by 8."""
    size = size_of(stored)
    counts = [math.ceil(extent / _SIDE) for extent in size]
    height, width = (extent // n // BLOCK * BLOCK for extent, n in zip(size, counts, strict=True))
    corners = list(
        product(range(0, counts[0] * height, height), range(0, counts[1] * width, width))
    )
    wanted = min(max(round(len(corners) * _SHARE), _FEWEST), _MOST)
    # Steps of the golden ratio spread them evenly, and never line up with the columns.
    order = sorted(range(len(corners)), key=lambda number: (0.3 + number * 0.6180339887) % 1)
    corners = [corners[number] for number in order[:wanted]]
    found = zip(*(_luma(stored, corner, height, width) for corner in corners), strict=True)
    return Windows(*map(torch.stack, found)), corners


def colour_window(stored: Stored, near: Corner) -> Tensor:
    """Cb and Cr in gray levels, (1, 2, H, W), from a corner that divides by 32."""
    spans = []
    for start, extent, unit in zip(near, size_of(stored), unit_of(stored), strict=True):
        unit = math.lcm(unit, _COLOUR_UNIT)
        start = max(min(start, extent - _COLOUR_SIDE), 0) // unit * unit
        spans.append(slice(start, min(start + _COLOUR_SIDE, extent)))
    part = part_of(stored, *spans)
    planes = to_components(plain(part)).round() if isinstance(part, Tensor) else bin_centres(part)
    return planes[:, 1:].float().cpu()


def _luma(stored: Stored, corner: Corner, height: int, width: int) -> tuple[Tensor, Tensor]:
    (top, left), unit = corner, unit_of(stored)
    above, beside = top % unit[0], left % unit[1]
    part = part_of(stored, slice(top - above, top + height), slice(left - beside, left + width))
    if has_own_luma(part) and not isinstance(part, Tensor):
        luma = bins_of(part, [0], torch.float32).pixels().clamp(-128, 127)
        clipped = (luma + 0.5).abs() > 127
    else:
        images = inks_to_rgb(plain(part))
        luma, clipped = to_components(images), ((images - 0.5).abs() > 127 / 255).any(1, True)
    window = (0, 0, slice(above, above + height), slice(beside, beside + width))
    # libjpeg's luma is whole numbers, so rounding undoes its conversion to RGB.
    return luma[window].round().float().cpu(), clipped[window].cpu()
