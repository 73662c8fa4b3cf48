"""Finding where an earlier grid lies.

On a save's own grid, coefficients gather at multiples of its steps. So the mean of
`cos(2 pi c / step)` stands out there from that of the 63 other offsets.
"""

import math
from functools import cache
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..jpeg.dct import BLOCK, block_dct, block_idct, dct_matrix
from .steps import BINS_PER_LEVEL, LARGEST_STEP, LOW_FREQUENCIES, standard_tables

_BINS = 1024
_COUNT = len(LOW_FREQUENCIES)
# In standard deviations. Of a hundred files that were saved once, one reaches it.
_CONVINCING = 9.0
# Under a coarser save, an earlier one leaves no trace.
_FINEST_SHARE = 0.7
# The best of all steps scores about this much by chance.
_CHANCE = 3.5
_DECOY_SCALE = 0.92
# Offsets that share a row or column with the last grid often score this much more by its doing.
_AXIS_ALLOWANCE = 9.0
# A spread of offsets, of which at most a few share a row or column with any one grid.
_REFERENCE_OFFSETS = list(range(1, 64, 3))


class Candidate(NamedTuple):
    """An offset, and the libjpeg table (64,) that fits there, if any does."""

    offset: tuple[int, int]
    table: Tensor | None
    score: float


def likeliest_offset(windows: Tensor, last: Tensor | None) -> Candidate | None:
    """The best offset in (N, H, W) luma, other than that of the last save's table `last`."""
    if min(windows.shape[1:]) < 2 * BLOCK:
        return None
    scores = _scores(windows, last)
    found = _best(scores, last, _AXIS_ALLOWANCE)
    if found.score > _CONVINCING and last is not None:
        # The last save leaves peaks of its own. A decoy that was saved just once shows them.
        found = _best(scores - _scores(_decoy(windows, last), last).clamp(min=0), last)
    return found if found.score > _CONVINCING else None


def _scores(windows: Tensor, last: Tensor | None) -> Tensor:
    """A z-score for each (frequency, offset, step)."""
    counts = _histograms(windows)
    cosines, first_bins = _kernel()
    sums = counts @ cosines
    totals = (running := counts.cumsum(-1))[..., -2:-1] - running[..., first_bins - 1]
    usual = (sums / (totals + 1))[:, _REFERENCE_OFFSETS].median(1, keepdim=True).values
    scores = (sums - totals * usual) / (totals / 2 + 4).sqrt()
    return scores if last is None else scores * _independent()[..., None]


def _histograms(windows: Tensor) -> Tensor:
    """(frequencies, offsets, bins) of the coefficients' magnitudes."""
    basis, order, rows = _shifted_basis(), [], []
    # Two neighbouring blocks hold the samples of all eight offsets, so each axis is one product.
    pairs = windows.unfold(2, 2 * BLOCK, BLOCK) * BINS_PER_LEVEL
    for across in range(len(basis)):
        downs = sorted(each // BLOCK for each in LOW_FREQUENCIES if each % BLOCK == across)
        lines = (pairs @ basis[across].T).flatten(2).unfold(1, 2 * BLOCK, BLOCK).mT
        values = (basis[downs].flatten(0, 1) @ lines).abs_().add_(0.5).clamp_(max=_BINS - 1)
        starts = torch.arange(len(downs) * 64, dtype=torch.int32).view(-1, BLOCK) * _BINS
        bins = values.int().add_(starts.repeat(1, pairs.shape[2]))
        rows.append(torch.bincount(bins.flatten(), minlength=starts.numel() * _BINS).float())
        order += [down * BLOCK + across for down in downs]
    return torch.cat(rows).view(_COUNT, 64, _BINS)[list(map(order.index, LOW_FREQUENCIES))]


@cache
def _shifted_basis() -> Tensor:
    """(4 frequencies, 8 offsets, 16 samples) of the one-dimensional DCT."""
    basis = dct_matrix(BLOCK, torch.zeros((), dtype=torch.float32))[:4, :BLOCK] * math.sqrt(BLOCK)
    return torch.stack([F.pad(basis, (offset, BLOCK - offset)) for offset in range(BLOCK)], 1)


def _best(scores: Tensor, last: Tensor | None, axis_allowance: float = 0.0) -> Candidate:
    tables, low = standard_tables()[0], list(LOW_FREQUENCIES)
    spread = torch.full((64, 1), math.sqrt(_COUNT), dtype=torch.float32)
    if last is not None:
        tables = tables[tables[:, low].sum(1) >= _FINEST_SHARE * last[low].sum()]
        steps = torch.arange(1, LARGEST_STEP + 1)
        scores = scores * (steps >= _FINEST_SHARE * last[low, None])[:, None]
        spread = _independent().sum(0).clamp(min=1).sqrt()[:, None]
    # First the best step for each frequency, then every libjpeg table.
    free = (scores.amax(2, keepdim=True) - _CHANCE).clamp(min=0).sort(0).values[:-1].sum(0)
    standard = scores.gather(2, (tables[:, low].T - 1)[:, None].expand(-1, 64, -1)).sum(0)
    totals = torch.cat([free, standard], 1) / spread
    if last is not None:
        totals[:BLOCK] -= axis_allowance
        totals[BLOCK::BLOCK] -= axis_allowance
    offset, choice = divmod(int(totals.argmax()), totals.shape[1])
    table = tables[choice - 1] if choice else None
    return Candidate(divmod(offset, BLOCK), table, float(totals.max()))


def _decoy(windows: Tensor, table: Tensor) -> Tensor:
    size = [max(int(side * _DECOY_SCALE) // BLOCK, 2) * BLOCK for side in windows.shape[1:]]
    resized = F.interpolate(windows[None], size, mode="bicubic")[0]
    return block_idct((block_dct(resized) / table).round() * table).clamp(-128, 127).round()


@cache
def _kernel() -> tuple[Tensor, Tensor]:
    """Cosines (bins, steps) outside each step's zero bin, and where that zero bin ends."""
    values = torch.arange(_BINS, dtype=torch.float32)[:, None] / BINS_PER_LEVEL
    steps = torch.arange(1, LARGEST_STEP + 1)
    cosines = torch.cos(2 * math.pi * values / steps) * (values > steps / 2)
    # Every whole number is a multiple of 1, and the last bin holds all larger values.
    cosines[:, 0] = cosines[-1] = 0
    return cosines, steps * BINS_PER_LEVEL // 2 + 1


@cache
def _independent() -> Tensor:
    """(frequencies, offsets): 0 where a coefficient merely repeats those of the last grid."""
    down, across = torch.tensor([divmod(each, BLOCK) for each in LOW_FREQUENCIES]).T
    mask = torch.ones(_COUNT, BLOCK, BLOCK, dtype=torch.float32)
    mask[across == 0, 0, :] = mask[down == 0, :, 0] = mask[:, 0, 0] = 0
    return mask.flatten(1)
