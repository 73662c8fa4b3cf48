"""A small network that maps the damage from before the last save, whether or not a grid is left."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..history.damage_map import LEAST_WEIGHT, DamageMap
from ..jpeg.dct import BLOCK, block_dct, dct_atoms, to_blocks
from ..jpeg.sampling import pad_to_multiple, repeat_edges
from ..support.buffers import reuse, without_autocast
from ..support.derived import derived
from ..support.functions import exp
from ..support.products import product
from .layers.cells import (
    CELL,
    CELL_AREA,
    Mixer,
    add_blocks,
    convolve,
    deal_blocks,
    linear,
    planes_to_cells,
    read_blocks,
)
from .locator import Locator
from .storage import files
from .storage.part import Part

_ATOMS, _FINE, _COARSE, _WIDE, _HEAD = 48, 40, 64, 64, 16
# The layers that an estimator of format 2 lacks. As they are built, they change nothing.
_SINCE_FORMAT_3 = (
    "read_colour.",
    "surroundings.",
    "read_head.",
    "deal_head.",
    "refine.",
    "locator.",
)


class _Surroundings(nn.Module):
    """Tells each place about those around it, on `depth` ever coarser grids."""

    def __init__(self, channels: int, depth: int) -> None:
        super().__init__()
        self.read = linear(4 * channels, _WIDE)
        self.first, self.last = Mixer(_WIDE), Mixer(_WIDE)
        self.coarser = _Surroundings(_WIDE, depth - 1) if depth > 1 else None
        self.write = linear(_WIDE, 4 * channels, gain=0.0)

    def forward(self, features: Tensor) -> Tensor:
        # Zeros make odd sides even. Repeated pixels would look like an enlargement.
        framed = F.pad(F.silu(features), (0, 0, 0, 1, 0, 1))
        wide = self.first(read_blocks(framed, self.read.weight, self.read.bias))
        wide = self.last(wide if self.coarser is None else self.coarser(wide))
        dealt = deal_blocks(self.write(F.silu(wide)))
        return features + dealt[:, : features.shape[1], : features.shape[2]]


class Estimator(Part):
    """Every cell votes, and flat or ambiguous cells learn to give their votes little weight.

    Shape:
        - planes: Y or YCbCr (B, C, H, W) in gray levels, from a corner of the last save's grid.
        - last_steps: (B, 64), that save's luma table, or 0 if it was lossless.
    """

    kind = files.ESTIMATOR

    def __init__(self) -> None:
        super().__init__()
        atoms = dct_atoms(BLOCK)[1 : _ATOMS + 1].clone()
        self.atoms = nn.Parameter(atoms.view(_ATOMS, 1, BLOCK, BLOCK))
        self.read_cells = linear(_ATOMS + 2 * CELL_AREA, _FINE)
        self.mix_cells = Mixer(_FINE)
        self.read_blocks = nn.Linear(4 * _FINE + 64, _COARSE)
        self.read_table = nn.Linear(64, _FINE + _COARSE)
        self.mix_blocks = nn.ModuleList(Mixer(_COARSE) for _ in range(2))
        self.vote = nn.Linear(_COARSE, 4)
        self.read_colour = linear(2 * CELL_AREA, _FINE, gain=0.0)
        self.surroundings = _Surroundings(_COARSE, depth=2)
        self.read_head, self.deal_head = linear(_FINE, _HEAD), linear(_COARSE, 4 * _HEAD)
        self.refine = linear(_HEAD, 1, gain=0.0)
        self.locator = Locator()

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:  # type: ignore[override]
        if f"{prefix}vote.weight" in state and f"{prefix}locator.atoms" not in state:
            with torch.random.fork_rng(devices=[]):
                fresh = Estimator().state_dict()
            for name in (name for name in fresh if name.startswith(_SINCE_FORMAT_3)):
                state.setdefault(prefix + name, fresh[name])
        super()._load_from_state_dict(state, prefix, *others)

    def forward(self, planes: Tensor, last_steps: Tensor) -> DamageMap:
        rows, columns = ((side + CELL - 1) // CELL for side in planes.shape[2:])
        votes = self.votes(pad_to_multiple(planes, BLOCK, BLOCK), last_steps)
        return DamageMap(*votes[:, :, :rows, :columns].unbind(1))

    def votes(self, planes: Tensor, last_steps: Tensor) -> Tensor:
        """The fields of the map, (B, 4, H / 4, W / 4), for sides that divide by 8."""
        table = self.read_table(last_steps.log1p() / 3)[:, None, None]
        for_cells, for_blocks = table.split([_FINE, _COARSE], -1)
        with without_autocast(planes.device):
            features, spectra = self._cell_features(planes), block_dct(planes[:, 0])
        cells = self.read_cells(features[0]).add_(for_cells + self.read_colour.bias)
        if planes.shape[1] == 3:
            cells = cells.add_(product(features[1], self.read_colour.weight))
        cells = F.silu(self.mix_cells(cells))

        of_cells, of_spectra = self.read_blocks.weight.split([4 * _FINE, 64], 1)
        blocks = read_blocks(cells, of_cells, self.read_blocks.bias).add_(for_blocks)
        blocks = blocks.add_(product(_log_energy(spectra), of_spectra))
        first, last = self.mix_blocks
        blocks = F.silu(last(self.surroundings(first(blocks))))

        head = F.silu(add_blocks(self.read_head(cells), self.deal_head(blocks)))
        votes = F.interpolate(self.vote(blocks).movedim(3, 1).to(planes.dtype), scale_factor=2.0)
        odds, level, weights = votes.split([1, 1, 2], 1)
        # Bounded weights, so that a few odd cells cannot speak for a whole picture.
        fields = [odds + self.refine(head).movedim(3, 1), level, weights.sigmoid() + LEAST_WEIGHT]
        return torch.cat(fields, 1)

    def _cell_features(self, planes: Tensor) -> list[Tensor]:
        """Of luma, and of any chroma. Compressed, since faint ringing sits beside strong edges."""
        luma = planes[:, :1]
        framed = repeat_edges(luma, (2, 2, 2, 2))
        codes = convolve(planes_to_cells(framed), self._kernel())
        steps = torch.cat([framed[..., 2:-2, 3:-1], framed[..., 3:-1, 2:-2]], 1) - luma
        features = [torch.cat([_log_energy(codes), _compressed(planes_to_cells(steps), 3)], -1)]
        if planes.shape[1] == 3:
            diagonal = repeat_edges(planes[:, 1:], (0, 1, 0, 1))[..., 1:, 1:] - planes[:, 1:]
            features.append(_compressed(planes_to_cells(diagonal), 1.5))
        return features

    @derived
    def _kernel(self) -> Tensor:
        atoms = self.atoms - self.atoms.mean((2, 3), keepdim=True)
        return to_blocks(atoms[:, 0], CELL).permute(0, 3, 1, 2)


def _compressed(steps: Tensor, knee: float) -> Tensor:
    return steps * exp(_log_square(steps, knee, -0.375, math.log(0.7)))


def _log_energy(values: Tensor) -> Tensor:
    return _log_square(values, 0.3**0.5, 0.4, -0.6)


def _log_square(values: Tensor, floor: float, gain: float, bias: float) -> Tensor:
    """`gain * log(values^2 + floor^2) + bias`, scaled so that an export stays within FP16."""
    small = values / 16
    logs = torch.addcmul(small.new_full((), (floor / 16) ** 2), small, small, out=reuse(small))
    logs = torch.log(logs, out=reuse(logs))
    return torch.add(
        logs.new_full((), bias + gain * math.log(256)), logs, alpha=gain, out=reuse(logs)
    )
