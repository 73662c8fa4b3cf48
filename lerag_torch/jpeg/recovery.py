"""Recovering a JPEG's indices from the pixels that another decoder made of it."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ..errors import JpegError
from .coefficients import JpegCoefficients, with_sizes
from .colour import component_changes, to_components
from .dct import BLOCK, block_dct, to_blocks
from .encoder import (
    SUBSAMPLINGS,
    Quality,
    assemble,
    check_images,
    component_tables,
    luma_factors,
    straight_through,
)
from .hard_decoder import hard_decode
from .sampling import Ratio, downsample, pad_to_multiple
from .steps import distinct, exact_qualities

_UPSAMPLERS = ("bilinear", "nearest")
# The inverse of the filter (1, 6, 1) / 8, as far as it matters.
_DEBLUR_REACH = 4
_DEBLUR = [(math.sqrt(8) - 3) ** abs(n) for n in range(-_DEBLUR_REACH, _DEBLUR_REACH + 1)]
_DEBLUR = [weight / sum(_DEBLUR) for weight in _DEBLUR]
_SEARCH_STEPS = 24
# How far a decoder's integer arithmetic can land from ours, in gray levels.
_ROUNDING = 2.0
# Another layout must fit this much better to displace a more common one.
_CLEARLY_BETTER = 0.98
# The log-likelihood ratio against "never quantized" that counts as a grid.
_CONVINCING = 12.0
_MOST_BLOCKS = 4096


def from_pixels(
    images: Tensor,
    quality: Quality | None = None,
    *,
    subsampling: str | None = None,
    tables: Tensor | None = None,
) -> JpegCoefficients:
    """Recover the coefficients behind decoded pixels. Gradients pass straight through.

    Args:
        images: (B, C, H, W) or (C, H, W); uint8, or floating point in [0, 1]. They must not have
            been cropped, resized or turned since decoding.
        quality, tables: as in `compress`, and taken on trust. Without either, each image's
            libjpeg quality is estimated.
        subsampling: as in `compress`; by default it is estimated, once for the batch.

    Raises:
        JpegError: the quality had to be estimated, and the pixels show no JPEG grid.
    """
    images = images[None] if images.ndim == 3 else images
    images = images / 255 if images.dtype == torch.uint8 else images
    check_images(images)
    images = images.to(torch.promote_types(images.dtype, torch.float32))
    with torch.no_grad():
        if not (images.min() >= -0.01 and images.max() <= 1.01):
            raise ValueError("expected pixels in [0, 1]; restore images before normalising them")
        components = to_components(images).round()
        if quality is None and tables is None:
            clipped = ((images < 0.5 / 255) | (images > 254.5 / 255)).any(1)
            quality = _estimated_qualities(components[:, 0], clipped)
    steps = component_tables(images, 0 if quality is None else quality, tables)
    if images.shape[1] == 1:
        decoder = PixelDecoder(images, steps, subsampling or "4:4:4", "nearest")
    else:
        guesses, errors = _guesses(images, components, steps, subsampling)
        decoder = _likeliest(guesses, errors.mean(0).tolist())
    return decoder.with_gradient(decoder.search(_SEARCH_STEPS, may_stop=True))


def likeliest_subsamplings(
    images: Tensor, quality: Quality | None, tables: Tensor | None
) -> list[str]:
    """For each colour image of a batch with known tables."""
    images = images.detach().to(torch.promote_types(images.dtype, torch.float32))
    steps = component_tables(images, 0 if quality is None else quality, tables)
    guesses, errors = _guesses(images, to_components(images).round(), steps, None)
    return [_likeliest(guesses, each).subsampling for each in errors.tolist()]


def chroma_samples(chroma: Tensor, ratio: Ratio, upsampler: str | Tensor) -> Tensor:
    """The samples that a decoder with this upsampler made full-size planes (B, P, H, W) from.

    A tensor, (B, 1, 1, 1), says for each image whether it was bilinear.
    """
    means = samples = downsample(chroma, ratio)
    if isinstance(upsampler, str) and upsampler == "nearest":
        return means
    # Bilinear upsampling and then averaging blur each axis by (1, 6, 1) / 8.
    for axis in (each for each in (2, 3) if ratio[each - 2] > 1):
        length = samples.shape[axis]
        place = torch.arange(-_DEBLUR_REACH, length + _DEBLUR_REACH, device=means.device)
        place = place.remainder(2 * length)
        mirrored = samples.index_select(axis, place.minimum(2 * length - 1 - place))
        samples = torch.zeros_like(samples)
        for start, weight in enumerate(_DEBLUR):
            samples = samples.add(mirrored.narrow(axis, start, length), alpha=weight)
    return samples if isinstance(upsampler, str) else samples.where(upsampler, means)


class View:
    """How a decoded JPEG became the pixels at hand. By itself, it only hides those not `visible`.

    `sizes` are the JPEGs' own, if they may differ.
    """

    def __init__(
        self, visible: Tensor | None = None, sizes: Sequence[tuple[int, int]] = ()
    ) -> None:
        self.visible, self.sizes = visible, sizes

    def shown(self, images: Tensor) -> Tensor:
        """From the JPEG's pixels to those at hand."""
        return images

    def source(self, images: Tensor) -> Tensor:
        """The way back, as far as there is one."""
        return images


