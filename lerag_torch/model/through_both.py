"""Soft decoding of a save whose indices the solver finds under the bins of the last."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..history.plan import ThroughBoth
from ..history.record import Box, Corner, Resize
from ..jpeg.coefficients import JpegCoefficients, with_sizes
from ..jpeg.colour import to_components
from ..jpeg.dct import BLOCK
from ..jpeg.hard_decoder import bin_centres
from ..jpeg.resizing import KERNELS, Axis, apply
from ..jpeg.sampling import interpolate
from ..jpeg.two_saves import (
    UNIT,
    Solution,
    TwoSaves,
    as_centres,
    factors_of,
    resized,
    tables_of,
    unit_of,
)
from ..picture import Picture
from ..support.windows import Window, cut, inside, largest
from .components import restore_components, to_image
from .decoder import LERaG
from .solver import Solver
from .through_bins import as_trusted

# In samples.
_ON_EDGE = 0.01
_CUT_TRUST = 0.7


class Job(NamedTuple):
    """A step, and the image of the batch that it is for."""

    number: int
    step: ThroughBoth

    @property
    def window(self) -> Window:
        """It begins with a whole unit of the last save."""
        return Window.on_grid(self.number, self.step.box, self.step.last.offset, (UNIT, UNIT))

    @property
    def size(self) -> Corner:
        """Of its window."""
        return self.window.size

    @property
    def resize(self) -> Resize:
        """From the last corner of a unit before the box, to the window."""
        (box, save, _), (top, left) = self.step, self.window.corner
        return save._placement.before(box, unit_of(save)).moved(box.top - top, box.left - left)

    @property
    def source_size(self) -> Corner:
        """Of the JPEG that is solved for."""
        return self.resize.source_of(self.size)

    @property
    def kind(self) -> Hashable:
        """What the jobs of one batch have in common."""
        _, save, last = self.step
        return len(save.tables), save.subsampling, last.subsampling, last._upsampler


def through_both(
    decoder: LERaG, solver: Solver, images: Tensor, picture: Picture, jobs: Sequence[Job]
) -> tuple[Tensor, Tensor]:
    """Each job's window after the step, and how far its components were trusted: (J, C, h, w)."""
    saves, size = _two_saves(picture, jobs, images), largest([job.size for job in jobs])
    solution, old = solver(saves), cut(images, [job.window for job in jobs], size)
    jpeg = _first_file(saves, solution, [job.source_size for job in jobs])
    new = resized(saves, to_image(jpeg, restore_components(decoder, jpeg))).clamp(0, 1)
    new, trust = (each[..., : size[0], : size[1]] for each in (new, _trust(saves, solution)))
    trust = trust * inside([_inner(job) for job in jobs], size, images.device)
    return as_trusted(old, new, trust)


def _two_saves(picture: Picture, jobs: Sequence[Job], like: Tensor) -> TwoSaves:
    _, first, last = jobs[0].step
    size, source_size = (
        tuple(side + -side % UNIT for side in largest(sizes))
        for sizes in zip(*((job.size, job.source_size) for job in jobs), strict=True)
    )
    jpeg, windows = picture.jpeg, [job.window for job in jobs]
    whole = bin_centres(jpeg, like.dtype) if jpeg else to_components(picture.shown().to(like))
    planes = cut(whole[:, : len(first.tables)], windows, size)
    resizes = [job.resize for job in jobs]
    kernels = torch.tensor([KERNELS.index(each.kernel) for each in resizes], device=like.device)
    fields = [
        (*resize[:2], (box.top - top, box.left - left), job.size)
        for job, resize, (_, (top, left), box) in zip(jobs, resizes, windows, strict=True)
    ]
    scales = [scale for each in resizes for scale in each.scales]
    return TwoSaves(
        planes if jpeg else as_centres(planes, last),
        [Axis.of(each, kernels) for each in like.new_tensor(fields).unbind(2)],
        (min(scales), max(scales)),
        (source_size[0], source_size[1]),
        tables_of([job.step[1:] for job in jobs], like),
        (factors_of(first), factors_of(last)),
    )


def _first_file(saves: TwoSaves, solution: Solution, sizes: Sequence[Corner]) -> JpegCoefficients:
    size, count = largest(sizes), saves.planes.shape[1]
    planes = [plane for group in solution.indices for plane in group.unbind(1)]
    sampling = (saves.factors[0], (1, 1), (1, 1))[:count]
    indices = []
    for plane, own in zip(planes, sampling, strict=True):
        rows, columns = (-(-size[n] * own[n] // (BLOCK * sampling[0][n])) for n in (0, 1))
        indices.append(plane[:, :rows, :columns].unflatten(3, (BLOCK, BLOCK)))
    tables = saves.tables[:, 0].unflatten(2, (BLOCK, BLOCK)).unbind(1)
    colour_space = "gray" if count == 1 else "YCbCr"
    return with_sizes(JpegCoefficients(tuple(indices), tables, sampling, size, colour_space), sizes)


def _trust(saves: TwoSaves, solution: Solution) -> Tensor:
    """For each pixel and component. Chroma counts no more than the luma that guided it."""
    blocks, *chroma = solution.trust(saves)
    for each in chroma:
        least = interpolate(each, saves.factors[0], "nearest").minimum(blocks)
        blocks = torch.cat([blocks, least, least], 1)
    sides = zip(saves.axes, saves.planes.shape[2:], saves.size, strict=True)
    down, across = (_spread(axis, pixels, samples) for axis, pixels, samples in sides)
    return apply(down, blocks.detach(), across)


def _spread(axis: Axis, pixels: int, samples: int) -> Tensor:
    """From blocks to pixels. A block that was cut has lost pixels that would fix its indices."""
    shown = axis.blocks(pixels, samples).mT
    is_cut = shown.sum(1, keepdim=True) <= (BLOCK * axis.scale - 1)[:, None, None]
    return shown.where(~is_cut, shown * _CUT_TRUST)


def _inner(job: Job) -> Window:
    """Without the outermost lines on which no sample ends. They show more than is solved for."""
    box, (scales, phases, *_) = job.step.box, job.step.save._placement
    edges = (box.top, box.left, box.bottom, box.right)
    is_cut = [
        abs(math.remainder((edge - phase) / scale, 1)) > _ON_EDGE
        for edge, scale, phase in zip(edges, scales * 2, phases * 2, strict=True)
    ]
    sides = (
        edge + step * moves for edge, step, moves in zip(edges, (1, 1, -1, -1), is_cut, strict=True)
    )
    return job.window._replace(box=Box.between(*sides))
