"""Trying the solver on patches of a picture, to see whether it can find the first save's indices.

Those that it finds also tell a resize's phase and kernel better than the faint grid did.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..history.record import Compression, Finding, Resize
from ..jpeg.dct import BLOCK, block_dct, block_idct
from ..jpeg.resizing import KERNELS, SMOOTH_KERNELS, Axis, apply
from ..jpeg.sampling import downsample
from ..jpeg.tables import fineness
from ..jpeg.two_saves import (
    LEAST_FINENESS,
    UNIT,
    Solution,
    TwoSaves,
    as_centres,
    factors_of,
    tables_of,
)
from .boxes import Sheet
from .resizes import NEAR_EDGE, boxes_of, busy_places
from .survey import Survey
from .unresizing import Geometry, Patches, Source
from .windows import Probe

# See `Solver`.
Solve = Callable[[TwoSaves], Solution]

_SIDE, _SMALLEST = 96, 64
# The solver has learnt these scales, and these levels of the last save over the first's. Under
# the least, rounding does as well.
_SCALES, _LEVELS = (0.62, 1.7), (0.25, 1.05)
# With more blocks than this that do not fit, those that do are the luck of a wrong guess.
_MOST_UNFITTED = 0.3
# A weak grid of chroma is true if the solver leaves at most this share of the plain error.
_CONFIRMED = 0.34


def try_solving(
    survey: Survey, sheets: Sequence[Sheet], solve: Solve, parts: dict[Probe, Finding], like: Tensor
) -> dict[Probe, Finding]:
    """Of the parts that had two saves, those that were worth a try, with its doubts."""
    groups: dict[Hashable, dict[Probe, Probe]] = defaultdict(dict)
    for key, part in parts.items():
        last, first = part.saves
        if min(part.box[2:]) >= _SMALLEST and _is_worth_a_try(first, last):
            layouts = len(first.tables), first.subsampling, last.subsampling, last._upsampler
            groups[layouts, first._resize is None][key] = Probe(key.number, part.box, (last, first))
    found = {}
    for probes in groups.values():
        trial = _Trial(survey, sheets, solve, list(probes.values()), like)
        for key, (save, unfitted) in zip(probes, trial.run(), strict=True):
            part = parts[key]
            save = _without_chance_chroma(save, part.saves[0])
            unfitted = max(unfitted, part.unfitted)
            found[key] = part._replace(saves=(part.saves[0], save), unfitted=unfitted)
    return found


def _without_chance_chroma(save: Compression, last: Compression) -> Compression:
    """Smooth colours fit any lattice roughly, and decoding through a wrong one blurs them."""
    allowed = _CONFIRMED * max(fineness(last.tables[0], save.tables[0]), LEAST_FINENESS)
    if not save._is_chroma_weak or save._doubts[1] < allowed:
        return save
    return replace(save, tables=save.tables[:1], subsampling=None, _doubts=save._doubts[:1])


def _is_worth_a_try(first: Compression, last: Compression) -> bool:
    ratio = fineness(last.tables[0], first.tables[0])
    scales, _, kernel, angle = first._placement
    is_moved = first._resize is not None or not first.shares_grid(last)
    has_layout = len(first.tables) == 1 or (
        last.subsampling is not None and max(*factors_of(first), *factors_of(last)) <= 2
    )
    return (
        is_moved
        and has_layout
        and not (angle or first._is_relit)
        and KERNELS.index(kernel) < SMOOTH_KERNELS
        and _SCALES[0] <= min(scales) <= max(scales) <= _SCALES[1]
        and (first.kind == "faint" or ratio > _LEVELS[0])
        and ratio < _LEVELS[1]
    )


class _Trial:
    """Three patches for each of P probes, whose saves are laid out alike."""

    def __init__(
        self,
        survey: Survey,
        sheets: Sequence[Sheet],
        solve: Solve,
        probes: Sequence[Probe],
        like: Tensor,
    ) -> None:
        self.solve, self.probes, self.like = solve, probes, like
        self.last, self.first = probes[0].saves
        middles = [_middles(sheets[probe.number], probe) for probe in probes]
        patches = Patches.of(survey, probes, middles, _SIDE, slice(len(self.first.tables)))
        self.planes = patches.pixels.flatten(0, 1)
        if survey.picture.jpeg is None:
            self.planes = as_centres(self.planes, self.last)
        self.patches = patches._replace(pixels=patches.pixels[:, :, :1])
        self.tables = tables_of([(p.saves[1], p.saves[0]) for p in probes], self.planes)
        resizes = [probe.saves[1]._placement for probe in probes]
        scales, phases = self.planes.new_tensor([each[:2] for each in resizes]).unbind(1)
        kernels = [KERNELS.index(each.kernel) for each in resizes]
        self.geometry = Geometry(scales, phases, torch.tensor(kernels, device=scales.device))
        every = [scale for each in resizes for scale in each.scales]
        self.scales = 0.98 * min(every), 1.02 * max(every)

    def run(self) -> list[tuple[Compression, float]]:
        """Each probe's first save, and the share of its blocks that do not fit."""
        if self.first._resize is not None:
            self._fit()
            self.geometry = self.geometry.snapped(boxes_of(self.probes, self.planes), NEAR_EDGE)
        source, saves, solution = self._solved(self.planes.shape[1])
        seen, trusts = (source.areas() > 0).to(self.planes), solution.trust(saves)
        unfitted, doubts = self._sums((1 - trusts[0]) * seen) / self._sums(seen), []
        layouts = (1, 1), factors_of(self.first)
        for errors, trust, factors in zip(solution.errors, trusts, layouts, strict=False):
            counted = downsample(seen, factors).floor()
            own, plain = (errors * (counted * trust)[..., None]).unbind(4)
            doubt = self._sums(own * saves.fineness()[:, None, None, None]) / self._sums(plain)
            fits = self._sums(counted * trust) > (1 - _MOST_UNFITTED) * self._sums(counted)
            doubts.append(doubt.where(fits, math.inf))
        columns = [*self.geometry, unfitted, *doubts]
        rows = torch.cat([each.reshape(len(self.probes), -1) for each in columns], 1).tolist()
        results = []
        for probe, row in zip(self.probes, rows, strict=True):
            save = probe.saves[1]
            resize = Resize((row[0], row[1]), (row[2], row[3]), KERNELS[int(row[4])])
            save = replace(save, _resize=save._resize and resize, _doubts=tuple(row[6:]))
            results.append((save, row[5]))
        return results

    def _sums(self, values: Tensor) -> Tensor:
        return values.reshape(len(self.probes), -1).sum(1)

    def _by_patch(self, values: Tensor) -> Tensor:
        return values.repeat_interleave(self.patches.pixels.shape[1], 0)

    def _solved(self, components: int) -> tuple[Source, TwoSaves, Solution]:
        unit = UNIT if self.first.subsampling else BLOCK
        source = self.patches.inverted(self.geometry, _SIDE, unit)
        saves = TwoSaves(
            self.planes[:, :components].to(self.like),
            [Axis.of(axis.places.to(self.like), axis.kernel) for axis in source.axes],
            self.scales,
            (_SIDE, _SIDE),
            self._by_patch(self.tables[:, :, :components]).to(self.like),
            (factors_of(self.first), factors_of(self.last)),
        )
        return source, saves, Solution(*([e.float() for e in field] for field in self.solve(saves)))

    def _fit(self) -> None:
        """Hold luma's indices, and fit the kernel, the scales and the phases to them."""
        source, _, solution = self._solved(1)
        steps = self._by_patch(self.tables[:, :, :1, None, None])
        decoded = block_idct(solution.indices[0].round() * steps[:, 0]).clamp(-128, 127)
        kernel = self._likeliest_kernel(source, decoded, steps[:, 1, 0])
        axes = [axis._replace(kernel=self._by_patch(kernel)) for axis in source.axes]
        source = source._replace(axes=axes, forwards=[a.forward(_SIDE, _SIDE) for a in axes])
        self.geometry = self.patches.fitted_to(
            decoded, source, self.geometry._replace(kernel=kernel)
        )

    def _likeliest_kernel(self, source: Source, decoded: Tensor, last_steps: Tensor) -> Tensor:
        count, kinds = len(decoded), SMOOTH_KERNELS
        kernels = torch.arange(kinds, device=decoded.device).repeat_interleave(count)
        down, across = (
            Axis.of(axis.places.repeat(kinds, 1), kernels).forward(_SIDE, _SIDE)
            for axis in source.axes
        )
        shown = apply(down, decoded.repeat(kinds, 1, 1, 1), across).unflatten(0, (-1, count))
        misses = block_dct((shown - self.planes[:, :1])[:, :, 0]).square()
        rows, columns = source.by_block
        usable = downsample(apply(rows.mT, source.usable().float(), columns.mT), (BLOCK, BLOCK))
        # Capped, so that a few wrong indices do not outvote the rest.
        costs = (misses / (last_steps**2 / 3 + 4) + 1).log().sum(4) * usable[:, 0].floor()
        return costs.view(kinds, len(self.probes), -1).sum(2).argmin(0)


def _middles(sheet: Sheet, probe: Probe) -> list[tuple[int, int]]:
    """Of busy patches that begin on the last save's grid."""
    (down, across), half = probe.saves[0].offset, _SIDE // 2
    return [
        (top - (top - half - down) % UNIT, left - (left - half - across) % UNIT)
        for top, left in busy_places(sheet, probe.box)
    ]
