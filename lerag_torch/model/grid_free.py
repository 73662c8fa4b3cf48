"""The grid-free restorer: pixels in, pixels out, under soft limits."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..jpeg.colour import from_components, to_components
from ..jpeg.dct import BLOCK
from ..jpeg.extent import Extent, edged
from ..jpeg.sampling import downsample, fit, interpolate, pad_to_multiple, upsample
from ..jpeg.tables import libjpeg_tables
from ..support.buffers import constant
from ..support.files import PathLike
from .layers.cells import CELL, cells_to_planes
from .layers.slopes import guided_upsample
from .loop import full_precision
from .presets.soft_limits import SoftLimitLoop
from .storage import files
from .storage.migration import adopt_shapes

# Chroma is restored at half size, where nearly every encoder keeps it.
_HALF = (2, 2)
_FINEST_STEP, _COARSEST_STEP = 0.5, 255.0
# Larger than the map's hints, so that the few weights which read them learn in time.
_FACT_GAIN = 3.0
# Resampling there and back blurs the indices at least as a save with this share of the steps would.
_RESAMPLING_NOISE = 0.25


class Damage(NamedTuple):
    """What is known of how a batch was damaged.

    Attributes:
        steps: (B, 2, 64), luma's and chroma's tables of the earlier save, true or equivalent.
        last_steps: (B, 2, 64), those of the last save, or 0 if there was none to decode.
        aligned: (B, 2), 1 where those `steps` are true, and their grid starts at the corner.
        is_web: (B,), 1 where the pixels come straight from a lossy WebP or AVIF file.
        spacing: (B,), if the pixels were resampled onto that grid, how far apart in it they had
            been; else 0.
    """

    steps: Tensor
    last_steps: Tensor
    aligned: Tensor
    is_web: Tensor
    spacing: Tensor

    @classmethod
    def of_level(cls, level: Tensor) -> "Damage":
        """As from libjpeg's tables at quality 50, times `level` (B,), on an unknown grid."""
        steps = (level[:, None, None] * constant(_level_1, 50, level)).clamp(
            _FINEST_STEP, _COARSEST_STEP
        )
        zeros = torch.zeros_like(steps)
        return cls(steps, zeros, zeros[..., 0], zeros[:, 0, 0], zeros[:, 0, 0])


def _level_1(quality: int, like: Tensor) -> Tensor:
    return like.new_tensor(libjpeg_tables(quality).reshape(2, 64).tolist())


class GridFree(nn.Module):
    """Removes what earlier saves left in a picture.

    Shape:
        - images: gray or RGB (B, C, H, W) in [0, 1], after soft decoding of any last save.
        - hints: (B, 2, H / 4, W / 4), from `DamageMap.hints`.
        - sizes: (B, 2), each image's own, if they differ and are padded with their edges.
        - Output: like `images`. With `chroma_only`, its luma is theirs.
    """

    def __init__(self, luma: SoftLimitLoop, chroma: SoftLimitLoop) -> None:
        super().__init__()
        self.luma, self.chroma = luma, chroma

    def save_weights(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the parameters and configuration as safetensors."""
        files.write_tensors(path, *files.described(self.luma, self.chroma), overwrite)

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:  # type: ignore[override]
        adopt_shapes(self.luma, self.chroma, state, prefix)
        super()._load_from_state_dict(state, prefix, *others)

    def forward(
        self,
        images: Tensor,
        damage: Damage,
        hints: Tensor | None = None,
        chroma_only: bool = False,
        sizes: Tensor | None = None,
    ) -> Tensor:
        height, width = images.shape[2:]
        unit = BLOCK * (_HALF[0] if images.shape[1] == 3 else 1)
        with full_precision(self.luma, images.device):
            planes = pad_to_multiple(to_components(images.to(self.luma.dtype)), unit, unit)
            cells = (planes.shape[2] // CELL, planes.shape[3] // CELL)
            hints = (
                planes.new_zeros(len(planes), 2, *cells) if hints is None else fit(hints, *cells)
            )
            facts = torch.stack([damage.is_web, damage.spacing], 1) * _FACT_GAIN
            hints = torch.cat([hints, facts[..., None, None].expand(-1, -1, *cells)], 1)
            blur = damage.steps * (damage.spacing * _RESAMPLING_NOISE)[:, None, None]
            damage = damage._replace(last_steps=damage.last_steps.maximum(blur))
            extent = None
            if sizes is not None:
                extent = Extent(-(-sizes // unit), [side // unit for side in planes.shape[2:]])
            restored = planes[:, :1]
            if not chroma_only:
                restored = self._luma(restored, hints, damage, extent)
            if images.shape[1] == 3:
                coloured = self._colour(planes, hints, damage, restored, extent)
                restored = torch.cat([restored, coloured[:, 1:]], 1) if chroma_only else coloured
        colour_space = "YCbCr" if images.shape[1] == 3 else "gray"
        return from_components(restored[..., :height, :width], colour_space).clamp(0.0, 1.0)

    def _luma(self, planes: Tensor, hints: Tensor, damage: Damage, extent: Extent | None) -> Tensor:
        steps, last_steps = (each[:, :1] for each in damage[:2])
        aligned = damage.aligned[:, 0]
        start = self.luma.begin(planes, hints, steps, last_steps, aligned, None, extent)
        return self.luma.run(start).gray_levels()

    def _colour(
        self, given: Tensor, hints: Tensor, damage: Damage, luma: Tensor, extent: Extent | None
    ) -> Tensor:
        planes = given[:, 1:]
        before, guide = (edged(downsample(each, _HALF), extent) for each in (planes, luma))
        steps, last_steps = (each[:, 1:].expand(-1, 2, -1) for each in damage[:2])
        hints, aligned = downsample(hints, _HALF), damage.aligned[:, 1]
        start = self.chroma.begin(before, hints, steps, last_steps, aligned, guide, extent)
        estimate = self.chroma.run(start)

        active = F.silu(estimate.memory.state)
        slopes = self.chroma.chroma_slopes(estimate, active)
        trust = cells_to_planes(self.chroma.trust_in_detail(active))
        coarse = edged(torch.cat([estimate.gray_levels(), slopes, trust], 1), extent)
        samples, slopes, trust = coarse.split(2, 1)
        borrowed = guided_upsample(samples, slopes, luma, guide, _HALF)
        own = planes + upsample(samples - before, _HALF)
        restored = torch.cat([luma, borrowed + interpolate(trust, _HALF) * (own - borrowed)], 1)
        if (polish := self.chroma.polish) is not None:
            restored = restored + polish(restored, given, slopes, active, estimate.unit, extent)
        return torch.cat([restored[:, :1], restored[:, 1:] * _has_colour(before, extent)], 1)


def _has_colour(samples: Tensor, extent: Extent | None) -> Tensor:
    """At full size: 0 where a block of chroma and its neighbours are all neutral, else up to 1."""
    peaks = F.max_pool2d(samples.abs().amax(1, keepdim=True), BLOCK)
    nearby = F.max_pool2d(peaks, 3, stride=1, padding=1).clamp(max=1.0)
    return interpolate(edged(nearby, extent), (BLOCK * _HALF[0], BLOCK * _HALF[1]))
