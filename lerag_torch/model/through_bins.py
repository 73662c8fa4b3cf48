"""Soft decoding through the bins of saves that are known only from their pixels."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..history.plan import ThroughBins
from ..history.record import Corner, Resize
from ..jpeg.colour import component_changes, pixel_changes
from ..jpeg.dct import BLOCK
from ..jpeg.extent import Extent, edged
from ..jpeg.recovery import PixelDecoder, View
from ..jpeg.resizing import KERNELS, Axis, apply
from ..jpeg.sampling import interpolate
from ..jpeg.two_saves import unit_of
from ..support.windows import Window, cut, inside, largest
from .components import restore_components, to_image
from .decoder import LERaG

_SEARCH_PASSES, _NOISY_PASSES, _RESIZED_PASSES = 6, 2, 3
_SMOOTHING = 0.003
# Chroma is resampled on its way, and so never fits as closely.
_CHROMA_ALLOWANCE = 4.0
# Under this tolerance there was no later loss, so what the indices leave unexplained is no noise.
_NOISELESS = 2.0


class Job(NamedTuple):
    """A step, and the image of the batch that it is for."""

    number: int
    step: ThroughBins

    @property
    def window(self) -> Window:
        """On a grid that was never resized, it begins with a whole minimum coded unit."""
        box, save = self.step.box, self.step.save
        return Window.on_grid(
            self.number, box, save.offset, (1, 1) if save._resize else unit_of(save)
        )

    @property
    def size(self) -> Corner:
        """Of its window."""
        return self.window.size

    @property
    def resize(self) -> Resize:
        """From the last corner of a unit before the box, to the box."""
        resize = self.step.save._resize
        assert resize is not None
        return resize.before(self.step.box, unit_of(self.step.save))

    @property
    def source_size(self) -> Corner:
        """Of the JPEG that is recovered."""
        return self.size if self.step.save._resize is None else self.resize.source_of(self.size)

    @property
    def kind(self) -> Hashable:
        """What the jobs of one batch have in common."""
        save = self.step.save
        return len(save.tables), save.subsampling, save._is_exact, save._resize is None


def through_bins(
    decoder: LERaG, images: Tensor, plain: Tensor, jobs: Sequence[Job]
) -> tuple[Tensor, Tensor]:
    """Each job's window after the step, and how far its components were trusted: (J, C, h, w)."""
    saves, windows = [job.step.save for job in jobs], [job.window for job in jobs]
    size, planes = largest([job.size for job in jobs]), len(saves[0].tables)
    old = observed = cut(images, windows, size)
    facts = [
        (job.step.from_plain, save._upsampler == "bilinear", save._is_relit, save.tolerance)
        for job, save in zip(jobs, saves, strict=True)
    ]
    from_plain, is_bilinear, is_relit, tolerance = old.new_tensor(facts).T[..., None, None, None]
    if any(job.step.from_plain for job in jobs):
        observed = cut(plain, windows, size).where(from_plain > 0, old)
    if planes < old.shape[1]:
        observed = component_changes(observed)[:, :1]
    view = (_Resized if saves[0]._resize else _Cropped)(jobs, observed)
    upsamplers = {save._upsampler for save in saves}
    guess = PixelDecoder(
        observed,
        old.new_tensor([save.tables for save in saves], dtype=torch.float32).unbind(1),
        saves[0].subsampling or "4:4:4",
        upsamplers.pop() if len(upsamplers) == 1 else is_bilinear > 0,
        view,
    )
    if saves[0]._is_exact:
        indices = guess.search(_SEARCH_PASSES)
    else:
        indices = guess.settle(_RESIZED_PASSES if saves[0]._resize else _NOISY_PASSES, is_relit > 0)
    jpeg = guess.with_gradient(indices)
    new = view.shown(to_image(jpeg, restore_components(decoder, jpeg)))

    with torch.no_grad():
        misfit = guess.misfit(indices)
        trust = _trust(component_changes(misfit), view, tolerance)
    if saves[0]._resize:
        new = new + misfit * (((tolerance < _NOISELESS) | _rim(view.visible)) / 255)
    return as_trusted(old, new, trust)


def as_trusted(old: Tensor, new: Tensor, trust: Tensor) -> tuple[Tensor, Tensor]:
    """The blend, and the trust in each of `old`'s components. `new` may be its luma alone."""
    if missing := old.shape[1] - new.shape[1]:
        new = old + (new - component_changes(old)[:, :1])
        trust = F.pad(trust, (0, 0, 0, 0, 0, missing))
    return blend(old, new, trust), trust


