"""Guessing how a picture was resized, from the period at which its old blocks recur.

Block edges give a few rough scales. At each, the blocks are then found where a DCT that is
stretched by that scale has the most coefficients near zero, which is ten times as precise.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..jpeg.dct import BLOCK

_SMALLEST_SCALE, _LARGEST_SCALE = 0.68, 4.3
_ROUGH_GUESSES = 5
_ROUGH_LENGTH, _FINE_LENGTH = 1 << 13, 1 << 15
_WEIGHTS_OF_HARMONICS, _PHASES = (1.0, 1.0, 0.9, 0.7), 64
# How far the scales of rows and columns may differ, in bins of the rough spectrum.
_SLACK = 3
# How far a rough scale may be off, and in how many steps that is tried.
_DOUBT, _TRIES = 0.012, 81
_NEIGHBOURS, _RADIUS, _BAND, _MOST_BANDS = 15, 28, 3, 96
_FREQUENCIES, _NOISE = 6, 2.0


def likeliest_periods(
    luma: Tensor, valid: Tensor, has_grid: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The scales, and the positions of an old block edge, (P, count, 2) each: rows, then columns.

    `luma` and `valid` are (P, H, W). Where `has_grid` (P,), they begin on a later save's grid.
    """
    axes = [(luma.mT, valid.mT), (luma, valid)]
    rough = _rough_periods([_centred(*_bends(*axis), has_grid) for axis in axes])
    tries = rough[..., None] * torch.linspace(
        1 - _DOUBT, 1 + _DOUBT, _TRIES, dtype=rough.dtype, device=rough.device
    )
    found = []
    for axis in axes:
        profiles = _centred(*_sparsity(*axis, rough / BLOCK), has_grid)
        bins = (_FINE_LENGTH / tries).round().long()
        spectra = torch.fft.fft(profiles, _FINE_LENGTH) / profiles.norm(dim=2, keepdim=True).clamp(
            min=1e-6
        )
        scores, shares = _comb(spectra, bins)
        score, best = scores.max(2, keepdim=True)
        period = _FINE_LENGTH / bins.gather(2, best).to(luma.dtype)
        # The profile peaks in the middle of each block.
        found.append(torch.cat([score, period / BLOCK, (shares.gather(2, best) - 0.5) * period], 2))
    scores, scales, phases = torch.stack(found, 3).unbind(2)
    best = scores.sum(2).topk(count).indices[..., None].expand(-1, -1, 2)
    return scales.gather(1, best), phases.gather(1, best)


def _rough_periods(profiles: list[Tensor]) -> Tensor:
    """(P, guesses), in pixels."""
    first, last = (
        int(_ROUGH_LENGTH / (BLOCK * each)) for each in (_LARGEST_SCALE, _SMALLEST_SCALE)
    )
    spectra = torch.cat([torch.fft.fft(each, _ROUGH_LENGTH) for each in profiles], 1)
    sizes = spectra.abs() + 1e-6
    noise = F.avg_pool1d(sizes[..., ::8], 81, 1, 40, count_include_pad=False).repeat_interleave(
        8, 2
    )
    bins = torch.arange(first, last, device=sizes.device)
    # Resizing leaves strong periods of its own, so no single harmonic may count for too much.
    scores = _comb(spectra * ((sizes / noise).log1p() / sizes), bins.expand(len(sizes), 2, -1))[0]
    totals = (F.max_pool1d(scores, 2 * _SLACK + 1, 1, _SLACK) + 0.3 * scores).sum(1)
    # An unchanged size is for the search for grids.
    totals = totals * ((bins * BLOCK - _ROUGH_LENGTH).abs() > 1.5 * _DOUBT * _ROUGH_LENGTH)
    is_peak = totals >= F.max_pool1d(totals[:, None], 8 * _SLACK + 1, 1, 4 * _SLACK)[:, 0]
    return _ROUGH_LENGTH / bins[(totals * is_peak).topk(_ROUGH_GUESSES).indices].to(totals.dtype)


