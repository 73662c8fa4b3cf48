"""One unrolled iteration with trained parts.

A state of `channels` features for every 4x4 cell is carried from stage to stage. It never paints
the image by itself: it chooses codes, edge weights, lambda_2 and the way into the bins.
"""

from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...jpeg.bins import HALF_WIDTH
from ...jpeg.dct import BLOCK
from ...jpeg.extent import Extent
from ...support.buffers import constant, is_eager_inference, reuse
from ...support.derived import derived
from ...support.functions import tanh_of_half_
from ...support.products import product
from ..loop import Estimate
from ..presets.architecture import Architecture
from ..priors.graph import grid_distances
from ..priors.grid_graph import FAR, edge_weights, lerag_step, lerag_step_in_place
from ..priors.similar_graph import WINDOW, random_walk_laplacian
from .cells import (
    CELL,
    CELL_AREA,
    Mixer,
    add_blocks,
    blocks_to_features,
    cells_to_planes,
    linear,
    read_blocks,
)
from .sparse import TrainedSparseStep

# Keeps one step on L D^-1 L, whose spectrum ends near 16, short of gross overshoot.
_MAX_STRENGTH = 0.3
# With this gain, the step into the bins hardly moves a typical coefficient that is already inside.
_NEUTRAL_BIN_GAIN = 2.2
# In natural logarithms, either way.
_WIDENING_RANGE = 1.5
_SIMILAR_FEATURES, _SIMILAR_SIGNALS, _SELF_PENALTY = 16, 32, 4.0


class TrainedMemory(NamedTuple):
    """What the trained stages carry beside the planes.

    Attributes:
        offsets: (B, P, rows, columns, 64), each coefficient's place in its bin, in steps.
        state: (B, H / 4, W / 4, channels).
        guide: (B, 1, H, W), the restored luma, when the planes are chroma.
        active: the state after its activation, from a sparse step to its graph step.
    """

    offsets: Tensor
    state: Tensor
    guide: Tensor | None = None
    active: Tensor | None = None


TrainedEstimate = Estimate[TrainedMemory]


