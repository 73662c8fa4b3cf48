"""One unrolled iteration with trained parts.

A state of `channels` features for every 4x4 cell is carried from stage to stage. It never paints
the image by itself: it chooses codes, edge weights, lambda_2 and the way into the bins.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...jpeg.bins import HALF_WIDTH
from ...jpeg.dct import BLOCK, dct_matrix, to_blocks
from ...jpeg.extent import Extent, edged, masked
from ...support.buffers import without_autocast
from ..loop import Estimate
from ..priors.grid_graph import DIRECTIONS, FAR, edge_weights, lerag_step
from ..priors.similar_graph import WINDOW, random_walk_laplacian, squared_distances
from .architecture import Architecture
from .layers import (
    CELL,
    CELL_AREA,
    accumulate,
    add_blocks,
    add_linear,
    add_product,
    blocks_to_features,
    cells_to_planes,
    convolve,
    gated,
    linear,
    log_energy,
    padded_cells,
    read_blocks,
    scaled,
)

_MAGNITUDE_FLOOR = 0.05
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


def _initial_atoms(patch: int, count: int) -> tuple[Tensor, Tensor]:
    """DCT atoms from low frequency to high, then mixtures of them; and a window for overlap-add."""
    frequency = torch.arange(patch, dtype=torch.float32)
    order = (frequency[:, None] ** 2 + frequency**2).flatten().argsort(stable=True)
    atoms = dct_matrix(patch, frequency)[order[1:]]
    atoms = atoms[: 2 * count // 3]
    smooth = atoms[: 2 * len(atoms) // 3]
    mixtures = (
        F.normalize(
            torch.randn(count - len(atoms), len(smooth), dtype=torch.float32) @ smooth, dim=1
        )
        / 2
    )
    window = torch.sin(math.pi * (frequency + 0.5) / patch).outer(
        torch.sin(math.pi * (frequency + 0.5) / patch)
    )
    return torch.cat([atoms, mixtures]), (window * CELL_AREA / window.sum()).flatten()


class TrainedSparseStep(nn.Module):
    """Codes every overlapping patch, and takes out the codes that a soft gate rejects.

    With a guide, it also adds the guide's codes under a signed gain, which lends luma's edges
    to chroma.
    """

    def __init__(self, shape: Architecture, planes: int, guided: bool, lead: int) -> None:
        super().__init__()
        self.planes, self.guided, self.patch, self.lead = planes, guided, shape.patch, lead
        atoms, window = _initial_atoms(shape.patch, shape.atoms)
        own = planes * shape.atoms
        self.analysis = nn.Parameter(atoms.repeat(planes + guided, 1))
        self.synthesis = nn.Parameter((atoms * window).repeat(planes, 1))
        self.read = linear(own + guided * (shape.atoms + own), shape.channels, gain=0.7)
        self.gate = linear(shape.channels, own, gain=0.3, bias=-0.5)
        self.gate_slope = nn.Parameter(torch.full((own,), -0.5))
        self.borrow = linear(shape.channels, own, gain=0.05) if guided else None

    def analyse(self, planes: Tensor, guide: Tensor | None) -> tuple[Tensor, Tensor]:
        """The codes and their log energies, the guide's last."""
        planes = planes if guide is None else torch.cat([planes, guide], 1)
        cells = padded_cells(planes, self.lead, self.patch - CELL - self.lead)
        atoms = self._by_cell(self.analysis - self.analysis.mean(1, keepdim=True))
        with without_autocast(cells.device):  # Pixels need more digits than their codes.
            codes = convolve(cells, atoms, groups=planes.shape[1])
        return codes, log_energy(codes, _MAGNITUDE_FLOOR)

    def inform(self, state: Tensor, codes: Tensor, energies: Tensor) -> Tensor:
        """The state, after reading the codes; the stage adds the bias. May overwrite `state`."""
        weight, count = self.read.weight, len(self.analysis)
        state = add_linear(state, energies, weight[:, :count] / 2)
        if not self.guided:
            return state
        # Energies alone hide whether chroma rises or falls with luma.
        signs = scaled((energies * -0.5).exp_(), codes).unflatten(-1, (self.planes + 1, -1))
        agreement = (signs[..., :-1, :] * signs[..., -1:, :]).flatten(-2)
        return add_linear(state, agreement, weight[:, count:])

    def rejected(self, codes: Tensor, energies: Tensor, state: Tensor) -> Tensor:
        """The part of each code that is to be taken out. May overwrite `energies`."""
        own = self.gate.out_features
        rejected = gated(codes[..., :own], energies[..., :own], self.gate_slope, state, self.gate)
        if self.borrow is None:
            return rejected
        by_plane, gains = (
            each.unflatten(-1, (self.planes, -1)) for each in (rejected, self.borrow(state))
        )
        return add_product(by_plane, gains, codes[..., None, own:]).flatten(-2)

    def correction(
        self, codes: Tensor, energies: Tensor, state: Tensor, extent: Extent | None
    ) -> Tensor:
        """What to subtract from the planes. May overwrite `energies`."""
        rejected = masked(self.rejected(codes, energies, state), extent)
        # The transposed convolution, written as a plain one because that is faster.
        atoms = self._by_cell(self.synthesis).flip(2, 3).unflatten(0, (self.planes, -1))
        span = self.patch // CELL
        cells = convolve(rejected, atoms.transpose(1, 2).flatten(0, 1), None, span - 1, self.planes)
        rows = slice(self.lead, self.lead + CELL * state.shape[1])
        columns = slice(self.lead, self.lead + CELL * state.shape[2])
        return cells_to_planes(cells)[..., rows, columns]

    def _by_cell(self, atoms: Tensor) -> Tensor:
        """Flat atoms as convolution kernels over cells: (atoms, 16, span, span)."""
        return to_blocks(atoms.unflatten(1, (self.patch, self.patch)), CELL).permute(0, 3, 1, 2)


