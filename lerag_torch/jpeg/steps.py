"""Estimating tables, frequency by frequency, once their grids are known.

Evidence is a log-likelihood ratio against "never quantized", for each frequency and each step
from 1 to 255. Every function takes a batch of P probes.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..support.buffers import constant
from .dct import BLOCK
from .tables import libjpeg_tables

LOW_FREQUENCIES = [0, 1, 8, 9, 2, 16, 10, 17, 3, 24]
LARGEST_STEP, BINS_PER_LEVEL = 255, 2
# Rounding to 8 bits adds the first; a later save, one of the others.
NOISES = (0.45, 0.9, 1.8, 3.6, 7.2, 14.4)
# Only DC often passes the smaller number.
_BINS, _AC_BINS, _GAP_VALUES = 2048, 640, 64
# Colours that were clipped between the saves fill the gaps, and a file does not show where.
_OUTLIERS, _GAP_OUTLIERS = 0.08, 0.25
# What a single frequency needs to name its own step.
_CONFIDENT = 9.0
# The spread of a step's logarithm around what its neighbours suggest.
_PRIOR_SPREAD, _DC_SURPRISE = 0.25, 4.0
_ROUND_QUALITY, _EXPECTED = 4.0, 0.25
# Whole-number pixels put these four on a lattice by themselves, most of all in pixel art.
_RATIONAL = [0, 4, 32, 36]


class Fit(NamedTuple):
    """Tables (P, 64), and each frequency's evidence for its step."""

    table: Tensor
    evidence: Tensor

    def support(self) -> Tensor:
        """(P, 2): the total evidence, and how many frequencies share in it."""
        evidence = self.evidence.clone()
        evidence[:, _RATIONAL] = 0
        return torch.stack([evidence.sum(1), (evidence > 2).sum(1)], 1)


def all_steps(like: Tensor) -> Tensor:
    """1 to 255."""
    return torch.arange(1, LARGEST_STEP + 1, dtype=like.dtype, device=like.device)


def standard_tables(component: int, like: Tensor) -> Tensor:
    """libjpeg's luma or chroma tables, also after a quarter turn: (200, 64)."""
    return constant(_standard_tables, component, like)


def _standard_tables(component: int, like: Tensor) -> Tensor:
    tables = torch.from_numpy(libjpeg_tables(range(100, 0, -1))[:, component]).to(like)
    return torch.cat([tables, tables.mT]).flatten(1)


def distinct(blocks: Tensor, by_level: bool = False) -> Tensor:
    """(P, N, 64) with zeros for repeats, mirrored or not. A pattern is one piece of evidence.

    `by_level` keeps blocks that differ only in their mean.
    """
    weights = torch.arange(1, 65, device=blocks.device).pow(5).remainder(1_000_003)
    weights[0] *= by_level
    keys, order = (blocks.abs().round().long() * weights).sum(2).sort(dim=1, stable=True)
    is_new = keys.diff(dim=1, prepend=keys[:, :1] - 1) != 0
    return blocks * torch.empty_like(is_new).scatter_(1, order, is_new)[..., None]


def lattice_evidence(coefficients: Tensor, with_dc: bool = True) -> tuple[Tensor, Tensor]:
    """From (P, N, F) noisy multiples of the steps: the evidence (P, F, 255), and the noise."""
    counts = histograms(
        coefficients.abs() * BINS_PER_LEVEL + 0.5, _BINS if with_dc else _AC_BINS + 1
    )
    ratios = constant(_log_ratios, _BINS, counts)
    sums = counts[..., :_AC_BINS] @ ratios[:_AC_BINS]
    if with_dc:
        sums[:, 0] += counts[:, 0, _AC_BINS:] @ ratios[_AC_BINS:]
    evidence, noise = sums.unflatten(2, (len(NOISES), -1)).max(2)
    return evidence, NOISES[0] * 2.0**noise


