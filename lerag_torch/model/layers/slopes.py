"""How steeply chroma follows luma, which says how much of luma's detail upsampling may add."""

import torch
from torch import Tensor

from ...jpeg.dct import BLOCK
from ...jpeg.extent import Extent, edged
from ...jpeg.sampling import Ratio, downsample, interpolate, match_means, repeat_edges

# Luma variance, in its own units, under which a local fit of chroma to luma is not trusted.
_FLAT_LUMA = 0.1
# With fewer, a thin line's lower frequencies confirm detail that its chroma lacks.
_HIGH_PASSES = 4
_NO_DETAIL = (0.01 * 4**_HIGH_PASSES) ** 2


def local_slope(planes: Tensor, guide: Tensor) -> Tensor:
    """The least-squares slope of `planes` against `guide`, from central differences."""
    framed = repeat_edges(torch.cat([planes, guide], 1), (1, 1, 1, 1))
    across = framed[..., 1:-1, 2:] - framed[..., 1:-1, :-2]
    down = framed[..., 2:, 1:-1] - framed[..., :-2, 1:-1]
    products = torch.addcmul(across * across[:, -1:], down, down[:, -1:])
    return products[:, :-1] / (products[:, -1:] + _FLAT_LUMA)


def guided_upsample(
    samples: Tensor, slopes: Tensor, luma: Tensor, coarse_luma: Tensor, ratio: Ratio
) -> Tensor:
    """Full-size Cb and Cr that downsample to `samples`, with luma's detail times `slopes`."""
    coarse = torch.cat([samples, slopes, coarse_luma], 1)
    smooth, slopes, smooth_luma = interpolate(coarse, ratio).split(2, 1)
    return match_means(torch.addcmul(smooth, slopes, luma - smooth_luma), samples, ratio)


def confirmed_share(
    slopes: Tensor, planes: Tensor, guide: Tensor, extent: Extent | None = None
) -> Tensor:
    """How much of the finest detail of `guide`, times `slopes`, is truly in `planes`: 0 to 1.

    It is fitted for each block, in gray levels, and interpolated.
    """
    detail = torch.cat([planes, guide], 1)
    for _ in range(_HIGH_PASSES):
        framed = repeat_edges(edged(detail, extent), (1, 1, 1, 1))
        around = (framed[..., 1:-1, 2:] + framed[..., 1:-1, :-2]).add_(framed[..., 2:, 1:-1])
        detail = around.add_(framed[..., :-2, 1:-1]).sub_(detail, alpha=4)
    predicted, block = slopes * detail[:, -1:], (BLOCK, BLOCK)
    found = downsample(predicted * detail[:, :-1], block)
    share = found / (downsample(predicted * predicted, block) + _NO_DETAIL)
    return interpolate(edged(share.clamp(0, 1), extent), block)
