"""How far a grid that was found in some windows reaches."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..history.damage_map import CELL
from ..history.record import Box, Compression
from ..jpeg.dct import BLOCK, block_dct, to_blocks
from ..jpeg.steps import LOW_FREQUENCIES, off_lattice
from ..support.tiles import joined, tiles_of
from ..support.windows import Window, cut, inside
from .boxes import Array, Sheet, cells_of, find_boxes
from .grids import ROUNDING
from .survey import Survey
from .windows import Probe

_TILE = 1024
_SURE = 4.0
# The mean of cos(2 pi c / step) that parts a noisy lattice from none.
_PARTING_COSINE = 0.2
# The map calls a cell clean under these log odds.
_CLEAN = -1.0
_STRAY_SHARE = 0.02
# A picture has at least this many busy blocks on the grid for each that is off it.
_LEAST_OWN = 0.25


class Part(NamedTuple):
    """A box on the grid, the save as it holds there, and the share of blocks that do not fit it."""

    box: Box
    save: Compression
    unfitted: float


def find_extents(
    survey: Survey, sheets: Sequence[Sheet], probes: Sequence[Probe], saves: Sequence[Compression]
) -> list[list[Part]]:
    """The pictures on each save's grid. An exact grid is followed beyond its probe's box."""
    whole = Box(0, 0, *survey.picture.size)
    corners = [tuple(at % BLOCK - BLOCK for at in save.offset) for save in saves]
    tables = torch.tensor([s.tables[0] for s in saves], dtype=torch.float32, device=survey.device)
    tiles = tiles_of(
        [-(-side // BLOCK) * BLOCK + BLOCK for side in whole[2:]], _TILE, [(BLOCK, 0)] * 2
    )
    # Every mean lies on the finest lattice.
    tables[[save._is_relit for save in saves], 0, 0] = 1
    facts = []
    for tile in tiles:
        size = [span.stop - span.start for span in tile[:2]]
        windows = [
            Window(probe.number, (top + tile.origin[0], left + tile.origin[1]), whole)
            for probe, (top, left) in zip(probes, corners, strict=True)
        ]
        facts.append(_facts(survey, windows, size, tables.view(-1, 1, 1, 1, 64)))
    found = []
    for probe, save, corner, blocks in zip(
        probes, saves, corners, joined(tiles, facts).cpu().numpy(), strict=True
    ):
        sheet = sheets[probe.number]
        rows, columns = (
            (np.arange(count) * CELL + CELL // 2 - at) // BLOCK
            for count, at in zip(sheet.odds.shape, corner, strict=True)
        )
        cells = blocks[:, rows.clip(max=blocks.shape[1] - 1)][
            :, :, columns.clip(max=blocks.shape[2] - 1)
        ]
        limit = whole if save._is_exact and not probe.saves else probe.box
        found.append(
            (_exact if save._is_exact else _noisy)(sheet, cells, save, limit)
            or [Part(probe.box, save, 1.0)]
        )
    return found


def _facts(
    survey: Survey, windows: Sequence[Window], size: Sequence[int], tables: Tensor
) -> Tensor:
    """For each block: its misfit and vote, and whether it is busy and clipped. 0 if it is cut."""
    blocks = block_dct(cut(survey.luma, windows, size).float())
    clipped = to_blocks(cut(survey.clipped, windows, size)).amax(-1)
    shown = inside(windows, size, survey.device)
    is_whole = shown[..., ::BLOCK, ::BLOCK] & shown[..., BLOCK - 1 :: BLOCK, BLOCK - 1 :: BLOCK]
    low = (blocks[..., LOW_FREQUENCIES] / tables[..., LOW_FREQUENCIES])[..., 1:]
    votes = (((2 * math.pi * low).cos() - _PARTING_COSINE) * (low.abs() > 0.5)).sum(-1)
    misfit, is_busy = (
        off_lattice(blocks, tables).square().mean(-1),
        blocks[..., 1:].abs().amax(-1) > 2,
    )
    return torch.cat([misfit, votes, is_busy, clipped], 1) * is_whole


def _exact(sheet: Sheet, cells: Array, save: Compression, limit: Box) -> list[Part]:
    misfit, _, is_busy, is_clipped = cells
    fits = misfit < ROUNDING
    # Clipping moves a block off its lattice too, so there the map has the say.
    is_foreign = ~fits & (is_clipped == 0) & (is_busy > 0) | (
        ~fits & (sheet.odds < _CLEAN) & (misfit > 1)
    )
    odds = np.where(
        fits & (is_busy > 0),
        _SURE,
        np.where(fits, sheet.odds.clip(-_SURE, 1), sheet.odds.clip(-1, 1)),
    )
    odds = np.where(is_foreign, -_SURE, odds)

    def is_one(box: Box) -> bool:
        return is_foreign[cells_of(box)].mean() < _STRAY_SHARE

    parts = []
    for box in find_boxes(sheet._replace(odds=odds), limit, stops_at_ink=True, is_one=is_one):
        foreign, failing = (each[cells_of(box)] for each in (is_foreign, misfit > 5 * ROUNDING))
        if (fits & (is_busy > 0))[cells_of(box)].sum() <= _LEAST_OWN * foreign.sum():
            continue
        # With nothing else in the image, a block that clipping has spoilt is still best decoded.
        if box == limit and foreign.sum() <= min(foreign.size // 200, 16):
            parts.append(Part(box, replace(save, tolerance=math.inf), 0.0))
        else:
            parts.append(Part(box, save, float((foreign | failing).mean())))
    return parts


def _noisy(sheet: Sheet, cells: Array, save: Compression, limit: Box) -> list[Part]:
    misfit, votes = cells[:2]
    boxes = find_boxes(sheet._replace(odds=3 * votes), limit, stops_at_ink=False)
    return [
        Part(box, save, float((misfit[cells_of(box)] > 1.5 * save.tolerance).mean()))
        for box in boxes
    ]