def exact_qualities(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest libjpeg quality of blocks (P, N, 64) that only rounding moved; its evidence."""
    counts = histograms(blocks.abs() * BINS_PER_LEVEL + 0.5, _BINS)
    ratios = constant(_log_ratios, _BINS, counts).unflatten(1, (len(NOISES), -1))
    evidence = counts @ ratios[:, 0]
    # In a flat block, all that rounding adds lands on DC.
    evidence[:, 0] = counts[:, 0] @ ratios[:, 2]
    best, place = table_totals(evidence, standard_tables(0, evidence)[:100]).max(1)
    return 100 - place, best


def table_totals(evidence: Tensor, tables: Tensor) -> Tensor:
    """Of (P, F, 255), the sum at each of the tables (T, F): (P, T)."""
    return evidence.gather(2, (tables.T.long() - 1).expand(len(evidence), -1, -1)).sum(1)


def gap_evidence(indices: Tensor, last: Tensor) -> Tensor:
    """The same, (P, F, 255), from the indices (P, N, F) of later saves on the same grid.

    Their steps, `last` (P, F), are finer, so some of their bins hold no multiple of the earlier
    step. Only gaps below a peak count, since the histogram of a single save falls all the way.
    """
    counts = histograms(indices.abs(), _GAP_VALUES + 2)[..., 1:-1, None]
    steps, width = all_steps(last)[:, None], last[..., None, None]
    centres = all_steps(last)[:_GAP_VALUES] * width
    nearest = (centres / steps).round() * steps
    upper, lower = ((centres + side * width - nearest) / NOISES[0] for side in (0.5, -0.5))
    # The logistic function stands in for the normal distribution's, at a tenth of the cost.
    chance = (1.7 * upper.clamp(-9, 9)).sigmoid() - (1.7 * lower.clamp(-9, 9)).sigmoid()
    top, below = (((each + 0.25) / width).round() for each in (nearest, nearest - steps))
    ratios = _GAP_OUTLIERS + (1 - _GAP_OUTLIERS) * chance * (top - below.clamp(min=0))
    return ((ratios.log() @ counts) * (steps > width))[..., 0]


def fit_table(
    evidence: Tensor, component: int, is_noisy: Tensor | bool, fallback: Tensor | None = None
) -> Fit:
    """The tables behind evidence (P, 64, 255): libjpeg's for this component, if those explain it.

    A frequency that shows no step, being all zeros or lost in noise, follows its neighbours.
    `fallback`, (P, 64), is the table to lean towards when the evidence cannot choose.
    """
    standard = standard_tables(component, evidence)
    totals = table_totals(evidence, standard)
    # People choose round qualities, and 50 differs from 51 only where coefficients are rare.
    totals[:, ::5] += _ROUND_QUALITY
    if fallback is not None:
        distances = (standard / fallback[:, None]).log().square().mean(2)
        # Clipping shrinks the colours' coefficients, so a slightly finer table often fits as well.
        totals += totals.clamp(min=0) * _EXPECTED * (distances == 0) - distances / _PRIOR_SPREAD**2
    table = standard[totals.argmax(1)]

    best, steps = evidence.max(2)
    known = best > _CONFIDENT
    # A picture of one colour has all its means near one value, which passes for a large step.
    known[:, 0] = False
    shape = standard[len(standard) // 4].log()
    weights = known[:, None] * constant(_nearness, BLOCK, evidence)
    excess = (weights @ ((steps + 1.0).to(shape.dtype).log() - shape)[..., None])[..., 0]
    expected = shape + excess / weights.sum(2).clamp(min=1e-12)
    surprise = (all_steps(evidence).log() - expected[..., None]) / _PRIOR_SPREAD
    costs = surprise.square().clamp(max=2 * _CONFIDENT) / 2
    costs[:, 0] += (surprise[:, 0].abs() > _DC_SURPRISE) * 1e6
    free = (evidence - costs).argmax(2) + 1
    # Noise pulls the best step of a rare frequency well away from the true one.
    needed = (0.97 - 0.27 * is_noisy) * (best * known).sum(1)
    is_standard = (for_steps(evidence, table) * known).sum(1) >= needed
    table = table.where(is_standard[:, None], free)
    return Fit(table, for_steps(evidence, table))


def for_steps(values: Tensor, table: Tensor) -> Tensor:
    """Of (P, F, 255), those at the steps (P, F)."""
    return values.gather(2, table.long()[..., None] - 1)[..., 0]


def off_lattice(coefficients: Tensor, table: Tensor) -> Tensor:
    """How far each lies from the nearest multiple of its step."""
    return coefficients - (coefficients / table).round() * table


def histograms(values: Tensor, bins: int) -> Tensor:
    """(P, F, bins) of (P, N, F). The last bin holds all larger values."""
    places = values.clamp(max=bins - 1).long().mT
    counts = values.new_zeros(*places.shape[:2], bins)
    return counts.scatter_add_(2, places, values.new_ones(()).expand_as(places))


def _nearness(side: int, like: Tensor) -> Tensor:
    place = torch.arange(side, dtype=like.dtype, device=like.device)
    position = torch.cartesian_prod(place, place)
    return ((position[:, None] - position).square().sum(2) + 0.5) ** -3


def _log_ratios(bins: int, like: Tensor) -> Tensor:
    """(bins, noises * steps). The zero bin fits every table, and so says nothing."""
    values = (
        torch.arange(bins, dtype=like.dtype, device=like.device)[:, None, None] / BINS_PER_LEVEL
    )
    steps = all_steps(like)
    # Wider noise would hide the lattice altogether.
    noise = like.new_tensor(NOISES)[:, None].minimum(0.3 * steps).clamp(min=NOISES[0])
    distance = off_lattice(values, steps).abs()
    density = sum(
        (-0.5 * (each / noise).square().clamp(max=100)).exp()
        for each in (distance, steps - distance)
    )
    ratios = steps * density / (noise * math.sqrt(2 * math.pi))
    counted = (values >= steps / 2) & (steps > 1)
    return ((_OUTLIERS + (1 - _OUTLIERS) * ratios).log() * counted).flatten(1)