class PixelDecoder:
    """A guess at how the pixels were made, which can be run forwards and nearly inverted."""

    def __init__(
        self,
        images: Tensor,
        tables: tuple[Tensor, ...],
        subsampling: str,
        upsampler: str | Tensor,
        view: View | None = None,
    ) -> None:
        self.images, self.tables, self.view = images, tables, view or View()
        self.subsampling, self.upsampler = subsampling, upsampler
        self.source = self.view.source(images)
        self.ratio = luma_factors(images, subsampling)

    def jpeg(self, indices: Sequence[Tensor]) -> JpegCoefficients:
        """The JPEG that has these indices."""
        jpeg = assemble(indices, self.tables, self.source, self.subsampling)
        return with_sizes(jpeg, self.view.sizes or [jpeg.size])

    def with_gradient(self, indices: Sequence[Tensor]) -> JpegCoefficients:
        """The same, through which gradients pass straight to the pixels."""
        if self.source.requires_grad:
            smooth = self.indices_of(to_components(self.source))
            indices = list(map(straight_through, smooth, indices))
        return self.jpeg(indices)

    def indices_of(self, components: Tensor) -> list[Tensor]:
        """Unrounded indices; linear in the components."""
        return [
            block_dct(plane[:, 0]).unflatten(-1, (BLOCK, BLOCK)) / table[:, None, None]
            for plane, table in zip(self._planes(components, True), self.tables, strict=True)
        ]

    def misfit(self, indices: Sequence[Tensor]) -> Tensor:
        """The visible pixels minus the decode of `indices`, in gray levels."""
        decoded = self.view.shown(hard_decode(self.jpeg(indices), self.upsampler))
        misfit = (self.images - decoded) * 255
        return misfit if self.view.visible is None else misfit * self.view.visible

    @torch.no_grad()
    def search(self, passes: int, may_stop: bool = False) -> list[Tensor]:
        """Indices that decode to the pixels, which are just as a decoder left them.

        Rounding finds them, except where clipping or the image's edge hid part of a block. There,
        what is left unexplained is added up until it tips an index over, and each block keeps its
        best attempt.
        """
        # libjpeg's components are whole numbers, so rounding undoes its conversion to RGB.
        totals = self.indices_of(to_components(self.source).round())
        best = [each.round() for each in totals]
        lowest = [torch.full_like(each[..., :1, :1], math.inf) for each in totals]
        for left in reversed(range(passes)):
            attempt = [each.round() for each in totals]
            misfit = F.hardshrink(self.misfit(attempt), _ROUNDING)
            unexplained = component_changes(self.view.source(misfit))
            for number, plane in enumerate(self._planes(unexplained.square(), False)):
                error = F.avg_pool2d(plane, BLOCK)[:, 0, ..., None, None]
                best[number] = torch.where(error < lowest[number], attempt[number], best[number])
                lowest[number] = lowest[number].minimum(error)
            if not left or (may_stop and not misfit.any()):
                break
            totals = list(map(torch.add, totals, self.indices_of(unexplained)))
        return best

    @torch.no_grad()
    def settle(self, passes: int, is_relit: Tensor) -> list[Tensor]:
        """The nearest indices, after a finer save or a resize.

        None decode to such pixels exactly. So each pass adds to the last one's indices what they
        leave unexplained, which fills in what was clipped, cut off or averaged away. The means of
        an image that `is_relit`, (B, 1, 1, 1), lie on no lattice, and are left unrounded.
        """
        is_mean = torch.arange(BLOCK**2, device=is_relit.device).view(BLOCK, BLOCK) == 0
        is_free = is_relit[..., None] & is_mean

        def rounded(indices: Tensor) -> Tensor:
            return indices.where(is_free, indices.round())

        found = list(map(rounded, self.indices_of(to_components(self.source))))
        for _ in range(passes):
            changes = self.indices_of(component_changes(self.view.source(self.misfit(found))))
            found = [rounded(each + change) for each, change in zip(found, changes, strict=True)]
        return found

    def _planes(self, components: Tensor, deblur: bool) -> list[Tensor]:
        planes = [components[:, :1]]
        if components.shape[1] == 3:
            upsampler = self.upsampler if deblur else "nearest"
            planes += chroma_samples(components[:, 1:], self.ratio, upsampler).split(1, 1)
        return [pad_to_multiple(plane, BLOCK, BLOCK) for plane in planes]