def _bends(luma: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Sums and counts (P, 1, W) of second differences along rows, each over the local mean."""
    bends = F.pad(luma.diff(n=2).abs_(), (1, 1))
    shown = F.pad(valid[..., 2:] * valid[..., :-2], (1, 1))
    running = F.pad(bends, (_NEIGHBOURS // 2 + 1, _NEIGHBOURS // 2)).cumsum(2)
    around = (running[..., _NEIGHBOURS:] - running[..., :-_NEIGHBOURS]) / _NEIGHBOURS
    return ((bends / (around + 0.7)).clamp_(max=3) * shown).sum(1, True), shown.sum(1, True)


def _sparsity(luma: Tensor, valid: Tensor, scales: Tensor) -> tuple[Tensor, Tensor]:
    """Sums and counts (P, G, W) of how small the coefficients of a block around each pixel are."""
    step = max(luma.shape[1] // _MOST_BANDS, 2)
    bands, shown = (each.unfold(1, _BAND, step).mean(3) for each in (luma, valid))
    places = (
        torch.arange(-_RADIUS, _RADIUS + 1, dtype=luma.dtype, device=luma.device)[:, None]
        / scales[..., None, None]
    )
    samples = torch.arange(BLOCK, dtype=luma.dtype, device=luma.device) + 0.5
    offsets = places - (samples - BLOCK / 2)
    sampling = offsets.sinc() * (offsets / 3).sinc() * (offsets.abs() < 3)
    waves = (
        samples[:, None]
        * torch.arange(1, _FREQUENCIES + 1, dtype=luma.dtype, device=luma.device)
        * (math.pi / BLOCK)
    ).cos()
    filters = (sampling / sampling.sum(2, keepdim=True)) @ (waves / 2)
    windows = F.pad(bands, (_RADIUS, _RADIUS), mode="replicate").unfold(2, 2 * _RADIUS + 1, 1)
    codes = filters.mT.flatten(1, 2) @ windows.flatten(1, 2).mT
    # One logarithm for all frequencies.
    energies = (codes.square_().add_(_NOISE) / 64).unflatten(1, (-1, _FREQUENCIES)).prod(2).log_()
    rows = (shown.amax(2) > 0.9).to(luma.dtype)
    sums = -(rows[:, None, None] @ energies.unflatten(2, bands.shape[1:]))[:, :, 0]
    place = torch.arange(luma.shape[2], dtype=luma.dtype, device=luma.device)
    columns = valid.amax(1)
    first, last = ((place * sign).where(columns > 0, math.inf).amin(1) * sign for sign in (1, -1))
    room = torch.minimum(place - first[:, None], last[:, None] - place)[:, None]
    counted = room > scales[..., None] * BLOCK / 2 - 1
    return sums * counted, rows.sum(1)[:, None, None] * counted


def _centred(sums: Tensor, counts: Tensor, has_grid: Tensor) -> Tensor:
    """Means (P, G, W), less their own mean; under a later grid, less all that recurs with it."""
    means, there = (
        each.unflatten(2, (-1, BLOCK)) for each in (sums / counts.clamp(min=1), counts > 0)
    )
    by_place, overall = (
        means.sum(axes, keepdim=True) / there.sum(axes, keepdim=True).clamp(min=1)
        for axes in ((2,), (2, 3))
    )
    return ((means - by_place.where(has_grid[:, None, None, None], overall)) * there).flatten(2)


def _comb(spectra: Tensor, bins: Tensor) -> tuple[Tensor, Tensor]:
    """For fundamentals (P, G, N): how well their harmonics line up, and where in a period."""
    length, like = spectra.shape[2], spectra.real
    orders = torch.arange(1, len(_WEIGHTS_OF_HARMONICS) + 1, device=bins.device)
    harmonics = bins[..., None] * orders
    lines = spectra.gather(2, harmonics.flatten(2) % length).view(harmonics.shape)
    # Entry n of a profile lies at position n + 1/2.
    shifts = harmonics.to(like.dtype) * (-math.pi / length)
    lines = lines * torch.polar(like.new_tensor(_WEIGHTS_OF_HARMONICS).expand_as(shifts), shifts)
    shares = torch.arange(_PHASES, dtype=like.dtype, device=like.device) / _PHASES
    angles = 2 * math.pi * orders[:, None] * shares
    scores, best = (
        torch.cat([lines.real, -lines.imag], 3) @ torch.cat([angles.cos(), angles.sin()])
    ).max(3)
    return scores, shares[best]
