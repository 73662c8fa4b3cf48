"""The loop unrolled into trained stages: the presets `best`, `balanced` and `fast`."""

from collections.abc import Iterable
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...jpeg.bins import Bins
from ...jpeg.dct import BLOCK
from ...jpeg.extent import edged, masked
from ...jpeg.sampling import FULL, Ratio, downsample, interpolate
from ...support.derived import derived
from ...support.products import product
from ..layers.cells import (
    CELL,
    CELL_AREA,
    blocks_to_features,
    cells_to_planes,
    deal_blocks,
    for_each_cell,
    join_cells,
    linear,
)
from ..layers.chroma import near_colour, upsample_within_gamut
from ..layers.ramps import trust_in_check, trust_in_move
from ..layers.slopes import confirmed_share, guided_upsample, local_slope
from ..layers.trained_stage import TrainedEstimate, TrainedMemory, TrainedStage
from ..loop import Estimate, Loop, Stage
from ..priors.laplacian import mmse_offsets
from ..priors.similar_graph import WINDOW
from ..views import FLIPS, QUARTER_TURNS
from .architecture import Architecture

# Quantization noise grows about as coarseness^0.7, so these units make it alike for all tables.
_NOISE_EXPONENT = 0.7
_LUMA_UNIT, _CHROMA_UNIT = 1.5, 0.5
_COARSEST_TRAINED_STEP = 255
_REACH_PER_STAGE = 2 * BLOCK
# In gray levels, and in natural logarithms either way.
_TYPICAL_SLACK, _SLACK_RANGE = 8.0, 3.0


