"""Finding the subsampling, offset and table of an earlier save's chroma."""

import math
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ..jpeg.dct import BLOCK, block_dct, block_idct
from ..jpeg.encoder import SUBSAMPLINGS
from ..jpeg.recovery import chroma_samples
from ..jpeg.sampling import interpolate
from .steps import (
    LARGEST_STEP,
    LOW_FREQUENCIES,
    Fit,
    distinct,
    fit_table,
    lattice_evidence,
    standard_tables,
)

_CONVINCING = 10.0
# Capped, so that clipped colours do not outvote the rest.
_LARGEST_MISFIT = 4.0
# Another layout must fit this much better to displace the commonest.
_RARER = 1.02
_RIM = 32
# A small or nearly gray picture has little evidence to give, but may still fit this well.
_CLOSE = 0.6
# Each frequency's best step gains about this much by chance.
_CHANCE = 3.0

# A subsampling, and the corner of a minimum coded unit.
_Layout = tuple[str, tuple[int, int]]


class ChromaGrid(NamedTuple):
    """`offset` is that of a whole minimum coded unit."""

    subsampling: str
    offset: tuple[int, int]
    table: Tensor


def find_chroma_grid(
    chroma: Tensor, offset: tuple[int, int], expected: Tensor, last: Tensor | None
) -> ChromaGrid | None:
    """The grid in Cb and Cr, (1, 2, H, W), that goes with luma's `offset`.

    `expected` is the likeliest table, and `last` that of a later save, whose steps do not count.
    """
    steps = torch.arange(1, LARGEST_STEP + 1)
    allowed = steps > (steps.new_zeros(64) if last is None else 1.2 * last.float())[:, None]
    layouts = [
        (name, (offset[0] + BLOCK * extra[0], offset[1] + BLOCK * extra[1]))
        for name, factors in SUBSAMPLINGS.items()
        for extra in product(*map(range, factors))
    ]
    layouts = [layout for layout in layouts if _units(chroma, layout).numel()]
    if not layouts:
        return None

    def promise(layout: _Layout) -> float:
        low = list(LOW_FREQUENCIES)
        evidence = lattice_evidence(_blocks(chroma, layout, "nearest")[:, low])[0] * allowed[low]
        # Per block, since coarser subsampling leaves fewer.
        return float((evidence.amax(1) - _CHANCE).clamp(min=0).sum()) * math.prod(
            SUBSAMPLINGS[layout[0]]
        )

    def fitted(layout: _Layout, upsampler: str) -> Fit:
        evidence = lattice_evidence(_blocks(chroma, layout, upsampler))[0] * allowed
        return fit_table(evidence, standard_tables()[1], is_noisy=True, fallback=expected)

    # Flat areas show the table on any grid; only the pixels can tell the grids apart.
    table = fitted(max(layouts, key=promise), "bilinear").table
    misfit, layout = min((_misfit(chroma, each, table), each) for each in layouts)
    fits = [fitted(layout, upsampler) for upsampler in ("bilinear", "nearest")]
    fit = max(fits, key=lambda each: float(each.evidence.sum()))
    is_found = fit.evidence.sum() > _CONVINCING or (last is None and misfit < _CLOSE)
    return ChromaGrid(*layout, fit.table) if is_found else None


def _misfit(chroma: Tensor, layout: _Layout, table: Tensor) -> float:
    """How far the pixels lie from those of the nearest such JPEG, away from the window's edges."""
    (name, corner), units = layout, _units(chroma, layout)
    # One step towards undoing the interpolation is enough to rank the layouts.
    samples = chroma_samples(units, SUBSAMPLINGS[name], "bilinear", steps=1)
    decoded = interpolate(
        block_idct((block_dct(samples) / table).round() * table), SUBSAMPLINGS[name]
    )
    rim = _RIM if min(chroma.shape[2:]) > 4 * _RIM else max(corner)
    rows, columns = (
        slice(rim - at, max(side - rim - at, rim + 1))
        for at, side in zip(corner, chroma.shape[2:], strict=True)
    )
    errors = (decoded - units)[..., rows, columns].abs().clamp(max=_LARGEST_MISFIT)
    return (float(errors.mean().nan_to_num(math.inf)) + 1e-3) * (1 if name == "4:2:0" else _RARER)


def _units(chroma: Tensor, layout: _Layout) -> Tensor:
    """The whole minimum coded units of a layout."""
    name, corner = layout
    part = chroma[..., corner[0] :, corner[1] :]
    height, width = (
        side - side % (BLOCK * n)
        for side, n in zip(part.shape[2:], SUBSAMPLINGS[name], strict=True)
    )
    return part[..., :height, :width]


def _blocks(chroma: Tensor, layout: _Layout, upsampler: str) -> Tensor:
    samples = chroma_samples(_units(chroma, layout), SUBSAMPLINGS[layout[0]], upsampler)
    return distinct(block_dct(samples).reshape(-1, 64), by_level=True)
