"""Whether chroma samples lie on the first pixel of each pair, and not between the two.

EXIF has a tag for that, but many cameras write it whatever they did. So the image must agree:
colour edges line up with luma's edges under one siting better than under the other.
"""

import torch
from torch import Tensor

from .coefficients import JpegCoefficients, bins_of, crop, largest_factors
from .dct import BLOCK, to_blocks
from .sampling import downsample, fit, repeat_edges

_SIDE = 1536
# In standard errors.
_CONVINCING = 2.0
# Squared gray levels. Flatter blocks have no edge to line up.
_FLAT = 256.0


def find_cositing(jpeg: JpegCoefficients) -> tuple[bool, bool]:
    """For rows and columns, whether the middle of the image shows co-sited chroma."""
    if jpeg.colour_space != "YCbCr" or jpeg.sampling[1:] != ((1, 1), (1, 1)):
        return False, False
    spans = []
    for extent, factor in zip(jpeg.size, largest_factors(jpeg), strict=True):
        start = max(extent - _SIDE, 0) // (2 * BLOCK * factor) * BLOCK * factor
        spans.append(slice(start, min(start + _SIDE, extent)))
    part, (down, across) = crop(jpeg, *spans), jpeg.sampling[0]
    chroma = bins_of(part, [1, 2], torch.float32).pixels()
    luma = bins_of(part, [0], torch.float32).pixels()
    luma = fit(luma, chroma.shape[2] * down, chroma.shape[3] * across)
    return (
        down == 2 and _leans_left(chroma.mT, downsample(luma, (1, across)).mT),
        across == 2 and _leans_left(chroma, downsample(luma, (down, 1))),
    )


def shift_half_pixel(planes: Tensor, axes: tuple[bool, bool], forwards: bool) -> Tensor:
    """Move (B, P, H, W) by half a pixel along the marked axes, with a cubic filter."""
    for is_marked in axes:
        planes = planes.mT
        if is_marked:
            wide = repeat_edges(planes, (2, 1, 0, 0) if forwards else (1, 2, 0, 0))
            planes = (9 * (wide[..., 1:-2] + wide[..., 2:-1]) - wide[..., :-3] - wide[..., 3:]) / 16
    return planes


def _leans_left(chroma: Tensor, luma: Tensor) -> bool:
    """`luma` has two columns for each of chroma's."""
    wide = repeat_edges(luma, (1, 1, 0, 0))
    smooth = (wide[..., :-2] + 2 * luma + wide[..., 2:]) / 4

    def slopes(planes: Tensor) -> Tensor:
        return to_blocks(repeat_edges(planes, (1, 0, 0, 0)).diff())

    def explained(guide: Tensor) -> Tensor:
        """For each block, how much of chroma's slopes those of the guide account for."""
        guide = slopes(guide)
        products = (slopes(chroma) * guide).sum(-1).square().sum(1, keepdim=True)
        return (products / (guide.square().sum(-1) + _FLAT)).sqrt()

    first, second = smooth[..., 0::2], smooth[..., 1::2]
    # Half of each kernel makes a centred one that is exactly as blurry as the co-sited one.
    centred = ((first + second) / 2 + downsample(luma, (1, 2))) / 2
    lead = explained(first) - explained(centred)
    return bool(lead.sum() > _CONVINCING * lead.square().sum().sqrt())
