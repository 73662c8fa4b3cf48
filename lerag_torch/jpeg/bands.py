"""Products with banded matrices, at a cost that does not grow with their size."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .dct import BLOCK, exact_matmul

# Rows that share one dense block. Fewer would make the products too small to be fast.
_GROUP = 32
# The products of smaller entries' squares would be denormals, which slow a CPU many times over.
_NEGLIGIBLE = 1e-6


class Band:
    """N matrices (N, n, m). From one row to the next, their band moves by at most `slope` columns.

    It is at most `reach` columns wide, and may then spread over the 8x8 blocks that it touches.
    """

    def __init__(self, matrices: Tensor, slope: float, reach: float) -> None:
        count, self.length, columns = matrices.shape
        groups = F.pad(matrices, (0, 0, 0, -self.length % _GROUP)).unflatten(1, (-1, _GROUP))
        blocks = math.ceil(((_GROUP - 1) * slope + reach) / BLOCK) + 1
        width = min(BLOCK * blocks, columns)
        first = groups.detach().abs().amax(2).sign().argmax(2, keepdim=True)
        places = first.clamp(max=columns - width) + torch.arange(width, device=first.device)
        narrow = groups.gather(3, places[:, :, None].expand(-1, -1, _GROUP, -1))
        self.blocks = F.hardshrink(narrow, _NEGLIGIBLE).mT.contiguous()
        starts = columns * torch.arange(count, device=first.device)
        self.rows = (places + starts[:, None, None]).flatten()

    def transposed_product(self, planes: Tensor, squared: bool = False) -> Tensor:
        """`(matrices @ planes).mT` for (N, m, W). With `squared`, each entry's square stands in."""
        blocks = self.blocks.square() if squared else self.blocks
        parts = planes.flatten(0, 1).index_select(0, self.rows)
        parts = parts.view(*blocks.shape[:3], -1)
        return exact_matmul(parts.mT, blocks).transpose(1, 2).flatten(2)[..., : self.length]
