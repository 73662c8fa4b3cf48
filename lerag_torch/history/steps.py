"""Estimating a table, frequency by frequency, once its grid is known.

Evidence is a log-likelihood ratio against "never quantized", for each frequency and each step
from 1 to 255.
"""

import math
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..jpeg.dct import BLOCK
from ..jpeg.tables import libjpeg_tables

LOW_FREQUENCIES = (0, 1, 8, 9, 2, 16, 10, 17, 3, 24)
LARGEST_STEP, BINS_PER_LEVEL = 255, 2
# Rounding to 8 bits adds the first; a later save, one of the others.
NOISES = (0.45, 0.9, 1.8, 3.6, 7.2, 14.4)
_BINS = 2048
# Colours that were clipped between the saves fill the gaps, and a file does not show where.
_OUTLIERS, _GAP_OUTLIERS = 0.08, 0.25
# What a single frequency needs to name its own step.
_CONFIDENT = 9.0
# The spread of a step's logarithm around what its neighbours suggest.
_PRIOR_SPREAD = 0.25
_ROUND_QUALITY = 4.0
# Whole-number pixels put these four on a lattice by themselves, most of all in pixel art.
_RATIONAL = (0, 4, 32, 36)


class Fit(NamedTuple):
    """A table (64,), and each frequency's evidence for its step."""

    table: Tensor
    evidence: Tensor

    def is_convincing(self, total: float, frequencies: int) -> bool:
        """Whether the evidence reaches `total`, and enough frequencies share in it."""
        evidence = self.evidence.index_fill(0, torch.tensor(_RATIONAL), 0)
        return bool(evidence.sum() > total and (evidence > 2).sum() >= frequencies)


@cache
def standard_tables() -> Tensor:
    """libjpeg's luma and chroma tables, also after a quarter turn: (2, 200, 64)."""
    tables = torch.from_numpy(libjpeg_tables(range(100, 0, -1)))
    return torch.cat([tables, tables.mT]).flatten(2).transpose(0, 1)


def distinct(blocks: Tensor, by_level: bool = False) -> Tensor:
    """(N, 64) without repeats, mirrored or not. A pattern that recurs is one piece of evidence.

    `by_level` keeps blocks that differ only in their mean.
    """
    weights = torch.arange(64, dtype=torch.float64).mul(0.7548776662).frac() + 0.5
    weights[0] *= by_level
    keys, groups = torch.unique((blocks.abs().round().double() @ weights), return_inverse=True)
    return blocks[groups.new_empty(len(keys)).scatter_(0, groups, torch.arange(len(blocks)))]


def lattice_evidence(coefficients: Tensor) -> tuple[Tensor, Tensor]:
    """From (N, F) noisy multiples of the steps: the evidence (F, 255), and the noise."""
    bins = (coefficients.abs().T * BINS_PER_LEVEL + 0.5).long().clamp(max=_BINS - 1)
    used = int(bins.max()) + 1 if bins.numel() else 1
    counts = coefficients.new_zeros(len(bins), used).scatter_add_(
        1, bins, torch.ones_like(coefficients.T)
    )
    evidence, noise = (counts @ _log_ratios()[:used]).unflatten(1, (len(NOISES), -1)).max(1)
    return evidence, coefficients.new_tensor(NOISES)[noise]


def gap_evidence(indices: Tensor, last: Tensor) -> Tensor:
    """The same, (F, 255), from the indices (N, F) of a later save on the same grid.

    Its steps, `last`, are finer, so some of its bins hold no multiple of the earlier step. Only
    gaps below a peak count, since the histogram of a single save falls all the way.
    """
    steps, rows = torch.arange(1, LARGEST_STEP + 1, dtype=torch.float32)[:, None], []
    for column, width in zip(indices.T, last.tolist(), strict=True):
        values, counts = column[column != 0].abs().unique(return_counts=True)
        centres = values * width
        nearest = (centres / steps).round() * steps
        edges = [(centres + side * width - nearest) / NOISES[0] for side in (0.5, -0.5)]
        chance = torch.special.ndtr(edges[0]) - torch.special.ndtr(edges[1])
        top, below = (((each + 0.25) / width).round() for each in (nearest, nearest - steps))
        ratios = _GAP_OUTLIERS + (1 - _GAP_OUTLIERS) * chance * (top - below.clamp(min=0))
        rows.append((ratios.log() @ counts.float()) * (steps[:, 0] > width))
    return torch.stack(rows)


def fit_table(
    evidence: Tensor, standard: Tensor, is_noisy: bool, fallback: Tensor | None = None
) -> Fit:
    """The table behind evidence (64, 255): one of `standard` (T, 64) if that explains it.

    A frequency that shows no step, being all zeros or lost in noise, follows its neighbours.
    `fallback` is the table to lean towards when the evidence cannot choose.
    """
    totals = evidence.gather(1, standard.T - 1).sum(0)
    # People choose round qualities, and 50 differs from 51 only where coefficients are rare.
    totals = totals + _ROUND_QUALITY * (torch.arange(len(standard)) % 5 == 0).float()
    if fallback is not None:
        totals = totals - (standard.float() / fallback).log().square().mean(1) / _PRIOR_SPREAD**2
    table = standard[totals.argmax()]
    best, steps = evidence.max(1)
    known = best > _CONFIDENT
    explained = _evidence_for(evidence, table)[known].sum()
    # Noise pulls the best step of a rare frequency well away from the true one.
    if explained < (0.7 if is_noisy else 0.97) * best[known].sum():
        shape = standard[len(standard) // 4].float().log()
        position = torch.cartesian_prod(*[torch.arange(BLOCK, dtype=torch.float32)] * 2)
        weights = known / (torch.cdist(position, position).square() + 0.5) ** 3
        expected = shape + weights @ ((steps + 1).float().log() - shape) / weights.sum(1)
        surprise = (
            torch.arange(1, LARGEST_STEP + 1).float().log() - expected[:, None]
        ) / _PRIOR_SPREAD
        table = (evidence - surprise.square().clamp(max=2 * _CONFIDENT) / 2).argmax(1) + 1
    return Fit(table.float(), _evidence_for(evidence, table))


def _evidence_for(evidence: Tensor, table: Tensor) -> Tensor:
    return evidence.gather(1, table[:, None] - 1)[:, 0]


@cache
def _log_ratios() -> Tensor:
    """(bins, noises * steps). The zero bin fits every table, and so says nothing."""
    values = torch.arange(_BINS, dtype=torch.float32)[:, None, None] / BINS_PER_LEVEL
    steps = torch.arange(1, LARGEST_STEP + 1, dtype=torch.float32)
    # Wider noise would hide the lattice altogether.
    noise = (
        torch.tensor(NOISES, dtype=torch.float32)[:, None].minimum(0.3 * steps).clamp(min=NOISES[0])
    )
    distance = (values - (values / steps).round() * steps).abs()
    density = sum(
        (-0.5 * (each / noise).square().clamp(max=100)).exp()
        for each in (distance, steps - distance)
    )
    ratios = steps * density / (noise * math.sqrt(2 * math.pi))
    counted = (values >= steps / 2) & (steps > 1)
    return ((_OUTLIERS + (1 - _OUTLIERS) * ratios).log() * counted).flatten(1)
