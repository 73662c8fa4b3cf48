"""Recovering a JPEG's indices from the pixels that another decoder made of it."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .coefficients import JpegCoefficients
from .colour import to_components
from .dct import BLOCK, block_dct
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
from .quality_estimate import estimate_quality
from .sampling import FULL, Ratio, downsample, fit, interpolate, pad_to_multiple, repeat_edges

_UPSAMPLERS = ("bilinear", "nearest")
_DEBLUR_STEPS = 6
_SEARCH_STEPS, _NOISY_PASSES = 24, 2
# The search ends once this share of the pixels, or less, is unexplained.
_NEGLIGIBLE = 1e-4
# How far a decoder's integer arithmetic can land from ours, in gray levels.
_ROUNDING = 2.0
# Another layout must fit this much better to displace a more common one.
_CLEARLY_BETTER = 0.98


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
    exact = to_components(images)
    with torch.no_grad():
        if not (images.min() >= -0.01 and images.max() <= 1.01):
            raise ValueError("expected pixels in [0, 1]; restore images before normalising them")
        # libjpeg's components are whole numbers, so rounding undoes its conversion to RGB.
        components = exact.round()
        if quality is None and tables is None:
            clipped = ((images < 0.5 / 255) | (images > 254.5 / 255)).any(1)
            quality = list(map(estimate_quality, components[:, 0], clipped))
        steps = component_tables(images, 0 if quality is None else quality, tables)
        decoder = _likeliest_decoder(images, components, steps, subsampling)
        found = decoder.search()
    return decoder.with_gradient(found, exact)


def from_noisy_pixels(
    images: Tensor, lead: tuple[int, int], tables: Tensor, subsampling: str
) -> JpegCoefficients:
    """`from_pixels`, after a finer save, or a crop that took `lead` rows and columns of a unit.

    No indices decode to such pixels exactly. So each pass adds to the last one's indices what they
    leave unexplained, which fills in the parts of a block that were clipped or cut off.
    """
    margins = (lead[1], 0, lead[0], 0)
    padded = repeat_edges(images, margins)
    exact = to_components(padded)
    with torch.no_grad():
        steps = component_tables(padded, 0, tables)
        decoder = _likeliest_decoder(padded, exact, steps, subsampling)
        visible = F.pad(torch.ones_like(images[:, :1]), margins)
        totals = decoder.unrounded
        for _ in range(_NOISY_PASSES):
            found = [each.round() for each in totals]
            unexplained = to_components((decoder.misfit(found) * visible + 128) / 255)
            totals = list(map(torch.add, found, decoder.indices_of(unexplained)))
        found = [each.round() for each in totals]
    return decoder.with_gradient(found, exact)


def chroma_samples(
    chroma: Tensor, ratio: Ratio, upsampler: str, steps: int = _DEBLUR_STEPS
) -> Tensor:
    """The samples that a decoder with this upsampler made full-size planes (B, P, H, W) from."""
    samples = means = downsample(chroma, ratio)
    for _ in range(steps * (upsampler == "bilinear" and ratio != FULL)):
        # Upsampling and averaging keep 1/4 to all of each frequency; 1.6 suits that range.
        full = fit(interpolate(samples, ratio), *chroma.shape[2:])
        samples = samples + 1.6 * (means - downsample(full, ratio))
    return samples


class _Decoder:
    """A guess at how the pixels were made, which can be run forwards and nearly inverted."""

    def __init__(
        self,
        images: Tensor,
        components: Tensor,
        tables: tuple[Tensor, ...],
        subsampling: str,
        upsampler: str,
    ) -> None:
        self.images, self.tables = images, tables
        self.subsampling, self.upsampler = subsampling, upsampler
        self.ratio = luma_factors(images, subsampling)
        self.unrounded = self.indices_of(components)

    def jpeg(self, indices: Sequence[Tensor]) -> JpegCoefficients:
        return assemble(indices, self.tables, self.images, self.subsampling)

    def with_gradient(self, indices: Sequence[Tensor], components: Tensor) -> JpegCoefficients:
        """The JPEG, through which gradients pass straight to the components."""
        if components.requires_grad:
            indices = list(map(straight_through, self.indices_of(components), indices))
        return self.jpeg(indices)

    def indices_of(self, components: Tensor) -> list[Tensor]:
        """Unrounded indices; linear in the components."""
        return [
            block_dct(plane[:, 0]).unflatten(-1, (BLOCK, BLOCK)) / table[:, None, None]
            for plane, table in zip(self._planes(components, True), self.tables, strict=True)
        ]

    def misfit(self, indices: Sequence[Tensor]) -> Tensor:
        """The pixels minus the decode of `indices`, in gray levels."""
        return (self.images - hard_decode(self.jpeg(indices), self.upsampler)) * 255

    def search(self) -> list[Tensor]:
        """Indices that decode to the pixels.

        Rounding finds them, except where clipping or the image's edge hid part of a block. There,
        what is left unexplained is added up until it tips an index over, and each block keeps its
        best attempt.
        """
        totals = self.unrounded
        best = [each.round() for each in totals]
        lowest = [torch.full_like(each[..., :1, :1], math.inf) for each in totals]
        for _ in range(_SEARCH_STEPS):
            attempt = [each.round() for each in totals]
            misfit = self.misfit(attempt)
            unexplained = to_components((misfit * (misfit.abs() > _ROUNDING) + 128) / 255)
            for number, plane in enumerate(self._planes(unexplained.square(), False)):
                error = F.avg_pool2d(plane, BLOCK)[:, 0, ..., None, None]
                best[number] = torch.where(error < lowest[number], attempt[number], best[number])
                lowest[number] = lowest[number].minimum(error)
            if (misfit.abs() > _ROUNDING).float().mean() <= _NEGLIGIBLE:
                break
            totals = list(map(torch.add, totals, self.indices_of(unexplained)))
        return best

    def _planes(self, components: Tensor, deblur: bool) -> list[Tensor]:
        planes = [components[:, :1]]
        if components.shape[1] == 3:
            upsampler = self.upsampler if deblur else "nearest"
            samples = chroma_samples(components[:, 1:], self.ratio, upsampler)
            planes += samples.split(1, 1)
        return [pad_to_multiple(plane, BLOCK, BLOCK) for plane in planes]


def _likeliest_decoder(
    images: Tensor, components: Tensor, tables: tuple[Tensor, ...], subsampling: str | None
) -> _Decoder:
    if images.shape[1] == 1:
        return _Decoder(images, components, tables, subsampling or "4:4:4", "nearest")
    lowest = math.inf
    for name in SUBSAMPLINGS if subsampling is None else [subsampling]:
        for upsampler in _UPSAMPLERS[name == "4:4:4" :]:
            decoder = _Decoder(images, components, tables, name, upsampler)
            misfit = decoder.misfit([each.round() for each in decoder.unrounded])
            # Capped, so that a few clipped blocks do not outvote the rest.
            error = float(misfit.abs().clamp(max=2 * _ROUNDING).mean())
            if error < lowest * _CLEARLY_BETTER:
                best, lowest = decoder, error
    return best