def _rim(visible: Tensor | None) -> Tensor:
    """A box's outermost lines, which a browser blends with the page."""
    assert visible is not None
    framed = F.pad(visible, (1, 1, 1, 1))
    return ~(framed[..., :-2, :-2] & framed[..., 2:, 2:])


def blend(old: Tensor, new: Tensor, weights: Tensor) -> Tensor:
    """Move each of Y, Cb and Cr by its weight. At 0 or 1, the pixels are exactly one's own."""
    if weights.shape[1] != 3:
        return old.lerp(new, weights)
    luma = weights[:, :1]
    rest = pixel_changes(component_changes(new - old) * (weights - luma))
    return (old.lerp(new, luma) + rest).clamp(0, 1)


class _Cropped(View):
    """The JPEG's own pixels, less those that a crop took from its first row and column of units."""

    def __init__(self, jobs: Sequence[Job], like: Tensor) -> None:
        size, sizes = like.shape[2:], [job.size for job in jobs]
        windows = [job.window for job in jobs]
        shown = inside(windows, size, like.device).to(like.dtype)
        super().__init__(shown, sizes)
        is_even = len(set(sizes)) == 1
        self.extent = None if is_even else Extent(torch.tensor(sizes, device=like.device), size)

    def source(self, images: Tensor) -> Tensor:
        return edged(images, self.extent)

    def block_sums(self, planes: Tensor) -> Tensor:
        margins = (0, -planes.shape[3] % BLOCK, 0, -planes.shape[2] % BLOCK)
        return F.avg_pool2d(F.pad(planes, margins), BLOCK, divisor_override=1)

    def spread(self, blocks: Tensor) -> Tensor:
        height, width = self.visible.shape[2:]  # type: ignore[union-attr]
        return interpolate(blocks, (BLOCK, BLOCK), "nearest")[..., :height, :width]

    def whole_blocks(self) -> Tensor | float:
        """0 for those that the crop cut, which have lost pixels that would fix their indices."""
        assert self.visible is not None
        return self.visible[..., ::BLOCK, ::BLOCK]


class _Resized(View):
    """The JPEG's pixels after a resize."""

    def __init__(self, jobs: Sequence[Job], like: Tensor) -> None:
        size, sizes = like.shape[2:], [job.source_size for job in jobs]
        super().__init__(inside([job.window for job in jobs], size, like.device), sizes)
        kernels = torch.tensor([KERNELS.index(j.resize.kernel) for j in jobs], device=like.device)
        self.forwards, self.inverses, self.blocks = [], [], []
        for side, (pixels, samples) in enumerate(zip(size, largest(sizes), strict=True)):
            listed = [(j.resize.scales[side], j.resize.phases[side], 0, j.size[side]) for j in jobs]
            axis = Axis.of(like.new_tensor(listed), kernels)
            self.forwards.append(forward := axis.forward(pixels, samples))
            self.inverses.append(axis.inverse(forward, _SMOOTHING))
            self.blocks.append(axis.blocks(pixels, samples))

    def shown(self, images: Tensor) -> Tensor:
        return apply(self.forwards[0], images, self.forwards[1]).clamp(0, 1)

    def source(self, images: Tensor) -> Tensor:
        return apply(self.inverses[0], images, self.inverses[1])

    def block_sums(self, planes: Tensor) -> Tensor:
        return apply(self.blocks[0], planes, self.blocks[1])

    def spread(self, blocks: Tensor) -> Tensor:
        return apply(self.blocks[0].mT, blocks, self.blocks[1].mT)

    def whole_blocks(self) -> Tensor | float:
        return 1.0


def _trust(misfit: Tensor, view: _Cropped | _Resized, tolerance: Tensor) -> Tensor:
    """For each pixel and component, how far its block lies on the grid. Later captions do not."""
    assert view.visible is not None
    sums = view.block_sums(torch.cat([view.visible.to(misfit.dtype), misfit.square()], 1))
    errors = sums[:, 1:] / sums[:, :1].clamp(min=1) / tolerance
    if errors.shape[1] == 3:
        chroma = (errors[:, 1:].amax(1, True) / _CHROMA_ALLOWANCE).maximum(errors[:, :1])
        errors = torch.cat([errors[:, :1], chroma, chroma], 1)
    return view.spread((2 - errors).clamp(0, 1) * (1 + view.whole_blocks()) / 2)
