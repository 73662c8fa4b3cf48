"""Moving between a subsampled component and the full pixel grid."""

from functools import reduce

import torch
import torch.nn.functional as F
from torch import Tensor

from ..support.buffers import is_eager_on_cpu

# Full-size pixels per sample, (vertical, horizontal).
Ratio = tuple[float, float]
FULL: Ratio = (1.0, 1.0)
# Samples of one image, so that a batch takes the same way whatever its size.
_WORTH_DOUBLING = 1 << 15
_NEIGHBOURS = slice(None, -2), slice(2, None)


def repeat_edges(planes: Tensor, widths: tuple[int, int, int, int]) -> Tensor:
    """Extend (B, P, H, W) to the left, right, top and bottom."""
    # With four axes, torch.compile may go channels-last, and its backward pass then crashes.
    return F.pad(planes.flatten(0, 1), widths, mode="replicate").unflatten(0, planes.shape[:2])


def fit(planes: Tensor, height: int, width: int) -> Tensor:
    """Crop (B, P, H, W), or repeat its last row and column as libjpeg does, to the given size."""
    extra_rows, extra_columns = height - planes.shape[-2], width - planes.shape[-1]
    if extra_rows > 0 or extra_columns > 0:
        planes = repeat_edges(planes, (0, max(extra_columns, 0), 0, max(extra_rows, 0)))
    return planes[..., :height, :width]


def pad_to_multiple(planes: Tensor, rows: int, columns: int) -> Tensor:
    """Extend (B, P, H, W) until H divides by `rows` and W by `columns`."""
    height, width = planes.shape[-2:]
    return fit(planes, height + -height % rows, width + -width % columns)


def downsample(planes: Tensor, ratio: Ratio) -> Tensor:
    """Average each cell of pixels, as libjpeg's encoder does."""
    if ratio == FULL:
        return planes
    rows, columns = int(ratio[0]), int(ratio[1])
    if (rows, columns) != ratio:
        return F.interpolate(planes, scale_factor=(1 / ratio[0], 1 / ratio[1]), mode="area")
    # Adding strided views is several times faster than avg_pool2d on a CPU.
    planes = reduce(
        torch.add, pad_to_multiple(planes, rows, columns).unflatten(2, (-1, rows)).unbind(3)
    )
    return reduce(torch.add, planes.unflatten(3, (-1, columns)).unbind(4)) / (rows * columns)


def interpolate(samples: Tensor, ratio: Ratio, mode: str = "bilinear") -> Tensor:
    """Plain upsampling. Bilinear is libjpeg's "fancy" filter at a ratio of 2."""
    if ratio == FULL:
        return samples
    is_large = is_eager_on_cpu(samples) and samples.shape[1:].numel() >= _WORTH_DOUBLING
    if ratio == (2, 2) and is_large:
        return _doubled(samples, mode)
    return F.interpolate(samples, scale_factor=(float(ratio[0]), float(ratio[1])), mode=mode)


def _doubled(samples: Tensor, mode: str) -> Tensor:
    """Two or three times as fast as `F.interpolate`, whose loops over planes are not vectorised."""
    if mode == "nearest":
        return _interleaved(samples, samples)[:, :, :, None].expand(-1, -1, -1, 2, -1).flatten(2, 3)
    framed = repeat_edges(samples, (1, 1, 1, 1))
    wide = _interleaved(*(framed[..., 1:-1].lerp(framed[..., at], 0.25) for at in _NEIGHBOURS))
    result = wide.new_empty(*samples.shape[:3], 2, wide.shape[3])
    for rows, at in zip(result.unbind(3), _NEIGHBOURS, strict=True):
        torch.lerp(wide[:, :, 1:-1], wide[:, :, at], 0.25, out=rows)
    return result.flatten(2, 3)


def _interleaved(even: Tensor, odd: Tensor) -> Tensor:
    return torch.view_as_real(torch.complex(even, odd)).flatten(3)


def match_means(planes: Tensor, samples: Tensor, ratio: Ratio) -> Tensor:
    """Shift each cell of `planes` so that they downsample to `samples`, and so keep their bins."""
    if ratio == FULL:
        return samples
    if not all(float(side).is_integer() for side in ratio):
        return planes  # Cells share pixels, so they cannot be shifted one by one.
    shortfall = samples - downsample(planes, ratio)
    return planes + interpolate(shortfall, ratio, "nearest")


def upsample(samples: Tensor, ratio: Ratio) -> Tensor:
    """Smooth full-size planes that downsample to `samples`."""
    return match_means(interpolate(samples, ratio), samples, ratio)
