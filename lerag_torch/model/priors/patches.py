"""Cutting planes into overlapping 10x10 patches, and averaging them back."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ...jpeg.dct import BLOCK
from ...jpeg.sampling import repeat_edges

PATCH = 10


class PatchGrid(NamedTuple):
    """Patches every `stride` pixels; the first begins `lead` pixels outside the planes."""

    height: int
    width: int
    stride: int
    lead: int

    def extract(self, planes: Tensor) -> Tensor:
        """(B, P, H, W) to (B * P, patches, 100), repeating the border where patches overhang."""
        height, width = self._padded_size()
        margins = (self.lead, width - self.width - self.lead)
        margins_down = (self.lead, height - self.height - self.lead)
        padded = repeat_edges(planes, (*margins, *margins_down)).flatten(0, 1)
        patches = padded.unfold(1, PATCH, self.stride).unfold(2, PATCH, self.stride)
        return patches.flatten(3).flatten(1, 2)

    def average(self, patches: Tensor, weights: Tensor | None = None) -> Tensor:
        """(B * P, patches, 100) to (B * P, H, W): each pixel's mean over its patches."""
        total, cover = (
            F.fold(each.mT, self._padded_size(), PATCH, stride=self.stride)
            for each in (
                (patches, torch.ones_like(patches[:1]))
                if weights is None
                else (patches * weights, weights)
            )
        )
        rows, columns = (slice(self.lead, self.lead + side) for side in (self.height, self.width))
        return (total / cover)[:, 0, rows, columns]

    def places(self, like: Tensor) -> Tensor:
        """(patches, 16): the row and the column of a block at which each begins, one-hot."""
        own = torch.eye(BLOCK, dtype=like.dtype, device=like.device)
        starts = (
            torch.arange(0, side - PATCH + 1, self.stride, device=like.device) - self.lead
            for side in self._padded_size()
        )
        rows, columns = (own[each % BLOCK] for each in starts)
        return torch.cat(torch.broadcast_tensors(rows[:, None], columns), 2).flatten(0, 1)

    def _padded_size(self) -> tuple[int, int]:
        def padded(side: int) -> int:
            span = max(side + 2 * self.lead - PATCH, 0)
            return PATCH + span + -span % self.stride

        return padded(self.height), padded(self.width)


def around_blocks(planes: Tensor) -> PatchGrid:
    """One patch for each 8x8 block, with a rim of one pixel."""
    return PatchGrid(planes.shape[-2], planes.shape[-1], stride=8, lead=1)
