"""Finding the grid of a save that was resized afterwards: its scale, phase, kernel and tables."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..history.damage_map import CELL
from ..history.record import Box, Compression, Resize
from ..jpeg.dct import BLOCK
from ..jpeg.resizing import KERNELS
from ..jpeg.sampling import interpolate
from ..jpeg.steps import LARGEST_STEP, LOW_FREQUENCIES, Fit, distinct, fit_table, lattice_evidence
from ..support.windows import Window, cut, inside, largest
from .boxes import Sheet, cells_of
from .chroma import find_chroma
from .grids import lattices_of, noise_bound
from .periods import likeliest_periods
from .survey import Survey
from .unresizing import Geometry, Patches
from .windows import Probe

# In pixels: the part whose period is measured, and the patches that are taken back to the source.
_PROFILED, _PATCH, _SMALLEST = 512, 256, 64
_GUESSES, _REFINEMENTS = 2, 2
_ROUND_SCALES, _NEAR_ROUND = 20, 0.008
_SAMPLES, _COLOUR_SAMPLES = 128, 192
_CHANCE, _PROMISING = 3.0, 18.0
_LOWER = [each for each in range(1, 64) if sum(divmod(each, BLOCK)) < 5]
# A kernel needs this share of the best one's evidence.
_COMMON_KERNELS, _RIVAL = 4, 0.6
# Under this mean of cos(2 pi c / step), rounding would get too many indices wrong.
_CLEAR = 0.22
# The picture's own edges are taken for the source's if the fit puts them this near, in samples.
NEAR_EDGE = 0.12


class Resized(NamedTuple):
    """A save, and the share of blocks that do not fit it."""

    save: Compression
    unfitted: float


def find_resizes(
    survey: Survey, sheets: Sequence[Sheet], probes: Sequence[Probe]
) -> dict[Probe, Resized]:
    """Of the probes in which one is found."""
    if not (probes := [probe for probe in probes if min(probe.box[2:]) >= _SMALLEST]):
        return {}
    middles = [_busiest(sheets[p.number], p.box, _PROFILED, p.origin) for p in probes]
    places = [busy_places(sheets[p.number], box) for p, box in zip(probes, middles, strict=True)]
    patches = Patches.of(survey, probes, [each[:1] for each in places], _PATCH)
    geometry, promise = _best_guess(survey, sheets, probes, middles, patches)
    if not (some := [n for n, value in enumerate(promise.tolist()) if value > _PROMISING]):
        return {}
    probes, places = ([each[n] for n in some] for each in (probes, places))  # type: ignore[assignment,index]
    first, geometry = patches.chosen(some), geometry.chosen(some)

    for _ in range(_REFINEMENTS):
        geometry = first.refined(geometry, _table(first, geometry), _SAMPLES)
    geometry, table = _with_best_kernel(first, geometry, _COMMON_KERNELS)
    rounds = [places]
    if any(max(probe.box[2:]) > _PROFILED for probe in probes):
        rounds.append([busy_places(sheets[probe.number], probe.box) for probe in probes])
    for corners in rounds:
        patches = Patches.of(survey, probes, corners, _PATCH)
        for _ in range(_REFINEMENTS):
            geometry = patches.refined(geometry, table, _SAMPLES)
    snapped = geometry.snapped(boxes_of(probes, table), NEAR_EDGE)
    geometry = _with_best_kernel(first, snapped, len(KERNELS))[0]

    found = _verified(patches, geometry, probes)
    return _with_chroma(
        survey, found, [p[0] for p, probe in zip(places, probes, strict=True) if probe in found]
    )


def boxes_of(probes: Sequence[Probe], like: Tensor) -> Tensor:
    return like.new_tensor([probe.box for probe in probes]).view(-1, 2, 2)


def _best_guess(
    survey: Survey,
    sheets: Sequence[Sheet],
    probes: Sequence[Probe],
    middles: Sequence[Box],
    patches: Patches,
) -> tuple[Geometry, Tensor]:
    """Of a few periods, each as measured and as the box suggests, the most like a lattice."""
    windows = [
        Window(p.number, box[:2], box.overlap(p.box) or box)
        for p, box in zip(probes, middles, strict=True)
    ]
    size = [-(-side // BLOCK) * BLOCK for side in largest([box[2:] for box in middles])]
    luma, valid = cut(survey.luma, windows, size).float(), inside(windows, size, survey.device)
    has_grid = torch.tensor([bool(probe.saves) for probe in probes], device=survey.device)
    scales, phases = likeliest_periods(luma[:, 0], valid[:, 0].float(), has_grid, _GUESSES)
    phases = phases + luma.new_tensor([box[:2] for box in middles])[:, None]

    # The best also with a round scale, and with its ends on the box's.
    corner, extent = boxes_of(probes, luma)[:, None].unbind(2)
    middle = luma.new_tensor([(b.top + b.height / 2, b.left + b.width / 2) for b in middles])[
        :, None
    ]
    common = scales[:, :1].mean(2, keepdim=True).expand(-1, -1, 2)
    rounded = (common * _ROUND_SCALES).round() / _ROUND_SCALES
    rounded = rounded.where((rounded / common - 1).abs() < _NEAR_ROUND, common)
    phases = torch.cat(
        [phases, middle + (phases[:, :1] - middle) * rounded / scales[:, :1], corner], 1
    )
    scales = torch.cat([scales, rounded, extent / (extent / rounded).round()], 1)
    sharp = ["nearest" if sheets[p.number].repeats_lines(p.box) else "bicubic" for p in probes]
    listed = [[KERNELS.index("bilinear"), KERNELS.index(each)] * scales.shape[1] for each in sharp]
    kernels = torch.tensor(listed, device=luma.device).flatten()
    scales, phases = (each.repeat_interleave(2, 1) for each in (scales, phases))
    guesses = Geometry(scales.flatten(0, 1), phases.flatten(0, 1), kernels)
    blocks = patches.repeated(scales.shape[1]).inverted(guesses, _SAMPLES).blocks()
    evidence = lattice_evidence(distinct(blocks)[..., LOW_FREQUENCIES[1:]], with_dc=False)[0]
    # Steps this fine are the doing of rounding.
    promises = (evidence[..., 3:].amax(2) - _CHANCE).clamp(min=0).sum(1).view(len(probes), -1)
    return guesses.chosen(_best_of_each(promises)), promises.amax(1)


def _fit(blocks: Tensor, is_rough: bool = False) -> Fit:
    """A rough fit goes by the low frequencies alone."""
    if not is_rough:
        return fit_table(lattice_evidence(blocks)[0], 0, is_noisy=True)
    evidence = blocks.new_zeros(len(blocks), 64, LARGEST_STEP)
    evidence[:, _LOWER] = lattice_evidence(blocks[..., _LOWER], with_dc=False)[0]
    return fit_table(evidence, 0, is_noisy=True)


def _table(patches: Patches, geometry: Geometry) -> Tensor:
    return _fit(distinct(patches.inverted(geometry, _SAMPLES).blocks()), is_rough=True).table


def _with_best_kernel(patches: Patches, geometry: Geometry, count: int) -> tuple[Geometry, Tensor]:
    """Of the first few, and its table. A sharper kernel passes for a finer table."""
    every = torch.arange(count, device=geometry.kernel.device).repeat(len(geometry.kernel))
    guesses = geometry.chosen(every.new_tensor(range(len(every))) // count)._replace(kernel=every)
    source = patches.repeated(count).inverted(guesses, _SAMPLES)
    fit = _fit(distinct(source.blocks()), is_rough=True)
    evidence = fit.support()[:, 0].view(-1, count)
    # The finer a table, the better it fits anything.
    errors = (source.block_errors(fit.table) + 0.05).log().nanmean(1)
    costs = (errors - fit.table[:, _LOWER].log().mean(1)).view(-1, count)
    best = _best_of_each((-costs).where(evidence >= _RIVAL * evidence.amax(1, True), -math.inf))
    return guesses.chosen(best), fit.table[best]


def _best_of_each(scores: Tensor) -> Tensor:
    """For (P, guesses), places in the flattened guesses."""
    return scores.argmax(1) + scores.shape[1] * torch.arange(len(scores), device=scores.device)


def _verified(
    patches: Patches, geometry: Geometry, probes: Sequence[Probe]
) -> dict[Probe, Resized]:
    """Evidence of a lattice is no proof: the indices, decoded and resized, must give the pixels."""
    source = patches.inverted(geometry, _SAMPLES)
    fit = _fit(blocks := distinct(source.blocks()))
    errors = source.block_errors(fit.table)
    low = (blocks / fit.table[:, None])[..., LOW_FREQUENCIES[1:]]
    is_counted = low.abs() > 0.5
    clarity = ((2 * math.pi * low).cos() * is_counted).sum((1, 2)) / is_counted.sum((1, 2))
    lattices = lattices_of(blocks, fit.table, fit.support(), clarity)
    facts = torch.cat([geometry.scales, geometry.phases, geometry.kernel[:, None], errors], 1)
    found = {}
    for probe, lattice, row in zip(probes, lattices, facts.cpu().numpy(), strict=True):
        errors_of = row[5:][~np.isnan(row[5:])]
        if not (
            lattice.is_convincing(60, 5)
            and lattice.plausible_if["recovered"]
            and lattice.noise > _CLEAR
        ):
            continue
        tolerance = 1 + 5 * float(np.quantile(errors_of, 0.6))
        if probe.saves:
            tolerance = noise_bound(probe.saves[-1].tables[0])
        resize = Resize(tuple(row[:2].tolist()), tuple(row[2:4].tolist()), KERNELS[int(row[4])])
        offset = tuple(round(p % (BLOCK * s)) for s, p in zip(*resize[:2], strict=True))
        save = lattice.recovered((offset[0], offset[1]), tolerance)
        unfitted = float((errors_of > 1.5 * tolerance).mean())
        found[probe] = Resized(replace(save, _resize=resize), unfitted)
    return found


def _with_chroma(
    survey: Survey, found: dict[Probe, Resized], places: Sequence[tuple[int, int]]
) -> dict[Probe, Resized]:
    if not found or survey.picture.channels != 3:
        return found
    saves = [each.save for each in found.values()]
    resizes = [save._resize for save in saves if save._resize]
    patches = Patches.of(
        survey, list(found), [[each] for each in places], _PATCH * 3 // 2, components=slice(1, 3)
    )
    scales, phases = (patches.pixels.new_tensor([each[n] for each in resizes]) for n in (0, 1))
    kernels = torch.tensor([KERNELS.index(each.kernel) for each in resizes], device=survey.device)
    source = patches.inverted(Geometry(scales, phases, kernels), _COLOUR_SAMPLES)
    valid = interpolate((source.areas() > 0).float(), (BLOCK, BLOCK), "nearest")
    corners = torch.stack([axis.phase for axis in source.axes], 1) + patches.corners[:, 0]
    grids = find_chroma(source.planes, valid, saves, valid.new_zeros(len(saves), 64))
    for probe, resize, corner, grid in zip(
        list(found), resizes, corners.tolist(), grids, strict=True
    ):
        if grid is not None:
            down, across = (
                at + s * lead for at, s, lead in zip(corner, resize.scales, grid.lead, strict=True)
            )
            save = replace(
                grid.added_to(found[probe].save, (0, 0)), offset=found[probe].save.offset
            )
            save = replace(save, _resize=resize._replace(phases=(down, across)))
            found[probe] = found[probe]._replace(save=save)
    return found


def busy_places(sheet: Sheet, box: Box) -> list[tuple[int, int]]:
    """The middles of busy patches: anywhere in a box, then towards two opposite corners."""
    rows, columns = box.height * 2 // 5, box.width * 2 // 5
    parts = (
        box,
        Box(box.top, box.left, rows, columns),
        Box(box.bottom - rows, box.right - columns, rows, columns),
    )
    busiest = (_busiest(sheet, part, _SAMPLES, part[:2]) for part in parts)
    return [(each.top + each.height // 2, each.left + each.width // 2) for each in busiest]


def _busiest(sheet: Sheet, box: Box, side: int, origin: tuple[int, int]) -> Box:
    """The square in a box that has the most damaged detail, on the grid of `origin`."""
    rows, columns = cells_of(box)
    # Clipping moves a block off its lattice, but some pictures have no other detail.
    is_best = (sheet.odds[rows, columns] > -1) & (sheet.clipped[rows, columns] == 0)
    detail = sheet.rows[CELL * rows.start : CELL * rows.stop : CELL, columns] * (1 + 3 * is_best)
    height, width = (min(side // CELL, each) for each in detail.shape)
    sums = np.pad(detail.cumsum(0, dtype=np.int64).cumsum(1), ((1, 0), (1, 0)))
    totals = (
        sums[height:, width:]
        - sums[:-height, width:]
        - sums[height:, :-width]
        + sums[:-height, :-width]
    )
    down, across = np.unravel_index(totals.argmax(), totals.shape)
    top, left = (
        int(start + CELL * cells - (start + CELL * cells - at) % BLOCK)
        for start, cells, at in zip(box[:2], (down, across), origin, strict=True)
    )
    return Box(top, left, min(side, box.bottom - top), min(side, box.right - left))
