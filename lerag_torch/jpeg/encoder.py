"""A differentiable JPEG encoder that follows libjpeg up to the quantization indices."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .coefficients import JpegCoefficients
from .colour import to_components
from .dct import BLOCK, block_dct
from .sampling import downsample, pad_to_multiple
from .tables import libjpeg_tables

# Luma's (vertical, horizontal) sampling factors; chroma's are 1.
SUBSAMPLINGS = {
    "4:2:0": (2, 2),
    "4:4:4": (1, 1),
    "4:2:2": (1, 2),
    "4:4:0": (2, 1),
    "4:1:1": (1, 4),
}

Quality = int | Sequence[int] | Tensor


def compress(
    images: Tensor,
    quality: Quality = 75,
    *,
    subsampling: str = "4:2:0",
    tables: Tensor | None = None,
) -> JpegCoefficients:
    """Quantize images as libjpeg does. Every rounding passes the gradient straight through.

    Args:
        images: gray or RGB, (B, C, H, W) in [0, 1].
        quality: libjpeg's 1 to 100, for the batch or for each image.
        subsampling: "4:2:0", "4:4:4", "4:2:2", "4:4:0" or "4:1:1".
        tables: steps to use in place of `quality`: (8, 8), (T, 8, 8) or (B, T, 8, 8). The last
            of the T tables serves the remaining components.

    Example:
        >>> compress(torch.rand(2, 3, 32, 32), quality=[10, 90]).indices[1].shape
        torch.Size([2, 2, 2, 8, 8])
    """
    check_images(images)
    steps = component_tables(images, quality, tables)
    return quantize(transform(images, subsampling), steps, images, subsampling)


def check_images(images: Tensor) -> None:
    """Refuse anything but a float batch of gray or RGB images."""
    shape = tuple(images.shape)
    if len(shape) != 4 or shape[1] not in (1, 3) or 0 in shape:
        raise ValueError(f"expected images of shape (B, 1 or 3, H, W), not {shape}")
    if not images.is_floating_point():
        raise ValueError(f"expected floating-point images in [0, 1], not {images.dtype}")


def component_tables(images: Tensor, quality: Quality, tables: Tensor | None) -> tuple[Tensor, ...]:
    """One (B, 8, 8) table for each component of `images`."""
    if tables is None:
        tables = torch.from_numpy(
            libjpeg_tables(quality.tolist() if isinstance(quality, Tensor) else quality)
        )
    else:
        tables = tables if isinstance(tables, Tensor) else torch.tensor(tables, device="cpu")
        if tables.shape[-2:] != (BLOCK, BLOCK) or tables.ndim > 4 or not (tables >= 1).all():
            raise ValueError("tables must be (8, 8), (T, 8, 8) or (B, T, 8, 8), with steps >= 1")
    tables = tables[(None,) * (4 - tables.ndim)].to(images.device, torch.float32)
    if len(tables) not in (1, len(images)):
        raise ValueError(f"got {len(tables)} qualities or tables for {len(images)} images")
    return tuple(
        tables[:, min(component, tables.shape[1] - 1)].expand(len(images), -1, -1).contiguous()
        for component in range(images.shape[1])
    )


def luma_factors(images: Tensor, subsampling: str) -> tuple[int, int]:
    """The sampling factors of the first component."""
    if subsampling not in SUBSAMPLINGS:
        raise ValueError(f"subsampling must be one of {list(SUBSAMPLINGS)}, not {subsampling!r}")
    return SUBSAMPLINGS[subsampling] if images.shape[1] == 3 else (1, 1)


def transform(images: Tensor, subsampling: str) -> list[Tensor]:
    """Each component's unquantized coefficients, (B, rows, columns, 8, 8)."""
    factors = luma_factors(images, subsampling)
    images = images.to(torch.promote_types(images.dtype, torch.float32))
    components = to_components(images)
    components = straight_through(components, (components + 0.5).floor().clamp(-128, 127))
    planes = [components[:, :1]]
    if images.shape[1] == 3:
        planes += _subsample(components[:, 1:], factors).split(1, 1)
    return [
        block_dct(pad_to_multiple(plane, BLOCK, BLOCK)[:, 0]).unflatten(-1, (BLOCK, BLOCK))
        for plane in planes
    ]


def quantize(
    coefficients: Sequence[Tensor], tables: tuple[Tensor, ...], images: Tensor, subsampling: str
) -> JpegCoefficients:
    """Round the result of `transform(images, subsampling)` to indices."""
    indices = []
    for plane, table in zip(coefficients, tables, strict=True):
        # libjpeg's integer DCT keeps three fractional bits, then halves round away from zero.
        kept = (plane * 8).round() / 8 / table[:, None, None]
        rounded = kept.sign() * (kept.abs() + 0.5).floor()
        indices.append(straight_through(plane / table[:, None, None], rounded))
    return assemble(indices, tables, images, subsampling)


def assemble(
    indices: Sequence[Tensor], tables: tuple[Tensor, ...], images: Tensor, subsampling: str
) -> JpegCoefficients:
    """The JPEG of `images` that has these indices."""
    sampling = (luma_factors(images, subsampling), (1, 1), (1, 1))[: len(indices)]
    size = (images.shape[-2], images.shape[-1])
    colour_space = "gray" if len(indices) == 1 else "YCbCr"
    return JpegCoefficients(tuple(indices), tables, sampling, size, colour_space)


def _subsample(chroma: Tensor, factors: tuple[int, int]) -> Tensor:
    if factors == (1, 1):
        return chroma
    # libjpeg pads to whole blocks before averaging across, but after averaging down.
    means = downsample(pad_to_multiple(chroma, factors[0], BLOCK * factors[1]), factors)
    # At 4:2:0 and 4:2:2 it rounds halves down and up in turn.
    odd = (torch.arange(means.shape[-1], device=means.device) % 2).to(means.dtype)
    bias = {(2, 2): (1 + odd) / 4, (1, 2): odd / 2}.get(factors, 0.5)
    return straight_through(means, (means + bias).floor())


def straight_through(smooth: Tensor, rounded: Tensor) -> Tensor:
    """The values of `rounded`, with the gradient of `smooth`."""
    return rounded.detach() + (smooth - smooth.detach())
