"""Running the grid-free restorer on boxes, and keeping its result where there is damage."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..history.damage_map import CELL, DamageMap
from ..history.plan import UnderLimits
from ..history.record import Box, Compression, Corner
from ..jpeg.dct import BLOCK
from ..jpeg.sampling import fit, interpolate
from ..support.windows import Window, cut, largest
from .grid_free import Damage, GridFree
from .through_bins import blend, lead_of

_UNIT = 2 * BLOCK
_NO_TABLE = ((0,) * BLOCK,) * BLOCK


class Job(NamedTuple):
    """A step, and the image of the batch that it is for."""

    number: int
    step: UnderLimits

    @property
    def window(self) -> Window:
        """It begins on the grid of a faint save, or else of the one just undone."""
        box, grid = self.step.box, self.step.faint or self.step.last
        lead = lead_of(grid.offset if grid else (0, 0), box, (_UNIT, _UNIT))
        return Window(self.number, (box.top - lead[0], box.left - lead[1]), box)

    @property
    def size(self) -> Corner:
        """Of its window."""
        _, (top, left), box = self.window
        return box.bottom - top, box.right - left

    @property
    def kind(self) -> Hashable:
        """What the jobs of one batch have in common."""
        return self.step.chroma_only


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

    extents = None if len(set(sizes)) == 1 else torch.tensor(sizes, device=old.device)
    if old.shape[1] != 4:
        return blend(old, model(old, damage, hints, steps[0].chroma_only, extents), weights)

    def by_ink(each: Tensor | None) -> Tensor:
        return None if each is None else each.repeat_interleave(4, 0)  # type: ignore[return-value]

    inks = old.flatten(0, 1)[:, None]
    new = model(inks, Damage(*map(by_ink, damage)), by_ink(hints), False, by_ink(extents))
    return old.lerp(new.reshape(old.shape), weights)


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

    level, aligned = like.new_tensor([(step.level, step.faint is not None) for step in steps]).T
    luma, chroma = Damage.of_level(level).steps.unbind(1)
    luma = tables([step.faint for step in steps])[:, 0].where(aligned[:, None] > 0, luma)
    return Damage(torch.stack([luma, chroma], 1), tables([step.last for step in steps]), aligned)
