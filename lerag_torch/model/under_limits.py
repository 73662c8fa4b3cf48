"""Running the grid-free restorer on boxes, and keeping its result where there is damage."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..history.damage_map import CELL, DamageMap
from ..history.plan import UnderLimits
from ..history.record import Box, Compression, Corner, Resize
from ..jpeg.dct import BLOCK
from ..jpeg.extent import Extent, edged
from ..jpeg.sampling import fit, interpolate
from ..jpeg.warping import Warp, covering
from ..support.windows import Window, cut, largest
from .grid_free import Damage, GridFree
from .through_bins import blend

_UNIT = 2 * BLOCK
_NO_TABLE = ((0,) * BLOCK,) * BLOCK


class Job(NamedTuple):
    """A step, and the image of the batch that it is for."""

    number: int
    step: UnderLimits

    @property
    def window(self) -> Window:
        """It begins on the grid of a faint save, or else of the one just undone."""
        grid, unit = self.step.faint or self.step.last, 1 if self.resize else _UNIT
        offset = grid.offset if grid else (0, 0)
        return Window.on_grid(self.number, self.step.box, offset, (unit, unit))

    @property
    def size(self) -> Corner:
        """Of its window."""
        return self.window.size

    @property
    def resize(self) -> Resize | None:
        """Of the faint grid on which it works."""
        return self.step.faint._resize if self.step.faint else None

    @property
    def has_two_views(self) -> bool:
        """A WebP or AVIF file needs no decoder's pass, which leaves time for a second."""
        return self.step.is_web and not (self.step.faint or self.step.chroma_only)

    @property
    def kind(self) -> Hashable:
        """What the jobs of one batch have in common."""
        return self.step.chroma_only, self.resize is None, self.has_two_views


def under_limits(
    model: GridFree, images: Tensor, trust: Tensor, found: DamageMap | None, jobs: Sequence[Job]
) -> Tensor:
    """Each job's window after the step, (J, C, h, w). `trust` is from the steps through bins."""
    steps, windows = [job.step for job in jobs], [job.window for job in jobs]
    sizes = [job.size for job in jobs]
    size = largest(sizes)
    old = cut(images, windows, size)
    wheres = old.new_tensor([[s.where == w for s in steps] for w in ("fitted", "unfitted")])
    only_fitted, only_unfitted = wheres[..., None, None, None] > 0

    hints, weights, damage = None, torch.ones_like(old[:, :1]), _damage(steps, old)
    if any(step.reads_map for step in steps):
        assert found is not None
        hints, weights, factor = _from_map(found, jobs, size)
        damage = damage._replace(steps=damage.steps * factor)
    if any(step.where in ("fitted", "unfitted") for step in steps):
        fitted = cut(trust, windows, size)
        # Where luma fits its grid, chroma is damaged whatever the map says.
        left = (1 - fitted) * weights.maximum(fitted[:, :1])
        weights = left.where(only_unfitted, fitted[:, :1].where(only_fitted, weights))

    if jobs[0].resize is not None:
        return blend(old, _on_earlier_grids(model, old, damage, hints, jobs), weights)
    extents = _extents(sizes, old)
    if old.shape[1] != 4:
        new = model(old, damage, hints, steps[0].chroma_only, extents)
        if jobs[0].has_two_views:
            new = new.lerp(_transposed_view(model, old, damage, hints, extents), 0.5)
        return blend(old, new, weights)

    def by_ink(each: Tensor | None) -> Tensor:
        return None if each is None else each.repeat_interleave(4, 0)  # type: ignore[return-value]

    inks = old.flatten(0, 1)[:, None]
    new = model(inks, Damage(*map(by_ink, damage)), by_ink(hints), False, by_ink(extents))
    return old.lerp(new.reshape(old.shape), weights)


def _extents(sizes: Sequence[Corner], like: Tensor) -> Tensor | None:
    return None if len(set(sizes)) == 1 else torch.tensor(sizes, device=like.device)


def _transposed_view(
    model: GridFree, old: Tensor, damage: Damage, hints: Tensor | None, extents: Tensor | None
) -> Tensor:
    """Unlike a flip, this keeps WebP's predictions coming from the top left."""
    hints = None if hints is None else hints.mT
    sizes = None if extents is None else extents.flip(1)
    return model(old.mT, damage, hints, sizes=sizes).mT


def _on_earlier_grids(
    model: GridFree, old: Tensor, damage: Damage, hints: Tensor | None, jobs: Sequence[Job]
) -> Tensor:
    """Resample each window onto its faint grid, restore it there, and carry the change back."""
    own = [(j.resize.moved(-j.step.box.top, -j.step.box.left), j.size) for j in jobs if j.resize]
    resizes, sizes = zip(*(covering(*each, _UNIT) for each in own), strict=True)
    warp, size = Warp.of_resizes(resizes, old), largest(sizes)
    if hints is not None:
        by_cell = warp._replace(shift=warp.shift / CELL)
        hints = by_cell.sample(hints, (size[0] // CELL, size[1] // CELL))
    extents = _extents(sizes, old)
    extent = None if extents is None else Extent(extents // _UNIT, [n // _UNIT for n in size])
    source = edged(warp.sample(old, size).clamp(0, 1), extent)
    change = edged(model(source, damage, hints, False, extents) - source, extent)
    return (old + warp.inverse().sample(change, (old.shape[2], old.shape[3]))).clamp(0, 1)


def _from_map(found: DamageMap, jobs: Sequence[Job], size: Corner) -> tuple[Tensor, ...]:
    """The hints and the gate of each window. Those of a step that reads no map are 0 and 1.

    Then a factor of 1 on its level, which passes the gradient to the map that it was taken from.
    """
    windows = []
    for number, (top, left), box in (job.window for job in jobs):
        ends = (-(-box.bottom // CELL), -(-box.right // CELL))
        cells = Box.between(box.top // CELL, box.left // CELL, *ends)
        windows.append(
            Window(number, ((top + CELL // 2) // CELL, (left + CELL // 2) // CELL), cells)
        )
    fields = cut(torch.stack(found, 1), windows, [-(-side // CELL) for side in size])
    part = DamageMap(*fields.unbind(1))
    listed = [(math.log(job.step.mapped_level), job.step.reads_map) for job in jobs]
    log_level, reads = fields.new_tensor(listed).T
    reads = reads[:, None, None, None]
    gate = fit(interpolate(part.gate(), (CELL, CELL)), *size)
    own = part.pooled(part.damaged_share())[1][:, None, None] * reads[:, 0]
    return part.hints(log_level) * reads, gate.where(reads > 0, 1), (own - own.detach()).exp()


def _damage(steps: Sequence[UnderLimits], like: Tensor) -> Damage:
    def tables(saves: Sequence[Compression | None]) -> Tensor:
        pairs = [(s.tables[0], s.tables[-1]) if s else (_NO_TABLE, _NO_TABLE) for s in saves]
        return like.new_tensor(pairs).flatten(2)

    def facts(step: UnderLimits) -> tuple[float, ...]:
        faint = step.faint
        has_chroma = faint is not None and faint.subsampling == "4:2:0"
        spacing = 2 / sum(faint._resize.scales) if faint and faint._resize else 0
        return step.level, step.is_web, spacing, faint is not None, has_chroma

    listed = like.new_tensor(list(map(facts, steps)))
    (level, is_web, spacing), aligned = listed[:, :3].T, listed[:, 3:]
    known = tables([step.faint for step in steps])
    earlier = known.where(aligned[..., None] > 0, Damage.of_level(level).steps)
    return Damage(earlier, tables([step.last for step in steps]), aligned, is_web, spacing)
