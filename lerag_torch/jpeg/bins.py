"""Quantization bins: all that a JPEG file says about its image."""

from typing import NamedTuple

import torch
from torch import Tensor

from .dct import BLOCK, block_dct, block_idct
from .extent import Extent

# Just under 1/2, so that float32 rounding in the DCT cannot carry a coefficient out of its bin.
HALF_WIDTH = 0.499


class Bins(NamedTuple):
    """The intervals `(indices +- 1/2) * steps` for P planes of equal size.

    Pixels are in gray levels, after JPEG's shift by -128. With an `extent`, the images differ in
    size, and are padded with zeros.

    Shape:
        - indices: (B, P, rows, columns, 64)
        - steps: (B, P, 1, 1, 64)
    """

    indices: Tensor
    steps: Tensor
    extent: Extent | None = None

    def pixels(self, offsets: Tensor | float = 0.0) -> Tensor:
        """The planes whose coefficients lie `offsets` steps from the bin centres."""
        return block_idct(self.indices + offsets, self.steps)

    def offsets(self, planes: Tensor) -> Tensor:
        """How many steps each coefficient of `planes` lies from its bin's centre."""
        return block_dct(planes, self.steps).sub_(self.indices)

    def project(self, planes: Tensor, half_width: Tensor | float = HALF_WIDTH) -> Tensor:
        """The nearest planes with every coefficient within `half_width` steps of its centre."""
        return self.pixels(self.offsets(planes).clamp(-half_width, half_width))  # type: ignore[arg-type]

    def flipped(self, axes: tuple[int, ...]) -> "Bins":
        """The bins of `pixels().flip(axes)`: frequencies that are odd along an axis change sign."""
        frequency = torch.arange(BLOCK, dtype=self.steps.dtype, device=self.steps.device)
        order = frequency[:, None] * axes.count(2) + frequency * axes.count(3)
        return Bins(self.indices.flip(axes) * (1 - 2 * order.remainder(2).flatten()), self.steps)

    def transposed(self) -> "Bins":
        """The bins of `pixels().mT`."""
        indices, steps = (
            each.unflatten(4, (BLOCK, BLOCK)).permute(0, 1, 3, 2, 5, 4).flatten(4)
            for each in (self.indices, self.steps)
        )
        return Bins(indices, steps)

    def coarseness(self) -> Tensor:
        """The mean of each table's 3x3 lowest-frequency steps, as (B, P, 1, 1)."""
        return self.steps.unflatten(-1, (8, 8))[..., :3, :3].mean((-2, -1))
