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
from ..loop import Estimate
from ..priors.grid_graph import DIRECTIONS, edge_weights, lerag_step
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

    def correction(self, codes: Tensor, energies: Tensor, state: Tensor) -> Tensor:
        """What to subtract from the planes. May overwrite `energies`."""
        rejected = self.rejected(codes, energies, state)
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

    def forward(self, planes: Tensor, guide: Tensor | None, state: Tensor) -> Tensor:
        cutoffs, strength = cells_to_planes(self.settings(state)).split(len(DIRECTIONS), 1)
        features = planes if guide is None else torch.cat([planes, guide], 1)
        weights = edge_weights(features * self.log_precision.exp(), cutoffs)
        return lerag_step(planes, weights, strength.sigmoid() * _MAX_STRENGTH)


class BlockContext(nn.Module):
    """Tells each cell about the 3x3 blocks around it. A new one changes nothing."""

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.read = linear(4 * channels, width)
        self.mix = nn.Conv2d(width, width, 3)
        self.write = linear(width, 4 * channels, gain=0.0)

    def forward(self, state: Tensor) -> Tensor:
        """May overwrite `state`."""
        blocks = read_blocks(F.silu(state), self.read)
        mixed = convolve(F.silu(blocks), self.mix.weight, self.mix.bias, padding=1)
        return add_blocks(state, self.write(F.silu(accumulate(mixed, blocks))))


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

    @torch.no_grad()
    def mute(self) -> None:
        """Leave the state as it is, and move the pixels only a little."""
        silent = [self.read_offsets, self.mix, self.nudge, self.bin_gain]
        if self.sparse is not None:
            silent.append(self.sparse.read)
            self.sparse.synthesis.mul_(0.1)
        if self.context is not None:
            silent.append(self.context.write)
        if self.graph is not None:
            self.graph.settings.bias[-CELL_AREA:] -= 2
        for parameter in nn.ModuleList(silent).parameters():
            parameter.zero_()
        self.bin_gain.bias.fill_(_NEUTRAL_BIN_GAIN)

    def sparse_step(self, estimate: TrainedEstimate) -> TrainedEstimate:
        planes, memory = estimate.planes, estimate.memory
        bias: Tensor = self.read_offsets.bias
        if self.sparse is not None:
            bias = bias + self.sparse.read.bias.repeat(4)
        offsets = F.linear(blocks_to_features(memory.offsets), self.read_offsets.weight, bias)
        state = add_blocks(memory.state, offsets)
        if self.sparse is not None:
            codes, energies = self.sparse.analyse(planes, memory.guide)
            state = self.sparse.inform(state, codes, energies)
        if self.context is not None:
            state = self.context(state)
        state = accumulate(
            state, convolve(F.silu(state), self.mix.weight, self.mix.bias, padding=1)
        )
        active = F.silu(state)
        if self.sparse is not None:
            planes = planes - self.sparse.correction(codes, energies, active)
        planes = accumulate(cells_to_planes(self.nudge(active)), planes)
        return estimate.advance(planes, TrainedMemory(memory.offsets, state, memory.guide, active))

    def graph_step(self, estimate: TrainedEstimate) -> TrainedEstimate:
        planes, (_, state, guide, active) = estimate.planes, estimate.memory
        assert active is not None, "the sparse step comes first"
        if self.graph is not None:
            planes = self.graph(planes, guide, active)
        # The source had no pixel outside 8 bits, which says much about black-on-white text.
        planes = planes.maximum(-128 / estimate.unit).minimum(127 / estimate.unit)
        gain = read_blocks(active, self.bin_gain).unflatten(-1, (-1, 64)).movedim(3, 1)
        offsets = scaled(scaled(estimate.bins.offsets(planes), gain).tanh_(), HALF_WIDTH)
        # Dropping `active` gives every stage the same inputs, and so the same compiled code.
        return estimate.advance(estimate.bins.pixels(offsets), TrainedMemory(offsets, state, guide))