class TrainedGraphStep(nn.Module):
    """One LERaG step, with each edge's cut-off and each pixel's lambda_2 set by the state."""

    def __init__(self, channels: int, planes: int) -> None:
        super().__init__()
        self.settings = linear(channels, (len(DIRECTIONS) + 1) * CELL_AREA, gain=0.3)
        self.log_precision = nn.Parameter(torch.zeros(planes, 1, 1))
        with torch.no_grad():
            self.settings.bias[-CELL_AREA:] = -2

    def forward(
        self, planes: Tensor, guide: Tensor | None, state: Tensor, extent: Extent | None
    ) -> Tensor:
        cutoffs, strength = cells_to_planes(self.settings(state)).split(len(DIRECTIONS), 1)
        features = planes if guide is None else torch.cat([planes, guide], 1)
        features = features * self.log_precision.exp()
        if extent is not None:
            features = features.where(extent.mask(planes.shape[2], torch.bool).movedim(3, 1), FAR)
        weights = edge_weights(features, cutoffs)
        return lerag_step(planes, weights, strength.sigmoid() * _MAX_STRENGTH)


class BlockContext(nn.Module):
    """Tells each cell about the 3x3 blocks around it. A new one changes nothing."""

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.read = linear(4 * channels, width)
        self.mix = nn.Conv2d(width, width, 3)
        self.write = linear(width, 4 * channels, gain=0.0)

    def forward(self, state: Tensor, extent: Extent | None) -> Tensor:
        """May overwrite `state`."""
        blocks = read_blocks(F.silu(state), self.read)
        mixed = convolve(masked(F.silu(blocks), extent), self.mix.weight, self.mix.bias, padding=1)
        return add_blocks(state, self.write(F.silu(accumulate(mixed, blocks))))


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
        distances = squared_distances(self.log_falloff)
        # A cell is most like itself, and would learn nothing from that.
        nearness = -self.log_falloff.exp() * distances - _SELF_PENALTY * (distances == 0)
        roughness = random_walk_laplacian(signal, features, nearness, self.lead)
        return accumulate(self.write(roughness.flatten(-2)), state)