def grids(estimate: TrainedEstimate) -> list[tuple[Tensor, int, int]]:
    """Each tensor whose size follows the image: its row axis, and its rows per block."""
    offsets, state, guide, active = estimate.memory
    layouts = [
        ((estimate.planes, guide), 2, BLOCK),
        ((estimate.bins.indices, offsets), 2, 1),
        ((state, active), 1, BLOCK // CELL),
    ]
    return [(each, axis, rows) for pair, axis, rows in layouts for each in pair if each is not None]


class TrainedGraphStep(nn.Module):
    """One LERaG step, with each edge's cut-off and each pixel's lambda_2 set by the state."""

    def __init__(self, shape: Architecture, planes: int) -> None:
        super().__init__()
        self.piecewise, self.directions = shape.frugal, shape.neighbours // 2
        self.settings = linear(shape.channels, (self.directions + 1) * CELL_AREA, gain=0.3)
        self.log_precision = nn.Parameter(torch.zeros(planes, 1, 1))
        with torch.no_grad():
            # Without diagonals, it takes about four times the lambda_2 to smooth as much.
            self.settings.bias[-CELL_AREA:] = -2 if shape.neighbours == 8 else 0

    def forward(
        self, planes: Tensor, guide: Tensor | None, state: Tensor, extent: Extent | None
    ) -> Tensor:
        cutoffs, strength = cells_to_planes(self.settings(state)).split(self.directions, 1)
        features = planes if guide is None else torch.cat([planes, guide], 1)
        features = features * self.log_precision.exp()
        if extent is not None:
            features = features.where(extent.mask(planes.shape[2], torch.bool).movedim(3, 1), FAR)
        if is_eager_inference():
            strength = strength.sigmoid_().mul_(_MAX_STRENGTH)
            return lerag_step_in_place(planes, features, cutoffs, strength, self.piecewise)
        weights = edge_weights(features, cutoffs, self.piecewise)
        return lerag_step(planes, weights, strength.sigmoid() * _MAX_STRENGTH)


class BlockContext(nn.Module):
    """Tells each cell about the 3x3 blocks around it. A new one changes nothing."""

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.read = linear(4 * channels, width)
        self.mix = Mixer(width)
        self.write = linear(width, 4 * channels, gain=0.0)

    def forward(self, state: Tensor, extent: Extent | None = None) -> Tensor:
        blocks = self.mix(read_blocks(F.silu(state), self.read.weight, self.read.bias), extent)
        return add_blocks(state, self.write(F.silu(blocks)))


class SimilarCells(nn.Module):
    """Tells each cell how it differs from those that resemble it. A new one changes nothing."""

    def __init__(self, channels: int, graphs: int, lead: int) -> None:
        super().__init__()
        self.graphs, self.lead = graphs, lead
        self.read = linear(channels, graphs * (_SIMILAR_FEATURES + _SIMILAR_SIGNALS), gain=1.5)
        self.log_falloff = nn.Parameter(torch.linspace(-4, -2.5, graphs)[:, None, None])
        self.write = linear(graphs * _SIMILAR_SIGNALS, channels, gain=0.0)

    def forward(self, state: Tensor) -> Tensor:
        read = self.read(F.silu(state)).unflatten(-1, (self.graphs, -1))
        features, signal = read.split([_SIMILAR_FEATURES, _SIMILAR_SIGNALS], -1)
        distances = constant(grid_distances, WINDOW, self.log_falloff)
        # A cell is most like itself, and would learn nothing from that.
        nearness = -self.log_falloff.exp() * distances - _SELF_PENALTY * (distances == 0)
        roughness = random_walk_laplacian(signal, features, nearness, self.lead)
        return state + self.write(roughness.flatten(-2))


class TrainedStage(nn.Module):
    """Sparse step, graph step, and a smooth step into the bins."""

    def __init__(self, shape: Architecture, planes: int, guided: bool, number: int) -> None:
        super().__init__()
        # Patches that cannot be centred on a cell and aligned with it alternate between the two.
        margin = shape.patch - CELL
        lead = margin // 2 if number % 2 == 0 or margin == 2 * CELL else margin * (number % 4 // 2)
        self.sparse = TrainedSparseStep(shape, planes, guided, lead) if shape.sparse else None
        self.graph = None
        if shape.has_graph(number):
            self.graph = TrainedGraphStep(shape, planes + guided)
        self.read_offsets = linear(64 * planes, 4 * shape.channels, gain=1.4)
        if shape.frugal:
            # Its bias stays, which tells each cell its place in the block.
            self.read_offsets.register_parameter("weight", None)
        self.mix = Mixer(shape.channels, shape.rank)
        self.nudge = None if shape.frugal else linear(shape.channels, CELL_AREA * planes, gain=0.02)
        self.bin_gain = linear(4 * shape.channels, 64 * planes, gain=0.2, bias=2.0)
        self.context = None
        if shape.has_context(number):
            self.context = BlockContext(shape.channels, shape.context)
        self.widen = linear(4 * shape.channels, planes, gain=0.0) if shape.mapped else None
        # Windows alternate, so that no two neighbours are always kept apart.
        shift = number % 2 * WINDOW // 2
        self.similar = SimilarCells(shape.channels, shape.similar, shift) if shape.similar else None

    @torch.no_grad()
    def mute(self) -> None:
        """Leave the state as it is, and move the pixels only a little."""
        silent = [self.read_offsets, self.mix, self.nudge, self.bin_gain]
        if self.sparse is not None:
            silent.append(self.sparse.read)
            self.sparse.synthesis.mul_(0.1)
        silent += [each.write for each in (self.context, self.similar) if each is not None]
        if self.graph is not None:
            self.graph.settings.bias[-CELL_AREA:] -= 2
        for layer in filter(None, silent):
            for parameter in layer.parameters(recurse=False):
                parameter.zero_()
        self.bin_gain.bias.fill_(_NEUTRAL_BIN_GAIN)

    def sparse_step(self, estimate: TrainedEstimate) -> TrainedEstimate:
        planes, memory, extent = estimate.planes, estimate.memory, estimate.bins.extent
        bias = self._bias()
        news = bias[None, None, None]
        if (weight := self.read_offsets.weight) is not None:
            news = product(blocks_to_features(memory.offsets), weight, bias)
        think = partial(self._think, extent=extent)
        if self.sparse is None:
            state, active = think(add_blocks(memory.state, news))
        else:
            planes, state, active = self.sparse(
                planes, memory.guide, memory.state, news, think, extent
            )
        if self.nudge is not None:
            planes = cells_to_planes(self.nudge(active)) + planes
        return estimate.advance(planes, TrainedMemory(memory.offsets, state, memory.guide, active))

    @derived
    def _bias(self) -> Tensor:
        """Of both readings, for each cell of a block."""
        bias: Tensor = self.read_offsets.bias
        return bias if self.sparse is None else bias + self.sparse.read.bias.repeat(4)

    def _think(self, state: Tensor, extent: Extent | None) -> tuple[Tensor, Tensor]:
        if self.context is not None:
            state = self.context(state, extent)
        if self.similar is not None:
            state = self.similar(state)
        state = self.mix(state, extent)
        return state, self.mix.activation(state)

    def graph_step(self, estimate: TrainedEstimate) -> TrainedEstimate:
        planes, (_, state, guide, active) = estimate.planes, estimate.memory
        assert active is not None, "the sparse step comes first"
        if self.graph is not None:
            planes = self.graph(planes, guide, active, estimate.bins.extent)
        # The source had no pixel outside 8 bits, which says much about black-on-white text.
        planes = planes.maximum(-128 / estimate.unit)
        planes = torch.minimum(planes, 127 / estimate.unit, out=reuse(planes))
        gain = read_blocks(active, self.bin_gain.weight, self.bin_gain.bias)
        gain = gain.unflatten(-1, (-1, 64)).movedim(3, 1)
        width: Tensor | float = HALF_WIDTH
        if self.widen is not None:
            widening = read_blocks(active, self.widen.weight, self.widen.bias)
            widening = widening.to(planes.dtype).movedim(3, 1)[..., None]
            widening = (widening.tanh() * _WIDENING_RANGE).exp()
            gain, width = gain / widening, HALF_WIDTH * widening
        offsets = estimate.bins.offsets(planes)
        doubled = torch.addcmul(offsets.new_zeros(()), offsets, gain, value=2, out=reuse(offsets))
        offsets = tanh_of_half_(doubled, width)
        # Dropping `active` gives every stage the same inputs, and so the same compiled code.
        return estimate.advance(estimate.bins.pixels(offsets), TrainedMemory(offsets, state, guide))
