"""Images of several sizes in one padded batch, each with a border of its own."""

from collections.abc import Sequence

import torch
from torch import Tensor


class Extent:
    """How many blocks of a padded grid of `shape` each image fills, from the top left.

    It serves any tensor that has a whole number of rows and columns for each block.
    """

    def __init__(self, blocks: Tensor, shape: Sequence[int]) -> None:
        self.blocks, self.shape = blocks, tuple(shape)
        self._sources: dict[int, Tensor] = {}
        self._masks: dict[tuple[int, torch.dtype], Tensor] = {}

    def edged(self, planes: Tensor) -> Tensor:
        """(B, P, H, W), with each image's last row and column repeated over its padding."""
        if (height := planes.shape[2]) not in self._sources:
            rows, columns = (place.minimum(end - 1) for place, end in self._places(height))
            self._sources[height] = (rows * planes.shape[3] + columns).flatten(1)[:, None]
        sources = self._sources[height].expand(-1, planes.shape[1], -1)
        return planes.flatten(2).gather(2, sources).view(planes.shape)

    def mask(self, height: int, dtype: torch.dtype) -> Tensor:
        """(B, height, W, 1): 1 inside each image, and 0 in its padding."""
        if (height, dtype) not in self._masks:
            rows, columns = (place < end for place, end in self._places(height))
            self._masks[height, dtype] = (rows & columns).to(dtype)[..., None]
        return self._masks[height, dtype]

    def _places(self, height: int) -> list[tuple[Tensor, Tensor]]:
        per_block = height // self.shape[0]
        rows, columns = (torch.arange(n * per_block, device=self.blocks.device) for n in self.shape)
        ends = (self.blocks * per_block)[..., None, None].unbind(1)
        return [(rows[:, None], ends[0]), (columns, ends[1])]


def edged(planes: Tensor, extent: Extent | None) -> Tensor:
    """See `Extent.edged`."""
    return planes if extent is None else extent.edged(planes)


def masked(features: Tensor, extent: Extent | None) -> Tensor:
    """(B, H, W, C), with zeros in the padding."""
    return features if extent is None else features * extent.mask(features.shape[1], features.dtype)
