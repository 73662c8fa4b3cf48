"""Finding a grid that was resized or turned, and then blurred too much to recover its indices."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..history.damage_map import CELL
from ..history.record import Box, Compression, Corner, Resize
from ..jpeg.dct import BLOCK
from ..jpeg.resizing import KERNELS
from ..jpeg.warping import Warp, covering, matrix_of
from ..support.windows import Window, cut, inside, largest
from .grids import as_save, as_table
from .phases import likeliest_grids
from .settling import settled
from .survey import Survey
from .windows import Probe

# From planes in gray levels; see `Locator`.
Locate = Callable[[Tensor], Tensor]

_UNIT = 2 * BLOCK
# In pixels. The middle of a box is searched, and says too little about the corners of a larger one.
_SMALLEST, _SEARCHED, _LARGEST = 96, 512, 2048
# In standard deviations: of the locator's guesses along each axis, and of the lattice.
_LUMA_SCORE, _CHROMA_SCORE, _SURE_CHROMA_SCORE, _LATTICE_SCORE = 5.0, 1.8, 3.0, 6.0
# A turn counts if it moves the ends of the searched part by this many pixels: in the locator's
# rough grid, and in the settled one.
_LEAST_ROUGH_TURN, _LEAST_TURN = 0.75, 0.25


def find_warps(survey: Survey, locate: Locate, probes: Sequence[Probe]) -> dict[Probe, Compression]:
    """Of the probes in which one is found."""
    probes = [p for p in probes if min(p.box[2:]) >= _SMALLEST and max(p.box[2:]) <= _LARGEST]
    if not probes:
        return {}
    windows = list(map(_middle, probes))
    size = [-(-side // _UNIT) * _UNIT for side in largest([each.size for each in windows])]
    planes = cut(survey.luma, windows, size).float()
    if survey.picture.channels == 3:
        planes = torch.cat([planes, cut(survey.chroma, windows, size)], 1)
    valid = inside(windows, size, survey.device)[:, 0, CELL // 2 :: CELL, CELL // 2 :: CELL]
    warp, scores = likeliest_grids(locate(planes).float(), valid)
    rows = _rows(warp, scores.amin(2))
    if not (some := [n for n, row in enumerate(rows) if row[6] > _LUMA_SCORE]):
        return {}

    ends = [windows[n].size for n in some]
    rough = (
        covering(_as_resize(rows[n], end, _LEAST_ROUGH_TURN), end, _UNIT)
        for n, end in zip(some, ends, strict=True)
    )
    resizes, spans = zip(*rough, strict=True)
    warp, span = Warp.of_resizes(resizes, planes), largest(spans)
    warp, tables, kernel, score = settled(planes[some], planes.new_tensor(ends), warp, span)
    found = {}
    for n, row in zip(some, _rows(warp, score, tables, kernel), strict=True):
        if row[6] > _LATTICE_SCORE:
            save, chroma = as_save((0, 0), as_table(row[7:71]), "faint"), as_table(row[71:135])
            resize = _as_resize(row, windows[n].size, _LEAST_TURN).moved(*windows[n].corner)
            save = replace(save, _resize=resize._replace(kernel=KERNELS[int(row[135])]))
            if planes.shape[1] == 3 and rows[n][7] > _CHROMA_SCORE:
                save = replace(save, tables=(*save.tables, chroma, chroma), subsampling="4:2:0")
                save = replace(save, _is_chroma_weak=rows[n][7] < _SURE_CHROMA_SCORE)
            found[probes[n]] = save
    return found


def _rows(warp: Warp, *others: Tensor) -> list[list[float]]:
    """In one read: each probe's matrix, its shift, and then the others."""
    return torch.cat([each.reshape(len(each), -1) for each in (*warp, *others)], 1).tolist()


def _middle(probe: Probe) -> Window:
    """It begins on the grid of any later save, as the locator expects."""
    spans = [
        (start + max(extent - _SEARCHED, 0) // 2, min(extent, _SEARCHED))
        for start, extent in zip(probe.box[:2], probe.box[2:], strict=True)
    ]
    (top, height), (left, width) = spans
    return Window.on_grid(probe.number, Box(top, left, height, width), probe.origin, (_UNIT, _UNIT))


def _as_resize(row: Sequence[float], size: Corner, least_turn: float) -> Resize:
    """A warp without its shear, which no editor makes. The window's middle stays where it is."""
    matrix, shift, middle = np.reshape(row[:4], (2, 2)), row[4:6], np.divide(size, 2)
    scales, angle = np.hypot(*matrix), math.atan2(row[2] - row[1], row[0] + row[3])
    angle = angle if abs(angle) * middle.max() > least_turn else 0.0
    resize = Resize(tuple(scales.tolist()), (0.0, 0.0), "bicubic", angle)
    reach = matrix_of(resize) @ np.linalg.solve(matrix, middle - shift)
    return resize.moved(*(middle - reach).tolist())
