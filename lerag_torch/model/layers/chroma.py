"""What becomes of Cb and Cr after their stages: gray stays gray, and luma guides upsampling."""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...jpeg.sampling import Ratio, downsample, interpolate
from ...support.buffers import reuse

# Pure blue has this luma. A colour that is nearer to black or white cannot be fully saturated.
_FULL_ROOM = 29.0


def near_colour(indices: Tensor, reach: int) -> Tensor:
    """0 for blocks with no colour at all within `reach` blocks, else 1.

    From (B, rows, columns, 128) to (B, 1, rows, columns).
    """
    coloured = indices.detach().abs().amax(3)[:, None].clamp(max=1.0)
    return F.max_pool2d(coloured, 2 * reach + 1, stride=1, padding=reach)


def upsample_within_gamut(
    samples: Tensor, slopes: Tensor, slack: Tensor, luma: Tensor, coarse_luma: Tensor, ratio: Ratio
) -> Tensor:
    """Full-size Cb and Cr that downsample to `samples`.

    Each sample predicts chroma as a line in luma, and these are interpolated. A sample's colour
    then goes to those of its pixels that have room for it: black and white have none.

    Shape:
        - samples, slopes: (B, 2, h, w)
        - slack: (B, 1, h, w), gray levels of room that every pixel is granted
        - luma: (B, 1, H, W); coarse_luma: (B, 1, h, w)
    """
    intercepts = torch.addcmul(samples, slopes, coarse_luma, value=-1)
    planes = interpolate(intercepts, ratio)
    planes = torch.addcmul(planes, interpolate(slopes, ratio), luma, out=reuse(planes))
    if not all(float(side).is_integer() for side in ratio):
        return planes  # Samples share pixels, so they cannot be dealt out one by one.
    room = 127.5 - (luma + 0.5).abs_()
    room = torch.clamp(room, 0.0, _FULL_ROOM, out=reuse(room))
    room = torch.add(room, interpolate(slack, ratio), out=reuse(room))
    mean_room = interpolate(downsample(room, ratio), ratio, "nearest")
    shares = torch.div(room, mean_room, out=reuse(room))
    planes = torch.mul(planes, shares, out=reuse(planes))
    shortfall = interpolate(samples - downsample(planes, ratio), ratio, "nearest")
    return torch.addcmul(planes, shortfall, shares, out=reuse(planes))