class TrainedLoop(Loop):
    """Restores one plane or, when `guided` by luma, Cb and Cr together."""

    def __init__(self, architecture: Architecture, guided: bool) -> None:
        super().__init__()
        self.architecture, self.guided = architecture, guided
        self.views = (QUARTER_TURNS if architecture.turned else FLIPS)[: architecture.views]
        if guided:
            self.reach = min(_REACH_PER_STAGE * architecture.stages, Loop.reach)
        if architecture.similar:
            self.period = WINDOW * CELL
        planes, channels = 1 + guided, architecture.channels
        self.log_rates = linear(64 * planes, 64 * planes, gain=0.1)
        self.read_table = linear(64 * planes, 4 * channels, gain=0.5)
        self.read_indices = linear((1 + architecture.reads_signs) * 64 * planes, 4 * channels)
        self.read_levels = linear(planes + guided, channels)
        self.stages = nn.ModuleList(
            TrainedStage(architecture, planes, guided, number)
            for number in range(architecture.stages)
        )
        self.slopes = linear(channels, 2 * planes * CELL_AREA, gain=0.1) if guided else None
        self.restraint = None
        if guided and architecture.restrained:
            self.restraint = linear(channels, 2 * CELL_AREA, gain=0.1)

    @property
    def takes_mixed_sizes(self) -> bool:
        return len(self.views) == 1 and not self.architecture.similar

    @property
    def dtype(self) -> torch.dtype:
        return self.log_rates.weight.dtype

    def schedule(self) -> Iterable[Stage]:
        return cast(Iterable[Stage], self.stages)

    def start(self, bins: Bins, guide: Tensor | None, rates: Tensor | None) -> TrainedEstimate:
        known = Bins(bins.indices, bins.steps.clamp(max=_COARSEST_TRAINED_STEP))
        noise = known.coarseness().mean(1, keepdim=True) ** _NOISE_EXPONENT
        unit = noise * (_CHROMA_UNIT if self.guided else _LUMA_UNIT)
        table = blocks_to_features(known.steps.log() / 2 - 2)
        # Rates follow the table and not the file, so a crop or tile starts as the whole image does.
        rates = self.log_rates(table).to(table.dtype).exp().view_as(bins.steps)
        offsets = mmse_offsets(bins.indices, rates)
        bins = bins._replace(steps=bins.steps / unit[..., None])
        planes = bins.pixels(offsets)

        levels = downsample(planes, (CELL, CELL)) * unit
        if guide is not None:
            levels = torch.cat([levels, downsample(guide, (CELL, CELL))], 1)
            guide = edged(guide, bins.extent) / (noise * _LUMA_UNIT)
        state = self._first_state(bins.indices, levels.movedim(1, 3) / 128, table)
        return Estimate(planes, bins, unit, TrainedMemory(offsets, state, guide))

    def _first_state(self, indices: Tensor, levels: Tensor, table: Tensor) -> Tensor:
        """The sum of three linear readings, as one product on the grid of blocks."""
        small = blocks_to_features(indices.clamp(-2, 2))
        signed = [small] if self.architecture.reads_signs else []
        features = torch.cat([*signed, small.abs(), join_cells(levels)], -1)
        blocks = product(features, self._first_weight())
        return deal_blocks(blocks.add_(self.read_table(table) + self._first_bias()))

    @derived
    def _first_weight(self) -> Tensor:
        weight = self.read_indices.weight
        is_ac = torch.arange(weight.shape[1], device=weight.device) % 64 > 0
        return torch.cat([weight * is_ac, for_each_cell(self.read_levels.weight)], 1)

    @derived
    def _first_bias(self) -> Tensor:
        return self.read_indices.bias + self.read_levels.bias.repeat(4)

    def finish(self, estimate: TrainedEstimate) -> TrainedEstimate:
        if not self.guided:
            return estimate
        bins = estimate.bins
        kept = trust_in_move(estimate) if self.restraint is None else self._near_colour(bins)
        planes = bins.pixels(estimate.memory.offsets * kept[..., None])
        return estimate.advance(planes, estimate.memory)

    def upsample(self, estimate: TrainedEstimate, luma: Tensor, ratio: Ratio) -> Tensor:
        """Add luma's fine detail to chroma, times a local slope that the state corrects."""
        if ratio == FULL or not self.guided:
            return super().upsample(estimate, luma, ratio)
        extent = estimate.bins.extent
        samples, coarse_luma = (
            edged(each, extent) for each in (estimate.gray_levels(), downsample(luma, ratio))
        )
        active = F.silu(estimate.memory.state)
        slopes = self.chroma_slopes(estimate, active)
        confirmed = slopes * confirmed_share(slopes, samples, coarse_luma, extent)
        if self.restraint is None:
            slopes = edged(slopes.lerp(confirmed, trust_in_check(estimate)), extent)
            return guided_upsample(samples, slopes, luma, coarse_luma, ratio)
        check, slack = cells_to_planes(self.restraint(active)).chunk(2, 1)
        coloured = interpolate(self._near_colour(estimate.bins), (BLOCK, BLOCK), "nearest")
        slopes = slopes.lerp(confirmed, (check - 1).sigmoid()) * coloured
        slack = (_SLACK_RANGE * slack.tanh()).exp() * _TYPICAL_SLACK
        slopes, slack = edged(slopes, extent), edged(slack, extent)
        return upsample_within_gamut(samples, slopes, slack, luma, coarse_luma, ratio)

    def _near_colour(self, bins: Bins) -> Tensor:
        indices = masked(bins.indices.movedim(1, 3).flatten(3), bins.extent)
        return near_colour(indices, self.reach // BLOCK)

    def chroma_slopes(self, estimate: TrainedEstimate, active: Tensor) -> Tensor:
        """How many gray levels chroma moves for one of luma, from the last state's `active`."""
        assert self.slopes is not None and estimate.memory.guide is not None
        trust, extra = cells_to_planes(self.slopes(active)).chunk(2, 1)
        fitted = local_slope(edged(estimate.planes, estimate.bins.extent), estimate.memory.guide)
        return torch.addcmul(extra, fitted, trust + 0.5) * (_CHROMA_UNIT / _LUMA_UNIT)
