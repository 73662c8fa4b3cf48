"""A small network that sees damage from before the last save, where no grid of it is left."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..jpeg.dct import BLOCK, block_dct, dct_matrix, to_blocks
from ..jpeg.sampling import repeat_edges
from ..model.presets import storage
from ..model.presets.layers import CELL, CELL_AREA, convolve, join_cells, planes_to_cells
from ..support.files import PathLike

KIND = "estimator"
# Above these log odds, a picture counts as damaged; no clean validation photo reaches either.
# A mistake costs a JPEG little, but a lossless picture had no damage, and scans can ring too.
DAMAGED_ODDS, DAMAGED_ODDS_OF_JPEG = 2.0, 0.25
_ATOMS, _FINE, _COARSE = 48, 40, 64


class Verdict(NamedTuple):
    """(B,) each: the log odds of earlier damage, and the logarithm of its level if there is any."""

    log_odds: Tensor
    log_level: Tensor


class Estimator(nn.Module):
    """Every block votes, and flat or ambiguous blocks learn to give their votes little weight.

    Shape:
        - luma: (B, N, H, W), N windows of each image in gray levels. They start on the last
          save's grid, and H and W divide by 8.
        - last_steps: (B, 64), that save's luma table, or 0 if it was lossless.
    """

    def __init__(self) -> None:
        super().__init__()
        frequency = torch.arange(BLOCK, dtype=torch.float32)
        order = (frequency[:, None] ** 2 + frequency**2).flatten().argsort(stable=True)
        atoms = dct_matrix(BLOCK, frequency)[order[1 : _ATOMS + 1]]
        self.atoms = nn.Parameter(atoms.view(_ATOMS, 1, BLOCK, BLOCK))
        self.read_cells = nn.Linear(_ATOMS + 2 * CELL_AREA, _FINE)
        self.mix_cells = nn.Conv2d(_FINE, _FINE, 3)
        self.read_blocks = nn.Linear(4 * _FINE + 64, _COARSE)
        self.read_table = nn.Linear(64, _FINE + _COARSE)
        self.mix_blocks = nn.ModuleList(nn.Conv2d(_COARSE, _COARSE, 3) for _ in range(2))
        self.vote = nn.Linear(_COARSE, 4)

    @classmethod
    def from_weights(
        cls, path: PathLike = storage.SHIPPED / "estimator.safetensors"
    ) -> "Estimator":
        """The estimator in a file; by default, the shipped one."""
        with storage.loading(path, KIND) as (_, tensors, _):
            estimator = cls().float()
            estimator.load_state_dict(tensors)
        return estimator

    def save_weights(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the parameters as safetensors."""
        storage.write_tensors(path, KIND, self.state_dict(), {}, overwrite)

    def forward(self, luma: Tensor, last_steps: Tensor) -> Verdict:
        count, windows = luma.shape[:2]
        table = self.read_table(last_steps.log1p() / 3).repeat_interleave(windows, 0)
        for_cells, for_blocks = table[:, None, None].split([_FINE, _COARSE], -1)
        planes = luma.flatten(0, 1)[:, None]

        cells = self.read_cells(self._cell_features(planes)) + for_cells
        cells = cells + convolve(F.silu(cells), self.mix_cells.weight, self.mix_cells.bias, 1)
        features = torch.cat([join_cells(F.silu(cells)), _log_energy(block_dct(planes)[:, 0])], -1)
        blocks = self.read_blocks(features) + for_blocks
        for mix in self.mix_blocks:
            blocks = blocks + convolve(F.silu(blocks), mix.weight, mix.bias, 1)  # type: ignore[arg-type]

        votes, weights = self.vote(F.silu(blocks)).reshape(count, -1, 4).chunk(2, -1)
        # Bounded weights, so that a few odd blocks cannot speak for a whole image.
        weights = weights.sigmoid() + 1e-3
        return Verdict(*((votes * weights).sum(1) / weights.sum(1)).unbind(1))

    def _cell_features(self, planes: Tensor) -> Tensor:
        """Compressed in range, since faint ringing sits right beside strong edges."""
        framed = repeat_edges(planes, (2, 2, 2, 2))
        atoms = self.atoms - self.atoms.mean((2, 3), keepdim=True)
        codes = convolve(planes_to_cells(framed), to_blocks(atoms[:, 0], CELL).permute(0, 3, 1, 2))
        steps = torch.cat([framed[..., 2:-2, 3:-1], framed[..., 3:-1, 2:-2]], 1) - planes
        steps = planes_to_cells(steps)
        return torch.cat([_log_energy(codes), steps * (steps.square() + 9).pow(-0.375) * 0.7], -1)


def _log_energy(values: Tensor) -> Tensor:
    return (values.square() + 0.3).log() * 0.4 - 0.6
