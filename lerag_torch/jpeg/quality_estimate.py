"""Finding the libjpeg quality whose quantization left its mark on decoded pixels."""

import math

import torch
from torch import Tensor

from ..errors import JpegError
from .dct import BLOCK, block_dct, to_blocks
from .tables import libjpeg_tables

# What rounding to 8 bits adds to a coefficient. In a flat block it all lands on DC.
_AC_NOISE, _DC_NOISE = 0.5, 2.0
# Smaller coefficients fit the zero bin of every table, and so tell nothing.
_SIGNIFICANT = 2.0
_OUTLIERS = 0.05
_MOST_BLOCKS, _MOST_COEFFICIENTS = 4096, 8192
# The log-likelihood ratio against "never quantized" that counts as a grid.
_CONVINCING = 12.0


def estimate_quality(luma: Tensor, clipped: Tensor) -> int:
    """The most likely quality of one (H, W) plane in gray levels; `clipped` marks 0 and 255."""
    height, width = (side - side % BLOCK for side in luma.shape)
    if not height or not width:
        raise JpegError("no JPEG grid can be found in less than 8x8 pixels; pass quality or tables")
    blocks = block_dct(luma[:height, :width].cpu().float()).flatten(0, 1)
    spoiled = to_blocks(clipped[:height, :width].cpu()).any(-1).flatten()
    # Clipping moves coefficients off their grid, so those blocks are the last resort.
    for candidates in (blocks[~spoiled], blocks):
        # A repeated block, as in drawings, is one piece of evidence.
        distinct = (
            _thinned(candidates, _MOST_BLOCKS).unique(dim=0) if len(candidates) else candidates
        )
        evidence = _evidence(distinct)
        if evidence.max() > _CONVINCING:
            return int(evidence.argmax()) + 1
    if blocks[:, 1:].abs().max() < _SIGNIFICANT:
        return 100  # Flat pixels fit every grid, and have nothing to restore.
    raise JpegError(
        "these pixels show no JPEG grid of a libjpeg quality: they were never compressed, were "
        "cropped, resized or edited since, or had other or very fine tables (pass those as tables)"
    )


def _evidence(blocks: Tensor) -> Tensor:
    """For each quality, how much likelier the coefficients are on its grid than on none."""
    block, frequency = _thinned((blocks.abs() > _SIGNIFICANT).nonzero(), _MOST_COEFFICIENTS).T
    values = blocks[block, frequency]
    steps = torch.from_numpy(libjpeg_tables(range(1, 101))[:, 0]).flatten(1).float()[:, frequency]
    noise = torch.where(frequency == 0, _DC_NOISE, _AC_NOISE)
    distance = (values - (values / steps).round() * steps).abs()
    # With fine steps, the next grid point counts too.
    density = sum((-0.5 * (each / noise) ** 2).exp() for each in (distance, steps - distance))
    ratio = steps * density / (noise * math.sqrt(2 * math.pi))
    return (_OUTLIERS + (1 - _OUTLIERS) * ratio).log().sum(1)


def _thinned(rows: Tensor, most: int) -> Tensor:
    return rows[:: max(math.ceil(len(rows) / most), 1)]
