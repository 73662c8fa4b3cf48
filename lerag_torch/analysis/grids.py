"""Finding the luma grid of the save before each probe's earliest known one."""

import math
from collections.abc import Container, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..history.record import Compression, Corner, Table
from ..jpeg.dct import BLOCK
from ..jpeg.steps import (
    LOW_FREQUENCIES,
    NOISES,
    all_steps,
    distinct,
    fit_table,
    for_steps,
    gap_evidence,
    lattice_evidence,
    off_lattice,
    standard_tables,
)
from ..jpeg.tables import fineness, nearest_quality
from . import offsets
from .plausibility import plausibility
from .survey import Survey
from .windows import Probe, Windows, last_tables, luma_windows

# Up to this ratio of a later save's steps to an earlier one's, rounding recovers the indices.
_RECOVERABLE = 0.45
# From this ratio on, single frequencies show no step, and only whole tables can be tried.
_BLURRED = 0.55
# In standard deviations.
_IN_PLACE = 20.0
# A grid that the map misses is fine, and so shows in this many windows, with at least this score.
_GLANCE, _HINT = 2, 5.5
# Of cos(2 pi DC / step). The noise of the coarsest later save alone leaves 0.7.
_LEAST_MEAN_COSINE = 0.5
# Over the mean of the low steps. The middle steps of JPEG's usual tables are 1.8 times that.
_FLAT_TABLE, _BLURRING_NOISE = 1.4, 1 / 3
_GOLDEN = (math.sqrt(5) - 1) / 2
# What rounding to 8 bits leaves in a block, as a mean squared error, with room to spare.
ROUNDING = 0.4


class Lattice(NamedTuple):
    """What one table's fit to a probe's blocks came to."""

    table: Table
    evidence: float
    frequencies: float
    noise: float
    fitting: float
    mean_cosine: float
    plausible_if: dict[str, bool]

    def is_convincing(self, evidence: float, frequencies: int) -> bool:
        """Whether it has that much evidence, and enough frequencies share in it."""
        return self.evidence > evidence and self.frequencies >= frequencies

    def is_plausible(self, kind: str, has_own_noise: bool = False) -> bool:
        """As a JPEG's of that kind. With `has_own_noise`, no later save is known to blur it.

        AVIF and HEIC leave a lattice too, in those of their blocks that are 8x8. They quantize
        what a prediction misses, so it holds no block's mean, and their steps hardly rise.
        """
        steps = np.array(self.table)
        low, middle = steps[:3, :3].mean(), np.median(np.fliplr(steps[:6, :6]).diagonal())
        is_blurred = has_own_noise and self.noise > _BLURRING_NOISE * low
        lacks_means = self.mean_cosine < _LEAST_MEAN_COSINE / 2
        return self.plausible_if[kind] and not (
            lacks_means and (is_blurred or middle < _FLAT_TABLE * low)
        )

    def recovered(self, offset: Corner, tolerance: float) -> Compression:
        """The record of a save whose indices lie under some noise."""
        is_relit = self.mean_cosine < _LEAST_MEAN_COSINE
        return as_save(offset, self.table, tolerance=tolerance, _is_relit=is_relit)


class _Trial(NamedTuple):
    """`standard` is the libjpeg table that the search for offsets chose, or -1."""

    probe: int
    offset: Corner
    standard: int = -1


def find_grids(
    survey: Survey, probes: Sequence[Probe], look_clean: Container[Probe]
) -> list[Compression | None]:
    """For each probe, the save's luma alone. Those that `look_clean` first get just a glance."""
    found: dict[Probe, Compression | None] = dict.fromkeys(probes)
    large = [probe for probe in probes if min(probe.box[2:]) >= BLOCK]
    if lossless := [probe for probe in large if not probe.saves]:
        found |= zip(lossless, _in_lossless(survey, lossless), strict=True)
    if saved := [probe for probe in large if probe.saves]:
        found |= zip(saved, _under_a_save(survey, saved, look_clean), strict=True)
    return [found[probe] for probe in probes]


def as_save(offset: Corner, table: Table, kind: str = "recovered", **facts: object) -> Compression:
    """The record of a luma grid, which may have been turned."""
    ways = (nearest_quality(each) for each in (table, np.transpose(table)))
    quality = min(ways, key=lambda found: not found[1])[0]
    offset = (offset[0] % BLOCK, offset[1] % BLOCK)
    return Compression(offset, (table,), quality, None, kind, **facts)  # type: ignore[arg-type]


def as_table(steps: Sequence[float]) -> Table:
    """From 64 steps."""
    return tuple(tuple(map(int, steps[row : row + BLOCK])) for row in range(0, 64, BLOCK))


