"""The parts of a box that the searches look at, so that their cost hardly grows with its size."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from ..history.record import Box, Compression, Corner
from ..jpeg.dct import BLOCK, block_dct
from ..support.windows import Window, cut, inside, largest
from .survey import Survey

_SIDE = 256
_FEWEST, _MOST, _SHARE = 6, 24, 0.15
# A larger coefficient is no more evidence of a grid.
_BUSY = 16


class Probe(NamedTuple):
    """A box of one image, and the saves that are known of it so far, the last one first."""

    number: int
    box: Box
    saves: tuple[Compression, ...] = ()

    @property
    def origin(self) -> Corner:
        """A corner of the earliest known grid, or else the box's own."""
        return self.saves[-1].offset if self.saves else (self.box.top, self.box.left)


class Windows(NamedTuple):
    """(P, N, H, W): N windows for each of P probes, in gray levels. H and W divide by 8."""

    luma: Tensor
    clipped: Tensor
    valid: Tensor

    def chosen(self, numbers: list[int]) -> "Windows":
        """Those of some probes, in rising order."""
        return self if len(numbers) == len(self.luma) else Windows(*(w[numbers] for w in self))

    def busiest(self, blocks: Tensor, count: int) -> "Windows":
        """So many for each probe, by the detail in the coefficients of all its `blocks`."""
        detail = blocks[..., 1 : BLOCK + 2].abs().clamp_(max=_BUSY).view(*self.luma.shape[:2], -1)
        best = detail.sum(2).topk(count).indices
        best = best + self.luma.shape[1] * torch.arange(len(best), device=best.device)[:, None]
        kept = (each.flatten(0, 1).index_select(0, best.flatten()) for each in self)
        return Windows(*(each.unflatten(0, best.shape) for each in kept))

    def blocks(self) -> tuple[Tensor, Tensor]:
        """The coefficients (P, n, 64) of the blocks that clipping has not moved, and of all.

        The other blocks are zeros, which are no evidence for anything.
        """
        blocks = block_dct(self.luma).mul_(whole_blocks(self.valid)[..., None])
        # Eight flags at a time.
        lines = self.clipped.contiguous().view(torch.int64).unflatten(2, (-1, BLOCK))
        unmoved = blocks * (lines.amax(3) == 0)[..., None]
        return unmoved.flatten(1, 3), blocks.flatten(1, 3)


def whole_blocks(valid: Tensor) -> Tensor:
    """Which blocks are valid throughout. Each window's valid part begins in its corner."""
    return valid[..., BLOCK - 1 :: BLOCK, BLOCK - 1 :: BLOCK]


def luma_windows(
    survey: Survey, probes: Sequence[Probe], origins: Sequence[Corner], most: int = _MOST
) -> Windows:
    """Windows spread over each probe's box, on the grid that has a corner at its origin."""
    boxes = [_spread(probe.box, at)[:most] for probe, at in zip(probes, origins, strict=True)]
    count = max(map(len, boxes))
    size = [-(-side // BLOCK) * BLOCK for side in largest([b[2:] for each in boxes for b in each])]
    windows = []
    for probe, own in zip(probes, boxes, strict=True):
        windows += [Window(probe.number, (box.top, box.left), box) for box in own]
        # Windows that lie outside their box fill the batch up.
        windows += [Window(probe.number, (own[0].bottom, 0), own[0])] * (count - len(own))
    luma, clipped = (cut(each, windows, size) for each in (survey.luma, survey.clipped))
    fields = (luma.float(), clipped > 0, inside(windows, size, luma.device))
    return Windows(*(each.view(len(probes), count, *size) for each in fields))


def last_tables(probes: Sequence[Probe], like: Tensor, component: int = 0) -> Tensor:
    """(P, 64): the table of each probe's earliest known save, or 0."""
    tables = [p.saves[-1].tables[component] if p.saves else [[0] * BLOCK] * BLOCK for p in probes]
    return torch.tensor(tables, dtype=torch.float32, device=like.device).flatten(1)


def _spread(box: Box, origin: Corner) -> list[Box]:
    axes = []
    for start, extent, at in zip(box[:2], box[2:], origin, strict=True):
        skipped = min((at - start) % BLOCK, extent - 1)
        count = math.ceil((extent - skipped) / _SIDE)
        side = (extent - skipped) // count // BLOCK * BLOCK or 1
        axes.append([(start + skipped + n * side, side) for n in range(count)])
    boxes = [Box(top, left, height, width) for (top, height), (left, width) in product(*axes)]
    wanted = min(max(round(len(boxes) * _SHARE), _FEWEST), _MOST)
    # Steps of the golden ratio spread them evenly, and never line up with the columns.
    order = sorted(range(len(boxes)), key=lambda number: (0.3 + number * 0.6180339887) % 1)
    return [boxes[number] for number in order[:wanted]]
