"""Adding texture to boxes that are known only as pixels."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..history.plan import WithGrain
from ..history.record import Corner
from ..jpeg.bins import Bins
from ..jpeg.colour import to_components
from ..jpeg.dct import BLOCK, block_dct
from ..jpeg.extent import Extent
from ..support.windows import Window, cut, largest
from .texture import Grain, textured

# Grain fades in over a change this large, so that rounding never decides whether a pixel gets it.
_LEAST_CHANGE = 0.02 / 255


class Job(NamedTuple):
    """A step, and the image of the batch that it is for."""

    number: int
    step: WithGrain

    @property
    def window(self) -> Window:
        """It begins on the grid."""
        return Window.on_grid(self.number, self.step.box, self.step.offset, (BLOCK, BLOCK))

    @property
    def size(self) -> Corner:
        """Of its window, in whole blocks."""
        height, width = self.window.size
        return height + -height % BLOCK, width + -width % BLOCK

    @property
    def kind(self) -> Hashable:
        """All can share a batch."""
        return None


def with_grain(images: Tensor, plain: Tensor, jobs: Sequence[Job]) -> Tensor:
    """Each job's window after the step, (J, C, h, w). What no earlier step changed gets none."""
    windows, size = [job.window for job in jobs], largest([job.size for job in jobs])
    old, count = cut(images, windows, size), len(jobs)
    change = (old - cut(plain, windows, size)).detach().abs().amax(1, keepdim=True)
    share = (change / _LEAST_CHANGE).clamp(max=1)
    luma = to_components(old)[:, :1]
    steps = old.new_tensor([job.step.table for job in jobs]).view(count, 1, 1, 1, 64)
    places = [(*job.size, *job.window.corner, *job.step.offset) for job in jobs]
    sizes, corners, offsets = torch.tensor(places, device=old.device).split(2, 1)
    extent = Extent(sizes // BLOCK, [side // BLOCK for side in size])
    bins = Bins(block_dct(luma.detach(), steps).round(), steps, extent)
    grain = Grain(old.new_tensor([job.step.texture for job in jobs]), corners - offsets)
    return (old + (textured(luma, bins, grain) - luma) / 255 * share).clamp(0, 1)