def noise_bound(table: Table) -> float:
    """A little over the squared error that a save adds to its busiest blocks."""
    return float(np.square(table).mean()) / 12 + 1


def lattices_of(blocks: Tensor, table: Tensor, support: Tensor, noise: Tensor) -> list[Lattice]:
    """The facts of P fits, in one read."""
    is_there = (blocks != 0).any(2)
    fits = (off_lattice(blocks, table[:, None]).square().mean(2) < ROUNDING) & is_there
    cosines = (2 * math.pi * blocks[..., 0] / table[:, :1]).cos() * is_there
    means = torch.stack([fits.sum(1), cosines.sum(1)], 1) / is_there.sum(1, True).clamp(min=1)
    columns = [table, support, noise[:, None], means, plausibility(blocks, table)]
    kinds = ("exact", "recovered", "faint")
    return [
        Lattice(as_table(row), *row[64:69], dict(zip(kinds, row[69:], strict=True)))  # type: ignore[call-arg]
        for row in torch.cat(columns, 1).tolist()
    ]


def _in_lossless(survey: Survey, probes: Sequence[Probe]) -> list[Compression | None]:
    trials = [_Trial(number, probe.origin) for number, probe in enumerate(probes)]
    windows = luma_windows(survey, probes, [probe.origin for probe in probes])
    if min(windows.luma.shape[2:]) >= 2 * BLOCK:
        rows = torch.stack(offsets.likeliest(offsets.scores_of(windows, None), None), 1).tolist()
        trials += [t for t in _trials(probes, range(len(probes)), rows) if rows[t.probe][1]]
    found: list[Compression | None] = [None] * len(probes)
    for trial, lattices in zip(trials, _fitted(survey, probes, trials), strict=True):
        found[trial.probe] = found[trial.probe] or _lossless_save(trial.offset, lattices)
    return found


def _lossless_save(offset: Corner, lattices: Sequence[Lattice]) -> Compression | None:
    for each in lattices[:2]:
        if each.is_convincing(20, 3) and each.noise < 1.5 * NOISES[0] and each.fitting > 0.05:
            save = as_save(offset, each.table, tolerance=ROUNDING, _is_exact=True)
            return save if each.is_plausible("exact") else None
        if each.is_convincing(60, 6):
            save = each.recovered(offset, 2 + 8 * each.noise**2)
            return save if each.is_plausible("recovered", has_own_noise=True) else None
    return None


def _under_a_save(
    survey: Survey, probes: Sequence[Probe], look_clean: Container[Probe]
) -> list[Compression | None]:
    windows = luma_windows(survey, probes, [probe.origin for probe in probes])
    last = last_tables(probes, windows.luma)
    unmoved, blocks = windows.blocks()
    found = _on_the_same_grid(probes, unmoved, blocks, last)
    found = [a or b for a, b in zip(found, _edited_in_place(probes, blocks, last), strict=True)]
    some = [number for number, save in enumerate(found) if save is None]
    if min(windows.luma.shape[2:]) < 2 * BLOCK:
        return found
    gridless = _without_a_hint([n for n in some if probes[n] in look_clean], windows, blocks, last)
    if not (some := [number for number in some if number not in gridless]):
        return found
    scores = offsets.scores_of(windows.chosen(some), last[some])
    is_convincing = _stand_out(scores, last[some], offsets.CONVINCING)
    if not (some := list(compress(some, is_convincing))):
        return found
    scores = scores[[number for number, is_kept in enumerate(is_convincing) if is_kept]]
    scores = offsets.without_own_peaks(scores, windows.chosen(some), last[some])
    trials = _trials(probes, some, torch.stack(offsets.likeliest(scores, last[some]), 1).tolist())
    for trial, lattices in zip(trials, _fitted(survey, probes, trials), strict=True):
        found[trial.probe] = _shifted_save(trial, lattices, probes[trial.probe].saves[-1].tables[0])
    return found


def _without_a_hint(some: list[int], windows: Windows, blocks: Tensor, last: Tensor) -> set[int]:
    """Those of `some` whose busiest few windows show no sign of a grid."""
    if not some or windows.luma.shape[1] <= _GLANCE:
        return set()
    glance = windows.chosen(some).busiest(blocks[some], _GLANCE)
    is_hinted = _stand_out(offsets.scores_of(glance, last[some]), last[some], _HINT)
    return {*some} - {*compress(some, is_hinted)}


def _stand_out(scores: Tensor, last: Tensor, least: float) -> list[bool]:
    return (offsets.likeliest(scores, last, wary_of_axes=True).score > least).tolist()


