"""The trained loop for pixels that no bins describe.

The "bins" here are centred on the picture's own unrounded coefficients, and are as wide as the
steps that are thought to have damaged it. So they only limit how far it may move.
"""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...jpeg.bins import Bins
from ...jpeg.dct import block_dct
from ...jpeg.extent import Extent
from ..layers.cells import CELL_AREA, add_blocks, blocks_to_features, linear
from ..layers.polish import Polish
from ..layers.trained_stage import TrainedEstimate
from .architecture import Architecture
from .trained import TrainedLoop

_HINTS = 4


class SoftLimitLoop(TrainedLoop):
    """A `TrainedLoop` that also reads what is known of the picture's history."""

    def __init__(self, architecture: Architecture, guided: bool) -> None:
        super().__init__(architecture, guided)
        planes, channels = 1 + guided, architecture.channels
        self.pull = linear(64 * planes + 1, 64 * planes, gain=0.0, bias=0.7)
        self.read_history = linear(64 * planes + 1, 4 * channels, gain=0.1)
        self.read_phases = linear(2 * 64 * planes, 4 * channels, gain=0.1)
        self.read_map = linear(_HINTS, channels, gain=0.3) if architecture.mapped else None
        self.own_detail = linear(channels, planes * CELL_AREA, gain=0.1) if guided else None
        self.polish = Polish(channels, architecture.polish) if architecture.polish else None

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:  # type: ignore[override]
        # Format 2 also read what the last decode had removed. That layer's bias is all that counts.
        state.pop(f"{prefix}read_clues.weight", None)
        if (bias := state.pop(f"{prefix}read_clues.bias", None)) is not None:
            state[f"{prefix}read_levels.bias"] = state[f"{prefix}read_levels.bias"] + bias
        if (weight := state.get(f"{prefix}read_map.weight")) is not None:  # Some read only two.
            state[f"{prefix}read_map.weight"] = F.pad(weight, (0, _HINTS - weight.shape[1]))
        super()._load_from_state_dict(state, prefix, *others)

    def begin(
        self,
        planes: Tensor,
        hints: Tensor,
        steps: Tensor,
        last_steps: Tensor,
        aligned: Tensor,
        guide: Tensor | None = None,
        extent: Extent | None = None,
    ) -> TrainedEstimate:
        """The estimate to `run` from.

        Shape:
            - planes: (B, P, H, W), in gray levels.
            - hints: (B, 4, H / 4, W / 4), those of `DamageMap.hints`, then two facts of `Damage`.
            - steps, last_steps: (B, P, 64), of the earlier save and of the last; 0 if lossless.
            - aligned: (B,), 1 where the earlier save had exactly these steps, on this grid.
        """
        steps, last_steps = steps[:, :, None, None], last_steps[:, :, None, None]
        aligned = aligned[:, None, None, None]
        noise_share = last_steps * (last_steps.square() + steps.square()).rsqrt()
        history = torch.cat([blocks_to_features(noise_share), aligned], -1)

        observed = block_dct(planes) / steps
        angle, on_grid = observed * (2 * math.pi), aligned[..., None]
        sine, cosine = angle.sin() * on_grid, angle.cos() * on_grid
        # A soft rounding, as firm as the last save's noise allows.
        indices = observed - sine * (self.pull(history).view_as(steps) / (2 * math.pi))
        estimate = self.start(Bins(indices, steps, extent), guide, None)

        phases = torch.cat([blocks_to_features(sine), blocks_to_features(cosine - on_grid)], -1)
        blocks = self.read_phases(phases) + self.read_history(history)
        state = add_blocks(estimate.memory.state, blocks)
        if self.read_map is not None:
            state = state + self.read_map(hints.movedim(1, 3))
        return estimate.advance(estimate.planes, estimate.memory._replace(state=state))

    def finish(self, estimate: TrainedEstimate) -> TrainedEstimate:
        return estimate

    def trust_in_detail(self, active: Tensor) -> Tensor:
        """For chroma, as cells: how much of its own finest detail to keep, in place of luma's."""
        assert self.own_detail is not None
        return self.own_detail(active).sigmoid()
