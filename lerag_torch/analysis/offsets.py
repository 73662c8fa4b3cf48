"""Finding where earlier grids lie, for a batch of P probes.

On a save's own grid, coefficients gather at multiples of its steps. So the mean of
`cos(2 pi c / step)` stands out there from that of the 63 other offsets.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..jpeg.dct import BLOCK, block_dct, block_idct, dct_matrix
from ..jpeg.steps import (
    BINS_PER_LEVEL,
    LARGEST_STEP,
    LOW_FREQUENCIES,
    all_steps,
    histograms,
    off_lattice,
    standard_tables,
)
from ..support.buffers import constant
from ..support.products import product
from .windows import Windows, whole_blocks

# Higher frequencies survive neither a resize nor a later save, and DC no change of brightness.
ROBUST_SIDE = 5
ROBUST = [each for each in range(1, 64) if max(divmod(each, BLOCK)) < ROBUST_SIDE]
_BINS = 1024
_COUNT = len(LOW_FREQUENCIES)
# In standard deviations. Of a hundred files that were saved once, one reaches it.
CONVINCING = 9.0
# Under a coarser save, an earlier one leaves no trace.
_FINEST_SHARE = 0.7
# The best of all steps scores about this much by chance.
_CHANCE = 3.5
_DECOY_SCALE = 0.92
# Offsets that share a row or column with the last grid often score this much more by its doing.
_AXIS_ALLOWANCE = 9.0


class Candidates(NamedTuple):
    """(P,) each: the score, 8 * row + column, and which of `standard_tables` fits, or -1."""

    score: Tensor
    offset: Tensor
    table: Tensor


def scores_of(windows: Windows, last: Tensor | None) -> Tensor:
    """A z-score for each (probe, frequency, offset, step). `last` are later saves' tables."""
    counts = _histograms(windows.luma, windows.valid)
    sums, totals = _sums(counts)
    # A spread of offsets, of which at most a few share a row or column with any one grid.
    usual = (sums[:, :, 1::3] / (totals[:, :, 1::3] + 1)).median(2, keepdim=True).values
    scores = (sums - totals * usual) / (totals / 2 + 4).sqrt()
    return scores if last is None else scores * constant(_independent, BLOCK, scores)[..., None]


def table_scores(coefficients: Tensor, component: int) -> Tensor:
    """From `ROBUST` coefficients (P, N, F) on a grid: a z-score for each of `standard_tables`."""
    tables = standard_tables(component, coefficients)[:, ROBUST]
    return period_scores(coefficients, tables.expand(len(coefficients), -1, -1))


def period_scores(coefficients: Tensor, periods: Tensor) -> Tensor:
    """The same for any lattices (P, T, F), whose steps need not be whole."""
    sums, totals = _sums(histograms(coefficients.abs() * BINS_PER_LEVEL + 0.5, _BINS))
    scores, places = sums / (totals / 2 + 4).sqrt(), (periods.mT - 1).clamp(0, LARGEST_STEP - 1)
    below, above = (scores.gather(2, each.long()) for each in (places.floor(), places.ceil()))
    return below.lerp(above, places.frac()).sum(1) / math.sqrt(len(ROBUST))


def _sums(counts: Tensor) -> tuple[Tensor, Tensor]:
    """For each step, outside its zero bin: the sum of the cosines, and how many there are."""
    ends_of_zero, running = all_steps(counts).long() * BINS_PER_LEVEL // 2, counts.cumsum(-1)
    totals = running[..., -2:-1] - running[..., ends_of_zero]
    return product(counts, constant(_cosines, _BINS, counts)), totals


