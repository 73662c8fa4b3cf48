"""The trained sparse step. Its tensors are the loop's largest, so it alone reuses their memory."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...jpeg.dct import dct_atoms, to_blocks
from ...jpeg.extent import Extent, edged, masked
from ...support.buffers import reuse, stored, without_autocast
from ...support.derived import derived
from ...support.functions import exp, piecewise_log_
from ..presets.architecture import Architecture
from .cells import (
    CELL,
    CELL_AREA,
    add_blocks,
    add_linear_,
    cells_to_planes,
    convolve,
    linear,
    padded_cells,
)

_MAGNITUDE_FLOOR = 0.05


def _initial_atoms(patch: int, count: int) -> tuple[Tensor, Tensor]:
    """DCT atoms from low frequency to high, then mixtures of them; and a window for overlap-add."""
    frequency = torch.arange(patch, dtype=torch.float32)
    atoms = dct_atoms(patch)[1:]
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
        self.piecewise = shape.frugal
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
        with without_autocast(cells.device):  # Pixels need more digits than their codes.
            codes = convolve(cells, self._analysis_kernel(), groups=planes.shape[1])
        energies = torch.addcmul(codes.new_full((), _MAGNITUDE_FLOOR), codes, codes)
        if self.piecewise:
            return codes, stored(piecewise_log_(energies))
        return codes, stored(torch.log(energies, out=reuse(energies)))

    def forward(
        self,
        planes: Tensor,
        guide: Tensor | None,
        state: Tensor,
        news: Tensor,
        think: Callable[[Tensor], tuple[Tensor, Tensor]],
        extent: Extent | None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The new planes, and the new state before and after its activation.

        The state reads `news`, on the grid of blocks, and the codes. `think` then makes the two
        new states of it, which choose what is taken out.
        """
        codes, energies = self.analyse(edged(planes, extent), guide)
        state = add_linear_(add_blocks(state, news), energies, self._energy_weight())
        if self.guided:
            # Energies alone hide whether chroma rises or falls with luma.
            signs = exp(energies, -0.5)
            signs = torch.mul(signs, codes, out=reuse(signs)).unflatten(-1, (self.planes + 1, -1))
            agreement = (signs[..., :-1, :] * signs[..., -1:, :]).flatten(-2)
            state = add_linear_(state, agreement, self.read.weight[:, len(self.analysis) :])
        state, active = think(state)
        rejected = self.rejected(codes, energies, active, reuse(energies))
        return planes - self._painted(masked(rejected, extent)), state, active

    def rejected(
        self, codes: Tensor, energies: Tensor, active: Tensor, out: Tensor | None = None
    ) -> Tensor:
        """The part of each code that is to be taken out. `out` is room that it may use."""
        own = self.gate.out_features
        out = None if self.guided else out
        gate = torch.addcmul(self.gate.bias, energies[..., :own], self.gate_slope, out=out)
        gate = add_linear_(gate, active, self.gate.weight)
        gate = torch.sigmoid(gate, out=reuse(gate))
        rejected = torch.mul(gate, codes[..., :own], out=reuse(gate))
        if self.borrow is None:
            return rejected
        by_plane, gains = (
            each.unflatten(-1, (self.planes, -1)) for each in (rejected, self.borrow(active))
        )
        borrowed = torch.addcmul(by_plane, gains, codes[..., None, own:], out=reuse(by_plane))
        return borrowed.flatten(-2)

    def _painted(self, rejected: Tensor) -> Tensor:
        span = self.patch // CELL
        cells = convolve(rejected, self._synthesis_kernel(), None, span - 1, self.planes)
        rows = slice(self.lead, self.lead + CELL * rejected.shape[1])
        columns = slice(self.lead, self.lead + CELL * rejected.shape[2])
        return cells_to_planes(cells)[..., rows, columns]

    @derived
    def _analysis_kernel(self) -> Tensor:
        return self._by_cell(self.analysis - self.analysis.mean(1, keepdim=True))

    @derived
    def _energy_weight(self) -> Tensor:
        return self.read.weight[:, : len(self.analysis)] / 2

    @derived
    def _synthesis_kernel(self) -> Tensor:
        """The transposed convolution's, written as a plain one because that is faster."""
        atoms = self._by_cell(self.synthesis).flip(2, 3).unflatten(0, (self.planes, -1))
        return atoms.transpose(1, 2).flatten(0, 1)

    def _by_cell(self, atoms: Tensor) -> Tensor:
        """Flat atoms as convolution kernels over cells: (atoms, 16, span, span)."""
        return to_blocks(atoms.unflatten(1, (self.patch, self.patch)), CELL).permute(0, 3, 1, 2)