def _shifted_save(trial: _Trial, lattices: Sequence[Lattice], last: Table) -> Compression | None:
    def ratio(lattice: Lattice) -> float:
        return fineness(last, lattice.table)

    best: Lattice | None = lattices[2]
    if trial.standard < 0 or ratio(lattices[2]) <= _BLURRED:
        best = next((each for each in lattices[:2] if each.is_convincing(60, 6)), None)
    if best is None:
        return None
    if ratio(best) > _RECOVERABLE:
        save = as_save(trial.offset, best.table, "faint")
    else:
        save = best.recovered(trial.offset, noise_bound(last))
    return save if best.is_plausible(save.kind) else None


def _on_the_same_grid(
    probes: Sequence[Probe], unmoved: Tensor, blocks: Tensor, last: Tensor
) -> list[Compression | None]:
    """Such a save shows as gaps among the later one's indices."""
    found: list[Compression | None] = [None] * len(probes)
    indices, low = distinct((unmoved / last[:, None]).round()), LOW_FREQUENCIES[1:]
    signs = (gap_evidence(indices[..., low], last[:, low]).amax(2) > 6).sum(1).tolist()
    if not (some := [number for number, count in enumerate(signs) if count >= 3]):
        return found
    fit = fit_table(gap_evidence(indices[some], last[some]), 0, is_noisy=True)
    lattices = lattices_of(blocks[some], fit.table, fit.support(), fit.table[:, 0] * 0)
    for number, each in zip(some, lattices, strict=True):
        if each.is_convincing(60, 5) and each.is_plausible("recovered"):
            tolerance = noise_bound(probes[number].saves[-1].tables[0])
            found[number] = each.recovered(probes[number].origin, tolerance)
    return found


def _edited_in_place(
    probes: Sequence[Probe], blocks: Tensor, last: Tensor
) -> list[Compression | None]:
    """Grading between two saves on one grid fills the gaps, but leaves the peaks."""
    found: list[Compression | None] = [None] * len(probes)
    # Spread evenly over their bins, or the later steps would beat with those that are tried.
    numbers = torch.arange(blocks.shape[1], dtype=last.dtype, device=last.device)
    spread = (numbers[:, None] * _GOLDEN).frac() - 0.5
    low = (distinct(blocks) + spread * last[:, None])[..., offsets.ROBUST]
    tables, scores = standard_tables(0, last), offsets.table_scores(low, 0)
    ratios = last[:, None, offsets.ROBUST] / tables[:, offsets.ROBUST]
    score, best = (scores * (ratios.amax(2) < _RECOVERABLE)).max(1)
    if not (some := [number for number, z in enumerate(score.tolist()) if z > _IN_PLACE]):
        return found
    rows = torch.cat([tables[best[some]], plausibility(blocks[some], tables[best[some]])], 1)
    for number, (*steps, _, is_plausible, _) in zip(some, rows.tolist(), strict=True):
        if is_plausible:
            found[number] = as_save(probes[number].origin, as_table(steps), "faint")
    return found


def _trials(
    probes: Sequence[Probe], numbers: Sequence[int], rows: Sequence[Sequence[float]]
) -> list[_Trial]:
    trials = []
    for number, (score, offset, standard) in zip(numbers, rows, strict=True):
        (top, left), (down, across) = probes[number].origin, divmod(int(offset), BLOCK)
        if score > offsets.CONVINCING:
            trials.append(_Trial(number, (top + down, left + across), int(standard)))
    return trials


def _fitted(
    survey: Survey, probes: Sequence[Probe], trials: Sequence[_Trial]
) -> list[Sequence[Lattice]]:
    """For each trial: the fit to its unclipped blocks, to all of them, and its libjpeg table.

    Clipping moves coefficients off their lattice, so those blocks are the last resort.
    """
    if not (count := len(trials)):
        return []
    chosen = [probes[trial.probe] for trial in trials]
    unmoved, blocks = luma_windows(survey, chosen, [trial.offset for trial in trials]).blocks()
    both, last = distinct(torch.cat([unmoved, blocks])), last_tables(chosen, blocks).repeat(2, 1)
    evidence, noises = lattice_evidence(both)
    # Finer steps than the later save's would be its own doing.
    evidence = evidence * (all_steps(evidence) > last[..., None])
    is_noisy = (last[:, 0] > 0) | (torch.arange(2 * count, device=last.device) >= count)
    fit = fit_table(evidence, 0, is_noisy)
    noise = for_steps(noises, fit.table).where(fit.evidence > 2, math.nan).nanmedian(1).values
    standard = standard_tables(0, blocks)[[trial.standard for trial in trials]]
    support, noise = (torch.cat([each, each[count:]]) for each in (fit.support(), noise))
    tables = torch.cat([fit.table, standard])
    lattices = lattices_of(torch.cat([both[:count], blocks, blocks]), tables, support, noise)
    return [lattices[number::count] for number in range(count)]
