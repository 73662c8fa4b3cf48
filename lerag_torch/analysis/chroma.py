"""Finding the subsampling, offset and table of the chroma that goes with a grid of luma."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..history.record import Compression, Corner
from ..jpeg.dct import BLOCK, block_dct, block_idct
from ..jpeg.encoder import SUBSAMPLINGS
from ..jpeg.recovery import chroma_samples
from ..jpeg.sampling import downsample, interpolate
from ..jpeg.steps import (
    LARGEST_STEP,
    LOW_FREQUENCIES,
    Fit,
    all_steps,
    distinct,
    fit_table,
    lattice_evidence,
    off_lattice,
)
from ..jpeg.tables import libjpeg_tables
from .grids import as_table

# The windows' side, in which every layout has whole units.
SIDE = 288
_CONVINCING, _MOST_OF_DC = 10.0, 15.0
# Capped, so that clipped colours do not outvote the rest.
_LARGEST_MISFIT = 4.0
# Another layout must fit this much better to displace the commonest.
_RARER, _RARER_BY_NOISE, _RARER_UPSAMPLER = 1.02, 0.04, 1.05
# A small or nearly gray picture has little evidence to give, but may still fit this well.
_CLOSE = 0.6
# Under a later save that hides the steps, one offset at 4:2:0 counts if all others fit this much
# worse. Without such a grid, they differ by a third of that.
_STANDS_OUT = 1.03
# Each frequency's best step gains about this much by chance.
_CHANCE = 3.0

# A subsampling, and how many pixels after luma's corner a minimum coded unit begins.
_LAYOUTS = [
    (name, (BLOCK * down, BLOCK * across))
    for name, factors in SUBSAMPLINGS.items()
    for down, across in product(*map(range, factors))
]


class ChromaGrid(NamedTuple):
    """`lead` is from the window's corner to that of a minimum coded unit."""

    subsampling: str
    lead: Corner
    table: Sequence[float]
    upsampler: str

    def added_to(self, save: Compression, offset: Corner) -> Compression:
        """The save with this chroma, whose unit has a corner at `offset`."""
        rows, columns = (BLOCK * each for each in SUBSAMPLINGS[self.subsampling])
        return replace(
            save,
            offset=(offset[0] % rows, offset[1] % columns),
            tables=(save.tables[0], as_table(self.table), as_table(self.table)),
            subsampling=self.subsampling,
            _upsampler=self.upsampler,
        )


class _Units(NamedTuple):
    """(layouts * P, C, h, w) of the layouts of one subsampling."""

    name: str
    pixels: Tensor
    valid: Tensor
    samples: Tensor


def find_chroma(
    chroma: Tensor, valid: Tensor, saves: Sequence[Compression], last: Tensor
) -> list[ChromaGrid | None]:
    """In windows of Cb and Cr, (P, 2, H, W), that begin on the grids of the saves' luma.

    `last`, (P, 64), are the tables of later saves, whose steps do not count; 0 if there was none.
    """
    count = len(chroma)
    allowed = all_steps(chroma) > 1.2 * last[..., None]
    standard = libjpeg_tables([save.quality for save in saves])
    is_libjpeg = [
        np.array_equal(s.tables[0], own[0]) for s, own in zip(saves, standard, strict=True)
    ]
    expected = table = chroma.new_tensor(standard[:, 1]).flatten(1)
    units = [_units(chroma, valid, name) for name in SUBSAMPLINGS]
    deblurred, means = (_blocks(units, count, is_deblurred) for is_deblurred in (True, False))
    every = torch.arange(count, device=chroma.device)

    def fitted(blocks: Tensor, layouts: Tensor) -> Fit:
        evidence = lattice_evidence(distinct(blocks[layouts, every], by_level=True))[0] * allowed
        # A picture of few colours has its means on many lattices.
        evidence[:, 0].clamp_(max=_MOST_OF_DC)
        return fit_table(evidence, 1, is_noisy=True, fallback=expected)

    if not all(is_libjpeg):
        table = fitted(deblurred, _promise(means, allowed).argmax(0)).table
        table = expected.where(torch.tensor(is_libjpeg, device=chroma.device)[:, None], table)
    # Flat areas show the table on any grid; only the pixels can tell the grids apart.
    misfits = [_misfit(each, table, valid) for each in units]
    misfit, layouts = torch.cat(misfits).min(0)
    lowest, places = misfits[0].topk(2, 0, largest=False)
    usual = places[0].where(lowest[1] > _STANDS_OUT * lowest[0], -1)
    smooth, blocky = (fitted(blocks, layouts) for blocks in (deblurred, means))
    for_smooth, for_blocky = smooth.evidence.sum(1), blocky.evidence.sum(1)
    is_smooth = for_smooth * _RARER_UPSAMPLER + _CHANCE >= for_blocky
    facts = [layouts, usual, misfit, for_smooth.maximum(for_blocky), is_smooth, last[:, 0]]
    table = smooth.table.where(is_smooth[:, None], blocky.table)
    is_faint = torch.tensor([[save.kind == "faint"] for save in saves], device=chroma.device)
    table = _scaled_to(expected, table).where(is_faint, table)
    found: list[ChromaGrid | None] = []
    for n, row in enumerate(torch.cat([torch.stack(facts, 1), table], 1).tolist()):
        layout, offset, error, total, is_bilinear, has_last = row[:6]
        if total > _CONVINCING or (not has_last and error < _CLOSE):
            upsampler = "bilinear" if is_bilinear else "nearest"
            found.append(ChromaGrid(*_LAYOUTS[int(layout)], row[6:], upsampler))
        elif has_last and offset >= 0 and is_libjpeg[n]:
            steps = standard[n, 1].flatten().tolist()
            found.append(ChromaGrid(*_LAYOUTS[int(offset)], steps, "bilinear"))
        else:
            found.append(None)
    return found


