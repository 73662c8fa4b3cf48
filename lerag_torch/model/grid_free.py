"""The grid-free restorer: pixels in, pixels out, under soft limits."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..jpeg.colour import from_components, to_components
from ..jpeg.dct import BLOCK
from ..jpeg.sampling import downsample, interpolate, pad_to_multiple, upsample
from ..jpeg.tables import libjpeg_tables
from ..support.files import PathLike
from .loop import full_precision
from .presets import storage
from .presets.layers import cells_to_planes
from .presets.slopes import guided_upsample
from .presets.soft_limits import SoftLimitLoop

# Chroma is restored at half size, where nearly every encoder keeps it.
_HALF = (2, 2)
_FINEST_STEP, _COARSEST_STEP = 0.5, 255.0
_LEVEL_1 = libjpeg_tables(50).reshape(2, 64).tolist()


class Damage(NamedTuple):
    """What is known of how a batch was damaged.

    Attributes:
        steps: (B, 2, 64), luma's and chroma's tables of the earlier save, true or equivalent.
        last_steps: (B, 2, 64), those of the last save, or 0 if there was none to decode.
        aligned: (B,), 1 where luma's `steps` are true, and their grid starts at the corner.
    """

    steps: Tensor
    last_steps: Tensor
    aligned: Tensor

    @classmethod
    def of_level(cls, level: Tensor) -> "Damage":
        """As from libjpeg's tables at quality 50, times `level` (B,), on an unknown grid."""
        steps = (level[:, None, None] * level.new_tensor(_LEVEL_1)).clamp(
            _FINEST_STEP, _COARSEST_STEP
        )
        return cls(steps, torch.zeros_like(steps), torch.zeros_like(level))


class GridFree(nn.Module):
    """Removes what earlier saves left in a picture.

    Shape:
        - images: gray or RGB (B, C, H, W) in [0, 1], after soft decoding of any last save.
        - plain: the same before that decoding.
        - Output: like `images`. With `chroma_only`, its luma is theirs.
    """

    def __init__(self, luma: SoftLimitLoop, chroma: SoftLimitLoop) -> None:
        super().__init__()
        self.luma, self.chroma = luma, chroma

    def save_weights(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the parameters and configuration as safetensors."""
        storage.save_weights(self.luma, self.chroma, path, overwrite=overwrite)

    def forward(
        self, images: Tensor, plain: Tensor, damage: Damage, chroma_only: bool = False
    ) -> Tensor:
        height, width = images.shape[2:]
        unit = BLOCK * (_HALF[0] if images.shape[1] == 3 else 1)
        with full_precision(self.luma, images.device):
            planes, before = (
                pad_to_multiple(to_components(each.to(self.luma.dtype)), unit, unit)
                for each in (images, plain)
            )
            restored = (
                planes[:, :1] if chroma_only else self._luma(planes[:, :1], before[:, :1], damage)
            )
            if images.shape[1] == 3:
                chroma = self._chroma(planes[:, 1:], before[:, 1:], damage, restored)
                restored = torch.cat([restored, chroma], 1)
        colour_space = "YCbCr" if images.shape[1] == 3 else "gray"
        return from_components(restored[..., :height, :width], colour_space).clamp(0.0, 1.0)

    def _luma(self, planes: Tensor, before: Tensor, damage: Damage) -> Tensor:
        removed = before - planes
        clues = torch.cat([removed, removed.abs()], 1)
        steps, last_steps, aligned = damage
        start = self.luma.begin(planes, clues, steps[:, :1], last_steps[:, :1], aligned)
        return self.luma.run(start).gray_levels()

    def _chroma(self, planes: Tensor, before: Tensor, damage: Damage, luma: Tensor) -> Tensor:
        samples, guide = downsample(planes, _HALF), downsample(luma, _HALF)
        plain_samples = downsample(before, _HALF)
        detail = planes - upsample(samples, _HALF)
        clues = torch.cat([plain_samples - samples, downsample(detail.abs(), _HALF)], 1)
        steps, last_steps = (each[:, 1:].expand(-1, 2, -1) for each in damage[:2])
        unaligned = torch.zeros_like(damage.aligned)
        start = self.chroma.begin(samples, clues, steps, last_steps, unaligned, guide)
        estimate = self.chroma.run(start)

        samples, active = estimate.gray_levels(), F.silu(estimate.memory.state)
        slopes = self.chroma.chroma_slopes(estimate, active)
        borrowed = guided_upsample(samples, slopes, luma, guide, _HALF)
        trust = interpolate(cells_to_planes(self.chroma.trust_in_detail(active)), _HALF)
        restored = borrowed + trust * (upsample(samples, _HALF) + detail - borrowed)
        return restored * _has_colour(plain_samples)


def _has_colour(samples: Tensor) -> Tensor:
    """At full size: 0 where a block of chroma and its neighbours are all neutral, else up to 1."""
    peaks = F.max_pool2d(samples.abs().amax(1, keepdim=True), BLOCK)
    nearby = F.max_pool2d(peaks, 3, stride=1, padding=1).clamp(max=1.0)
    return interpolate(nearby, (BLOCK * _HALF[0], BLOCK * _HALF[1]))