class TrainedStage(nn.Module):
    """Sparse step, graph step, and a smooth step into the bins."""

    def __init__(self, shape: Architecture, planes: int, guided: bool, number: int) -> None:
        super().__init__()
        # Patches that cannot be centred on a cell and aligned with it alternate between the two.
        margin = shape.patch - CELL
        lead = margin // 2 if number % 2 == 0 or margin == 2 * CELL else margin * (number % 4 // 2)
        has_graph = shape.has_graph(number)
        self.sparse = TrainedSparseStep(shape, planes, guided, lead) if shape.sparse else None
        self.graph = TrainedGraphStep(shape.channels, planes + guided) if has_graph else None
        self.read_offsets = linear(64 * planes, 4 * shape.channels, gain=1.4)
        self.mix = nn.Conv2d(shape.channels, shape.channels, 3)
        self.nudge = linear(shape.channels, CELL_AREA * planes, gain=0.02)
        self.bin_gain = linear(4 * shape.channels, 64 * planes, gain=0.2, bias=2.0)
        self.context = BlockContext(shape.channels, shape.context) if shape.context else None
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
        for parameter in nn.ModuleList(silent).parameters():
            parameter.zero_()
        self.bin_gain.bias.fill_(_NEUTRAL_BIN_GAIN)

    def sparse_step(self, estimate: TrainedEstimate) -> TrainedEstimate:
        planes, memory, extent = estimate.planes, estimate.memory, estimate.bins.extent
        bias: Tensor = self.read_offsets.bias
        if self.sparse is not None:
            bias = bias + self.sparse.read.bias.repeat(4)
        offsets = F.linear(blocks_to_features(memory.offsets), self.read_offsets.weight, bias)
        state = add_blocks(memory.state, offsets)
        if self.sparse is not None:
            codes, energies = self.sparse.analyse(edged(planes, extent), memory.guide)
            state = self.sparse.inform(state, codes, energies)
        if self.context is not None:
            state = self.context(state, extent)
        if self.similar is not None:
            state = self.similar(state)
        mixed = convolve(masked(F.silu(state), extent), self.mix.weight, self.mix.bias, padding=1)
        state = accumulate(state, mixed)
        active = F.silu(state)
        if self.sparse is not None:
            planes = planes - self.sparse.correction(codes, energies, active, extent)
        planes = accumulate(cells_to_planes(self.nudge(active)), planes)
        return estimate.advance(planes, TrainedMemory(memory.offsets, state, memory.guide, active))

    def graph_step(self, estimate: TrainedEstimate) -> TrainedEstimate:
        planes, (_, state, guide, active) = estimate.planes, estimate.memory
        assert active is not None, "the sparse step comes first"
        if self.graph is not None:
            planes = self.graph(planes, guide, active, estimate.bins.extent)
        # The source had no pixel outside 8 bits, which says much about black-on-white text.
        planes = planes.maximum(-128 / estimate.unit).minimum(127 / estimate.unit)
        gain = read_blocks(active, self.bin_gain).unflatten(-1, (-1, 64)).movedim(3, 1)
        width: Tensor | float = HALF_WIDTH
        if self.widen is not None:
            widening = read_blocks(active, self.widen).to(planes.dtype).movedim(3, 1)[..., None]
            widening = (widening.tanh() * _WIDENING_RANGE).exp()
            gain, width = gain / widening, HALF_WIDTH * widening
        offsets = scaled(scaled(estimate.bins.offsets(planes), gain).tanh_(), width)
        # Dropping `active` gives every stage the same inputs, and so the same compiled code.
        return estimate.advance(estimate.bins.pixels(offsets), TrainedMemory(offsets, state, guide))
