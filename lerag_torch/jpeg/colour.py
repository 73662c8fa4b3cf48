"""libjpeg's colour conversions. Components are in gray levels after the shift by -128."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..support.buffers import constant, reuse

_RED, _GREEN, _BLUE = 0.299, 0.587, 0.114
_CB_RANGE, _CR_RANGE = 2 * (1 - _BLUE), 2 * (1 - _RED)


def to_components(images: Tensor) -> Tensor:
    """Gray or RGB (B, C, H, W) in [0, 1] to Y or YCbCr."""
    return component_changes(images * 255 - 128)


def component_changes(levels: Tensor) -> Tensor:
    """The linear part of `to_components`: from changes of gray or RGB to changes of Y or YCbCr."""
    if levels.shape[1] != 3:
        return levels
    red, green, blue = levels.unbind(1)
    luma = _RED * red + _GREEN * green + _BLUE * blue
    return torch.stack([luma, (blue - luma) / _CB_RANGE, (red - luma) / _CR_RANGE], 1)


def pixel_changes(changes: Tensor) -> Tensor:
    """The inverse of `component_changes`, for colour."""
    return _to_rgb(*changes.split(1, 1))


def _chroma_gains(_: int, like: Tensor) -> Tensor:
    """(2, 3, 1, 1): what Cb and Cr each add to red, green and blue."""
    by_cb = [0.0, -_BLUE * _CB_RANGE / _GREEN, _CB_RANGE]
    by_cr = [_CR_RANGE, -_RED * _CR_RANGE / _GREEN, 0.0]
    return like.new_tensor([by_cb, by_cr])[..., None, None]


def _to_rgb(luma: Tensor, cb: Tensor, cr: Tensor) -> Tensor:
    by_cb, by_cr = constant(_chroma_gains, 3, luma)
    levels = torch.addcmul(luma, cr, by_cr)
    return torch.addcmul(levels, cb, by_cb, out=reuse(levels))


def from_components(components: Tensor | Sequence[Tensor], colour_space: str) -> Tensor:
    """Components to gray, RGB or CMYK inks, nominally in [0, 1] but not clamped.

    They come as (B, C, H, W), or as C of (B, 1, H, W).
    """
    planes = components.split(1, 1) if isinstance(components, Tensor) else components
    if colour_space in ("YCbCr", "YCCK"):
        luma, cb, cr, *black = planes
        values = _to_rgb(luma + 128, cb, cr)
        values = torch.cat([values, black[0] + 128], 1) if black else values
    else:
        values = (planes[0] if len(planes) == 1 else torch.cat(list(planes), 1)) + 128
    values = values.div_(255)
    # Adobe stores inks inverted, and Pillow reads every four-component file that way.
    # YCCK's own inversion of the three colours cancels it.
    if colour_space == "CMYK":
        return 1 - values
    if colour_space == "YCCK":
        return torch.cat([values[:, :3], 1 - values[:, 3:]], 1)
    return values


def inks_to_rgb(images: Tensor) -> Tensor:
    """Convert (..., 4, H, W) CMYK as Pillow does, with no profile. Gray and RGB pass through."""
    if images.shape[-3] != 4:
        return images
    return (1 - images[..., :3, :, :]) * (1 - images[..., 3:, :, :])
