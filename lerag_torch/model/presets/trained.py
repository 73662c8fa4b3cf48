"""The loop unrolled into trained stages: the presets `balanced` and `fast`."""

from collections.abc import Iterable
from typing import Self, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...jpeg.bins import Bins
from ...jpeg.sampling import FULL, Ratio, downsample
from ..loop import Estimate, Loop, Stage
from ..priors.laplacian import mmse_offsets
from .layers import CELL, CELL_AREA, add_blocks, blocks_to_features, cells_to_planes, linear
from .slopes import confirmed_share, guided_upsample, local_slope
from .trained_stage import Architecture, TrainedEstimate, TrainedMemory, TrainedStage

# Luma and chroma of a model that `lerag train` starts from scratch.
ARCHITECTURES = {
    "balanced": (
        Architecture(stages=5, channels=64, atoms=128, patch=8, graph_stages=5),
        Architecture(stages=4, channels=64, atoms=48, patch=8, graph_stages=4),
    ),
    "fast": (
        Architecture(stages=2, channels=32, atoms=64, patch=8, graph_stages=1),
        Architecture(stages=1, channels=32, atoms=32, patch=8, graph_stages=0),
    ),
}

# Quantization noise grows about as coarseness^0.7, so these units make it alike for all tables.
_NOISE_EXPONENT = 0.7
_LUMA_UNIT, _CHROMA_UNIT = 1.5, 0.5
_COARSEST_TRAINED_STEP = 255
# Near quality 100 the chroma stages smooth true texture away, so only this share of their move
# is kept at a mean step of 1. All of it is kept from quality 97 down.
_LEAST_TRUST, _TRUST_PER_STEP = 0.5, 0.2
# Mean steps over which a file comes to hold enough fine chroma to check the upsampler's slopes:
# quality 82 to 88.
_BLIND_STEP, _CLEAR_STEP = 32, 22


class TrainedLoop(Loop):
    """Restores one plane or, when `guided` by luma, Cb and Cr together."""

    def __init__(self, architecture: Architecture, guided: bool) -> None:
        super().__init__()
        self.architecture, self.guided = architecture, guided
        planes, channels = 1 + guided, architecture.channels
        self.log_rates = linear(64 * planes, 64 * planes, gain=0.1)
        self.read_table = linear(64 * planes, 4 * channels, gain=0.5)
        self.read_indices = linear(2 * 64 * planes, 4 * channels)
        self.read_levels = linear(planes + guided, channels)
        self.stages = nn.ModuleList(
            TrainedStage(architecture, planes, guided, number)
            for number in range(architecture.stages)
        )
        self.slopes = linear(channels, 2 * planes * CELL_AREA, gain=0.1) if guided else None

    @property
    def dtype(self) -> torch.dtype:
        return self.log_rates.weight.dtype

    def deepened(self, stages: int) -> Self:
        """A copy with more stages, which begins by giving nearly the same output."""
        old = self.architecture
        if stages < old.stages:
            raise ValueError(f"has {old.stages} stages, and cannot be cut to {stages}")
        loop = type(self)(old.with_stages(stages), self.guided)
        loop.load_state_dict(self.state_dict(), strict=False)
        for stage in loop.stages[old.stages :]:
            stage.load_state_dict(self.stages[-1].state_dict())
            cast(TrainedStage, stage).mute()
        return loop

    def schedule(self) -> Iterable[Stage]:
        return cast(Iterable[Stage], self.stages)

    def start(self, bins: Bins, guide: Tensor | None, rates: Tensor | None) -> TrainedEstimate:
        known = Bins(bins.indices, bins.steps.clamp(max=_COARSEST_TRAINED_STEP))
        noise = known.coarseness().mean(1, keepdim=True) ** _NOISE_EXPONENT
        unit = noise * (_CHROMA_UNIT if self.guided else _LUMA_UNIT)
        table = blocks_to_features(known.steps.log() / 2 - 2)
        # Rates follow the table and not the file, so a crop or tile starts as the whole image does.
        rates = self.log_rates(table).exp().view_as(bins.steps)
        offsets = mmse_offsets(bins.indices, rates)
        bins = Bins(bins.indices, bins.steps / unit[..., None])
        planes = bins.pixels(offsets)

        levels = downsample(planes, (CELL, CELL)) * unit
        if guide is not None:
            levels = torch.cat([levels, downsample(guide, (CELL, CELL))], 1)
            guide = guide / (noise * _LUMA_UNIT)
        is_ac = torch.arange(64, device=planes.device) > 0
        small = blocks_to_features(bins.indices.clamp(-2, 2) * is_ac)
        blocks = self.read_indices(torch.cat([small, small.abs()], -1)) + self.read_table(table)
        state = add_blocks(self.read_levels(levels.movedim(1, 3) / 128), blocks)
        return Estimate(planes, bins, unit, TrainedMemory(offsets, state, guide))

    def finish(self, estimate: TrainedEstimate) -> TrainedEstimate:
        if not self.guided:
            return estimate
        trust = (_LEAST_TRUST + _TRUST_PER_STEP * (_mean_step(estimate) - 1)).clamp(max=1)
        planes = estimate.bins.pixels(estimate.memory.offsets * trust[..., None])
        return estimate.advance(planes, estimate.memory)

    def upsample(self, estimate: TrainedEstimate, luma: Tensor, ratio: Ratio) -> Tensor:
        """Add luma's fine detail to chroma, times a local slope that the state corrects."""
        if ratio == FULL or not self.guided:
            return super().upsample(estimate, luma, ratio)
        samples, coarse_luma = estimate.gray_levels(), downsample(luma, ratio)
        slopes = self.chroma_slopes(estimate)
        evidence = ((_BLIND_STEP - _mean_step(estimate)) / (_BLIND_STEP - _CLEAR_STEP)).clamp(0, 1)
        slopes = slopes.lerp(slopes * confirmed_share(slopes, samples, coarse_luma), evidence)
        return guided_upsample(samples, slopes, luma, coarse_luma, ratio)

    def chroma_slopes(self, estimate: TrainedEstimate) -> Tensor:
        """How many gray levels chroma moves for one of luma, at each sample."""
        assert self.slopes is not None and estimate.memory.guide is not None
        trust, extra = cells_to_planes(self.slopes(F.silu(estimate.memory.state))).chunk(2, 1)
        fitted = local_slope(estimate.planes, estimate.memory.guide)
        return torch.addcmul(extra, fitted, trust + 0.5) * (_CHROMA_UNIT / _LUMA_UNIT)


def _mean_step(estimate: Estimate) -> Tensor:
    """The mean of each plane's table, (B, P, 1, 1)."""
    return estimate.bins.steps.mean(-1) * estimate.unit
