"""Telling a JPEG's lattice from those that patterns, gradients and pixel art have by themselves."""

import torch
from torch import Tensor

from .steps import LOW_FREQUENCIES, distinct

# The mean change of a step's logarithm from one low frequency to the next: 0.2 in libjpeg's tables.
_ROUGHEST_TABLE = 0.28
# Pictures give 0.4 to 0.9; waves and tiles tie their frequencies together, and give near 0.
_LEAST_FREEDOM = 0.2
_FEWEST_BLOCKS = 25
# A faint grid rests on statistics alone, which repeated letters and icons upset.
_FEWEST_FAINT_BLOCKS, _LEAST_FAINT_VARIETY = 400, 0.85


def is_plausible(blocks: Tensor, table: Tensor, is_faint: bool, is_exact: bool) -> bool:
    """Whether coefficients (N, 64) that seem to lie on a table's lattice came from an encoder."""
    corner = table.view(8, 8)[:4, :4].log1p()
    if (corner.diff(dim=0).abs().mean() + corner.diff(dim=1).abs().mean()) / 2 > _ROUGHEST_TABLE:
        return False
    if is_exact:
        return True
    low = list(LOW_FREQUENCIES[1:])
    busy = blocks[(blocks[:, low] / table[low]).abs().amax(1) > 0.5]
    indices = distinct(busy)[:, low] / table[low]
    needed = (
        max(_FEWEST_FAINT_BLOCKS, _LEAST_FAINT_VARIETY * len(busy)) if is_faint else _FEWEST_BLOCKS
    )
    if len(indices) < needed:
        return False
    scaled = indices / indices.square().mean(0).sqrt().clamp(min=0.05)
    return bool(torch.linalg.eigvalsh(scaled.T @ scaled / len(scaled))[:3].mean() > _LEAST_FREEDOM)