def _estimated_qualities(luma: Tensor, clipped: Tensor) -> list[int]:
    """For planes (B, H, W) in gray levels; `clipped` marks 0 and 255."""
    height, width = (side - side % BLOCK for side in luma.shape[1:])
    if not height or not width:
        raise JpegError("no JPEG grid can be found in less than 8x8 pixels; pass quality or tables")
    blocks = block_dct(luma[:, :height, :width].float()).flatten(1, 2)
    spoiled = to_blocks(clipped[:, :height, :width]).any(-1, keepdim=True).flatten(1, 2)
    # Clipping moves coefficients off their grid, so those blocks are the last resort.
    both = torch.cat([blocks * ~spoiled, blocks])[:, :: math.ceil(blocks.shape[1] / _MOST_BLOCKS)]
    qualities, evidence = (each.view(2, -1) for each in exact_qualities(distinct(both, True)))
    # Flat pixels fit every grid, and have nothing to restore.
    found = (blocks[..., 1:].abs().amax((1, 2)) < _ROUNDING) * 100
    for number in (1, 0):
        found = qualities[number].where(evidence[number] > _CONVINCING, found)
    if 0 in (listed := found.tolist()):
        raise JpegError(
            "these pixels show no JPEG grid of a libjpeg quality: they were never compressed, were "
            "cropped, resized or edited since, or had other or very fine tables (pass those as "
            "tables)"
        )
    return listed


def _guesses(
    images: Tensor, components: Tensor, tables: tuple[Tensor, ...], subsampling: str | None
) -> tuple[list[PixelDecoder], Tensor]:
    """Every layout and upsampler, the commonest first; and their errors, (B, guesses)."""
    guesses = [
        PixelDecoder(images, tables, name, upsampler)
        for name in (SUBSAMPLINGS if subsampling is None else [subsampling])
        for upsampler in _UPSAMPLERS[name == "4:4:4" :]
    ]
    with torch.no_grad():
        misfits = (
            guess.misfit([each.round() for each in guess.indices_of(components)])
            for guess in guesses
        )
        # Capped, so that a few clipped blocks do not outvote the rest.
        errors = [each.abs().clamp(max=2 * _ROUNDING).mean((1, 2, 3)) for each in misfits]
    return guesses, torch.stack(errors, 1)


def _likeliest(guesses: Sequence[PixelDecoder], errors: Sequence[float]) -> PixelDecoder:
    best = 0
    for number, error in enumerate(errors):
        best = number if error < errors[best] * _CLEARLY_BETTER else best
    return guesses[best]
