"""An ordinary decoder, which takes the centre of every bin."""

import math

import torch
from torch import Tensor

from .coefficients import JpegCoefficients, bins_of, ratio_of
from .colour import from_components
from .extent import Extent
from .sampling import FULL, fit, interpolate, upsample


def hard_decode(jpeg: JpegCoefficients, upsampler: str | Tensor = "bilinear") -> Tensor:
    """Gray, RGB or CMYK, (B, C, H, W) in [0, 1], not rounded and not oriented.

    A tensor for `upsampler`, (B, 1, 1, 1), says for each image whether it is bilinear or nearest.
    """
    planes = []
    for component, indices in enumerate(jpeg.indices):
        ratio = ratio_of(jpeg, component)
        samples = bins_of(
            jpeg, [component], torch.promote_types(indices.dtype, torch.float32)
        ).pixels()
        samples = fit(samples, *(math.ceil(jpeg.size[axis] / ratio[axis]) for axis in (0, 1)))
        samples = samples.clamp(-128, 127)
        if jpeg._sizes is not None and ratio != FULL:
            own = -(-jpeg._sizes // jpeg._sizes.new_tensor(ratio))
            samples = Extent(own, samples.shape[2:]).edged(samples)
        if isinstance(upsampler, str):
            full = interpolate(samples, ratio, upsampler)
        else:
            full = interpolate(samples, ratio).where(
                upsampler, interpolate(samples, ratio, "nearest")
            )
        planes.append(fit(full, *jpeg.size))
    return from_components(planes, jpeg.colour_space).clamp(0, 1)


def bin_centres(jpeg: JpegCoefficients, dtype: torch.dtype = torch.float32) -> Tensor:
    """Full-size components in gray levels, unclamped, which downsample to the file's samples."""
    planes = (
        upsample(bins_of(jpeg, [component], dtype).pixels(), ratio_of(jpeg, component))
        for component in range(len(jpeg.indices))
    )
    return torch.cat([fit(plane, *jpeg.size) for plane in planes], 1)