def _scaled_to(shape: Tensor, table: Tensor) -> Tensor:
    """On a faint grid only the lowest frequencies show their steps, and a stray one misleads."""
    factor = (table / shape)[:, LOW_FREQUENCIES[1:4]].median(1, keepdim=True).values
    return (shape * factor).round().clamp(1, LARGEST_STEP)


def _promise(blocks: Tensor, allowed: Tensor) -> Tensor:
    """(layouts, P): the evidence of the low frequencies for any steps."""
    low = LOW_FREQUENCIES[1:]
    evidence = lattice_evidence(distinct(blocks.flatten(0, 1))[..., low], with_dc=False)[0]
    evidence = evidence.unflatten(0, blocks.shape[:2]) * allowed[:, low]
    # Per block, since coarser subsampling leaves fewer.
    areas = blocks.new_tensor([[math.prod(SUBSAMPLINGS[name])] for name, _ in _LAYOUTS])
    return (evidence.amax(3) - _CHANCE).clamp(min=0).sum(2) * areas


def _units(chroma: Tensor, valid: Tensor, name: str) -> _Units:
    factors = SUBSAMPLINGS[name]
    height, width = (side - side % (4 * BLOCK) for side in chroma.shape[2:])
    leads = [lead for each, lead in _LAYOUTS if each == name]
    framed = F.pad(torch.cat([chroma, valid], 1), (0, 4 * BLOCK, 0, 4 * BLOCK), mode="replicate")
    framed[:, 2, chroma.shape[2] :] = framed[:, 2, :, chroma.shape[3] :] = 0
    parts = torch.cat([framed[..., top : top + height, left : left + width] for top, left in leads])
    return _Units(
        name, parts[:, :2], parts[:, 2:], chroma_samples(parts[:, :2], factors, "bilinear")
    )


def _blocks(units: Sequence[_Units], count: int, is_deblurred: bool) -> Tensor:
    """(layouts, P, N, 64), with zeros for the blocks of units that are not whole."""
    found = []
    for name, pixels, valid, samples in units:
        blocks = block_dct(samples if is_deblurred else downsample(pixels, SUBSAMPLINGS[name]))
        found.append((blocks * _whole(valid, name)[..., None]).flatten(1, 3))
    most = max(each.shape[1] for each in found)
    padded = [F.pad(each, (0, 0, 0, most - each.shape[1])) for each in found]
    return torch.cat(padded).unflatten(0, (-1, count))


def _whole(valid: Tensor, name: str) -> Tensor:
    rows, columns = (BLOCK * factor for factor in SUBSAMPLINGS[name])
    return valid[..., ::rows, ::columns] * valid[..., rows - 1 :: rows, columns - 1 :: columns]


def _misfit(units: _Units, table: Tensor, valid: Tensor) -> Tensor:
    """(layouts, P): how far the pixels lie from those of the nearest such JPEG."""
    factors, count = SUBSAMPLINGS[units.name], len(table)
    blocks = block_dct(units.samples)
    tables = table.repeat(len(blocks) // count, 1)[:, None, None, None]
    decoded = interpolate(block_idct(blocks - off_lattice(blocks, tables)), factors)
    errors = (decoded - units.pixels).abs_().clamp_(max=_LARGEST_MISFIT).mean(1, keepdim=True)
    errors, whole = downsample(errors, (BLOCK, BLOCK)), _whole(units.valid, units.name)
    whole = interpolate(whole, factors, "nearest")
    # Where there is room, all layouts are judged on the same pixels, away from the rim.
    inner = _inner(valid[..., BLOCK - 1 :: BLOCK, BLOCK - 1 :: BLOCK])
    leads = [
        (down // BLOCK, across // BLOCK) for name, (down, across) in _LAYOUTS if name == units.name
    ]
    rows, columns = errors.shape[2:]
    inner = F.pad(inner, (0, 4, 0, 4))
    shared = torch.cat([inner[..., top : top + rows, left : left + columns] for top, left in leads])
    counted = whole * shared.where(shared.sum((2, 3), keepdim=True) >= 64, 1)
    means = (errors * counted).sum((1, 2, 3)) / counted.sum((1, 2, 3))
    means = means.nan_to_num(math.inf).view(-1, count) + 1e-3
    # Finer layouts fit any noise a little better.
    return means if units.name == "4:2:0" else means * (_RARER + _RARER_BY_NOISE * means)


def _inner(blocks: Tensor) -> Tensor:
    """The valid blocks that have one more above and below them, and three to each side."""
    return 1 - F.max_pool2d(F.pad(1 - blocks, (3, 3, 1, 1), value=1), (3, 7), 1)
