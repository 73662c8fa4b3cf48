"""libjpeg's colour conversions. Components are in gray levels after the shift by -128."""

import torch
from torch import Tensor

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
    return torch.stack(_to_rgb(*changes.unbind(1)), 1)


def _to_rgb(luma: Tensor, cb: Tensor, cr: Tensor) -> list[Tensor]:
    green = luma.sub(cr, alpha=_RED * _CR_RANGE / _GREEN).sub_(cb, alpha=_BLUE * _CB_RANGE / _GREEN)
    return [luma.add(cr, alpha=_CR_RANGE), green, luma.add(cb, alpha=_CB_RANGE)]


def from_components(components: Tensor, colour_space: str) -> Tensor:
    """Components (B, C, H, W) to gray, RGB or CMYK inks, nominally in [0, 1] but not clamped."""
    if colour_space in ("YCbCr", "YCCK"):
        luma, cb, cr, *black = components.unbind(1)
        values = torch.stack([*_to_rgb(luma, cb, cr), *black], 1).add_(128).div_(255)
    else:
        values = (components + 128).div_(255)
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
