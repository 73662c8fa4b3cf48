"""From a picture to its history: the file's own save, earlier grids, then what no grid explains."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..jpeg.dct import BLOCK, block_dct, block_idct
from ..jpeg.header import subsampling_name
from ..jpeg.tables import damage_level, libjpeg_tables, nearest_quality
from ..reading.picture import Stored, channels_of, size_of
from .chroma import find_chroma_grid
from .estimator import DAMAGED_ODDS, DAMAGED_ODDS_OF_JPEG, Estimator
from .offsets import likeliest_offset
from .plausibility import is_plausible
from .record import Compression, History, Route, Table, strength_of
from .steps import (
    LARGEST_STEP,
    LOW_FREQUENCIES,
    NOISES,
    distinct,
    fit_table,
    gap_evidence,
    lattice_evidence,
    standard_tables,
)
from .windows import Corner, Windows, colour_window, has_own_luma, luma_windows

# Up to this ratio of a later save's steps to an earlier one's, rounding recovers the indices.
_RECOVERABLE = 0.45
# From this ratio on, single frequencies show no step, and only whole tables can be tried.
_BLURRED = 0.55
# What rounding to 8 bits leaves in a block, as a mean squared error, with room to spare.
_ROUNDING = 0.4
# The estimator needs this many pixels a side to be believed.
_SMALLEST_JUDGED = 48
# Its odds are a mean over blocks. Under this many pixels a side, their spread calls for more.
_SURE_SIDE, _DOUBT = 192, 2.0
# With more pixels than this, half of each window tells it as much.
_PLENTY = 200_000


class _Grid(NamedTuple):
    """Luma's grid in the windows. See `Compression` for `tolerance`."""

    offset: Corner
    table: Tensor
    is_faint: bool = False
    is_exact: bool = False
    tolerance: float = math.inf


@torch.no_grad()
def analyse_stored(stored: Stored, estimator: Estimator) -> History:
    """Work out a picture's history. Runs on the CPU."""
    saves = [] if isinstance(stored, Tensor) else [_stated(stored)]
    if min(size_of(stored)) < BLOCK:
        return _history(saves, 0.0)
    with torch.autocast("cpu", enabled=False):
        windows, corners = luma_windows(stored)
        last = torch.tensor(saves[0].tables[0], dtype=torch.float32).flatten() if saves else None
        busiest = corners[int(windows.luma.diff().abs().mean((1, 2)).argmax())]
        origin = (0, 0)
        can_search = has_own_luma(stored) or (not saves and channels_of(stored) != 4)
        while can_search and (grid := _find_grid(windows, last)):
            origin = ((origin[0] + grid.offset[0]) % BLOCK, (origin[1] + grid.offset[1]) % BLOCK)
            saves.append(_found(stored, grid._replace(offset=origin), busiest, saves))
            if grid.is_faint:
                return _history(saves, 0.0)
            windows, last = windows.on_grid(grid.offset), grid.table
            if not grid.is_exact:
                windows = windows._replace(luma=_requantized(windows.luma, last))
            # Only pixels that are exactly a decoded JPEG are as good as its file.
            can_search = grid.is_exact and len(saves) == 1
        return _history(saves, _hidden_level(windows.luma, last, estimator))


def _history(saves: list[Compression], hidden_level: float) -> History:
    route: Route
    if hidden_level:
        return History("grid-free", tuple(saves), strength_of(hidden_level))
    if not saves:
        return History("clean", (), 0)
    is_once = len(saves) == 1 and not any(saves[0].offset) and saves[0].tolerance == math.inf
    route = "once" if is_once else "earlier grid"
    return History(route, tuple(saves), strength_of(damage_level(saves[-1].tables[0])))


