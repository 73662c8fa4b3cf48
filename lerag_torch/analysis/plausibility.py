"""Telling a JPEG's lattice from those that patterns, gradients and pixel art have by themselves."""

import torch
from torch import Tensor

from ..jpeg.steps import LOW_FREQUENCIES, distinct

# The mean change of a step's logarithm from one low frequency to the next: 0.2 in libjpeg's tables.
_ROUGHEST_TABLE = 0.28
# Pictures give 0.4 to 0.9; waves and tiles tie their frequencies together, and give near 0.
_LEAST_FREEDOM = 0.2
_FEWEST_BLOCKS = 25
# A faint grid rests on statistics alone, which repeated letters and icons upset.
_FEWEST_FAINT_BLOCKS, _LEAST_FAINT_VARIETY = 400, 0.85


def plausibility(blocks: Tensor, table: Tensor) -> Tensor:
    """Whether coefficients (P, N, 64) on the tables' lattices truly came from an encoder.

    (P, 3): if the lattice is exact, if it is noisy, and if it is faint.
    """
    corner = table.unflatten(1, (8, 8))[:, :4, :4].log1p()
    down, across = (corner.diff(dim=axis).abs().mean((1, 2)) for axis in (1, 2))
    is_smooth = (down + across) / 2 <= _ROUGHEST_TABLE
    low = LOW_FREQUENCIES[1:]
    is_busy = (blocks[..., low] / table[:, None, low]).abs().amax(2, keepdim=True) > 0.5
    indices = distinct(blocks * is_busy)[..., low] / table[:, None, low]
    count, busy = (indices != 0).any(2).sum(1), is_busy.sum((1, 2))
    products = indices.mT @ indices / count.clamp(min=1)[:, None, None]
    spread = products.diagonal(0, 1, 2).sqrt().clamp(min=0.05)
    freedom = torch.linalg.eigvalsh(products / spread[:, None] / spread[..., None])[:, :3].mean(1)
    is_noisy = is_smooth & (freedom > _LEAST_FREEDOM) & (count >= _FEWEST_BLOCKS)
    # Under noise, a step of 1 only says that none was found.
    is_noisy = is_noisy & ((table[:, low] > 1).sum(1) > len(low) // 2)
    is_faint = is_noisy & (count >= (_LEAST_FAINT_VARIETY * busy).clamp(min=_FEWEST_FAINT_BLOCKS))
    return torch.stack([is_smooth, is_noisy, is_faint], 1)