def without_own_peaks(scores: Tensor, windows: Windows, last: Tensor) -> Tensor:
    """The last save leaves peaks of its own. A decoy that was saved just once shows them."""
    size = [int(side * _DECOY_SCALE) // BLOCK * BLOCK for side in windows.luma.shape[2:]]
    if min(size) < 2 * BLOCK:
        return scores
    luma, valid = (
        F.interpolate(each, scale_factor=_DECOY_SCALE, mode=mode)[..., : size[0], : size[1]]
        for each, mode in ((windows.luma, "bicubic"), (windows.valid.float(), "nearest"))
    )
    decoy = Windows(requantized(luma, last), valid > 0, valid > 0)
    return scores - scores_of(decoy, last).clamp(min=0)


def requantized(luma: Tensor, tables: Tensor) -> Tensor:
    """(P, N, H, W) after a save with the tables (P, 64)."""
    blocks = block_dct(luma)
    return (
        block_idct(blocks - off_lattice(blocks, tables[:, None, None, None]))
        .clamp(-128, 127)
        .round()
    )


def likeliest(scores: Tensor, last: Tensor | None, wary_of_axes: bool = False) -> Candidates:
    """The best offset of each probe, other than that of its last save."""
    tables = standard_tables(0, scores)[:, LOW_FREQUENCIES]
    spread = scores.new_full((64, 1), math.sqrt(_COUNT))
    if last is not None:
        finest = _FINEST_SHARE * last[:, LOW_FREQUENCIES]
        scores = scores * (all_steps(scores) >= finest[..., None, None])
        spread = constant(_independent, BLOCK, scores).sum(0).clamp(min=1).sqrt()[:, None]
    # First the best step for each frequency, then every libjpeg table.
    peaks = (scores.amax(3, keepdim=True) - _CHANCE).clamp(min=0)
    free = peaks.sum(1) - peaks.amax(1)
    places = (tables.T.long() - 1)[:, None].expand(len(scores), -1, 64, -1)
    standard = scores.gather(3, places).sum(1)
    if last is not None:
        standard = standard * (tables.sum(1) >= finest.sum(1, keepdim=True))[:, None]
    totals = torch.cat([free, standard], 2) / spread
    if wary_of_axes:
        totals[:, :BLOCK] -= _AXIS_ALLOWANCE
        totals[:, BLOCK::BLOCK] -= _AXIS_ALLOWANCE
    score, place = totals.flatten(1).max(1)
    return Candidates(score, place // totals.shape[2], place % totals.shape[2] - 1)


def _histograms(luma: Tensor, valid: Tensor) -> Tensor:
    """(P, frequencies, offsets, bins) of the coefficients' magnitudes."""
    basis, order, rows = constant(_shifted_basis, BLOCK, luma), [], []
    # Two neighbouring blocks hold the samples of all eight offsets, so each axis is one product.
    pairs = luma.unfold(3, 2 * BLOCK, BLOCK).transpose(2, 3).flatten(1, 3)
    every = (basis.flatten(0, 1) * BINS_PER_LEVEL).expand(len(luma), -1, -1).bmm(pairs.mT)
    whole = whole_blocks(valid).mT
    counted = (whole[..., 1:, 1:] & whole[..., :-1, :-1]).flatten(1).to(luma.dtype)
    for across, waves in enumerate(every.unflatten(2, (-1, luma.shape[2])).split(BLOCK, 1)):
        downs = sorted(each // BLOCK for each in LOW_FREQUENCIES if each % BLOCK == across)
        lines = waves.unfold(3, 2 * BLOCK, BLOCK).flatten(1, 3)
        values = basis[: len(downs)].flatten(0, 1).expand(len(luma), -1, -1).bmm(lines.mT)
        bins = values.abs_().add_(0.5).clamp_(max=_BINS - 1).long()
        bins = bins.view(len(luma), -1, counted.shape[1])
        counts = luma.new_zeros(*bins.shape[:2], _BINS)
        rows.append(counts.scatter_add_(2, bins, counted[:, None].expand_as(bins)))
        order += [down * BLOCK + across for down in downs]
    return torch.cat(rows, 1).unflatten(1, (_COUNT, 64))[:, list(map(order.index, LOW_FREQUENCIES))]


def _shifted_basis(side: int, like: Tensor) -> Tensor:
    """(4 frequencies, 8 offsets, 16 samples) of the one-dimensional DCT."""
    basis = dct_matrix(side, like)[:4, :side] * math.sqrt(side)
    return torch.stack([F.pad(basis, (offset, side - offset)) for offset in range(side)], 1)


def _cosines(bins: int, like: Tensor) -> Tensor:
    """(steps, bins), outside each step's zero bin."""
    values = torch.arange(bins, dtype=like.dtype, device=like.device) / BINS_PER_LEVEL
    steps = all_steps(like)[:, None]
    cosines = torch.cos(2 * math.pi * values / steps) * (values > steps / 2)
    # Every whole number is a multiple of 1, and the last bin holds all larger values.
    cosines[0] = cosines[:, -1] = 0
    return cosines


def _independent(side: int, like: Tensor) -> Tensor:
    """(frequencies, offsets): 0 where a coefficient merely repeats those of the last grid."""
    return like.new_tensor(
        [
            [
                not ((row == 0 and (column == 0 or across == 0)) or (column == 0 and down == 0))
                for row in range(side)
                for column in range(side)
            ]
            for down, across in (divmod(each, side) for each in LOW_FREQUENCIES)
        ]
    )