def _hidden_level(luma: Tensor, last: Tensor | None, estimator: Estimator) -> float:
    """The level of damage from before the save with the table `last`; 0 if there is none."""
    if min(luma.shape[1:]) < 2 * BLOCK or luma.numel() < _SMALLEST_JUDGED**2:
        return 0.0
    if luma.numel() > _PLENTY:
        luma = luma[:, : max(luma.shape[1] // (2 * BLOCK), 2) * BLOCK]
    verdict = estimator(luma[None], (luma.new_zeros(64) if last is None else last)[None])
    needed = DAMAGED_ODDS if last is None else DAMAGED_ODDS_OF_JPEG
    needed += _DOUBT * max(_SURE_SIDE / math.sqrt(luma.numel()) - 1, 0)
    return float(verdict.log_level.exp()) if verdict.log_odds > needed else 0.0


def _find_grid(windows: Windows, last: Tensor | None) -> _Grid | None:
    """The grid of the save before that with the table `last`, or of any save if it is None."""
    for search in (_on_the_same_grid, _on_another_grid):
        if (grid := search(windows, last)) is None:
            continue
        if is_plausible(
            windows.on_grid(grid.offset).blocks()[1], grid.table, grid.is_faint, grid.is_exact
        ):
            return grid
    return None


def _on_the_same_grid(windows: Windows, last: Tensor | None) -> _Grid | None:
    return _lattice_at(windows, (0, 0), None) if last is None else _gaps(windows, last)


def _on_another_grid(windows: Windows, last: Tensor | None) -> _Grid | None:
    if (candidate := likeliest_offset(windows.luma, last)) is None:
        return None
    if last is None:
        return _lattice_at(windows, candidate.offset, None)
    if candidate.table is not None and _ratio(last, candidate.table) > _BLURRED:
        return _Grid(candidate.offset, candidate.table.float(), is_faint=True)
    grid = _lattice_at(windows, candidate.offset, last)
    return grid and grid._replace(is_faint=_ratio(last, grid.table) > _RECOVERABLE)


def _lattice_at(windows: Windows, offset: Corner, last: Tensor | None) -> _Grid | None:
    # Clipping moves coefficients off their lattice, so those blocks are the last resort.
    for has_clipped, chosen in enumerate(map(distinct, windows.on_grid(offset).blocks())):
        evidence, noises = lattice_evidence(chosen)
        if last is not None:  # Finer steps than the later save's would be its own doing.
            evidence = evidence * (torch.arange(1, LARGEST_STEP + 1) > last[:, None])
        fit = fit_table(
            evidence, standard_tables()[0], is_noisy=last is not None or has_clipped > 0
        )
        if not fit.is_convincing(20, 3):
            continue
        noise = float(noises.gather(1, fit.table.long()[:, None] - 1)[fit.evidence > 2].median())
        misfits = (chosen - (chosen / fit.table).round() * fit.table).square().mean(1)
        fitting = float((misfits < _ROUNDING).float().mean())
        if last is None and noise < 1.5 * NOISES[0] and fitting > 0.05:
            # Where a JPEG is only a part of the picture, each block must prove itself.
            return _Grid(offset, fit.table, False, True, math.inf if fitting > 0.9 else _ROUNDING)
        if fit.is_convincing(60, 6):
            tolerance = 2 + 8 * noise**2 if last is None else _noise_bound(last)
            return _Grid(offset, fit.table, tolerance=tolerance)
    return None


def _gaps(windows: Windows, last: Tensor) -> _Grid | None:
    """An earlier save on the last one's own grid."""
    indices = distinct((windows.blocks()[0] / last).round())
    low = list(LOW_FREQUENCIES[1:])
    if (gap_evidence(indices[:, low], last[low]).amax(1) > 6).sum() < 3:
        return None
    fit = fit_table(gap_evidence(indices, last), standard_tables()[0], is_noisy=True)
    if not fit.is_convincing(60, 5):
        return None
    return _Grid((0, 0), fit.table, tolerance=_noise_bound(last))


def _noise_bound(table: Tensor) -> float:
    """A little over the squared error that a save adds to its busiest blocks."""
    return float(table.square().mean()) / 12 + 1


def _ratio(last: Tensor, earlier: Tensor) -> float:
    return damage_level(last) / damage_level(earlier)


def _requantized(windows: Tensor, table: Tensor) -> Tensor:
    return block_idct((block_dct(windows) / table).round() * table).clamp(-128, 127).round()


def _stated(jpeg: Stored) -> Compression:
    assert not isinstance(jpeg, Tensor)
    tables = tuple(map(_as_table, jpeg.tables))
    quality = nearest_quality(tables[0])[0]
    return Compression((0, 0), tables, quality, subsampling_name(jpeg.sampling), "file")


def _found(stored: Stored, grid: _Grid, near: Corner, later: list[Compression]) -> Compression:
    luma = _as_table(grid.table)
    quality = min(
        (nearest_quality(each.view(8, 8)) for each in (grid.table, grid.table.view(8, 8).T)),
        key=lambda found: not found[1],
    )[0]
    kind = "faint" if grid.is_faint else "recovered"
    save = Compression(grid.offset, (luma,), quality, None, kind, grid.tolerance)  # type: ignore[arg-type]
    if channels_of(stored) == 1 or grid.is_faint:
        return save
    expected = torch.from_numpy(libjpeg_tables(quality)[1]).flatten()
    last = torch.tensor(later[-1].tables[-1]).flatten() if later else None
    chroma = find_chroma_grid(colour_window(stored, near), grid.offset, expected, last)
    if chroma is None:
        return save
    tables = (luma, _as_table(chroma.table), _as_table(chroma.table))
    return replace(save, offset=chroma.offset, tables=tables, subsampling=chroma.subsampling)


def _as_table(steps: Tensor) -> Table:
    return tuple(map(tuple, steps.reshape(BLOCK, BLOCK).int().tolist()))
