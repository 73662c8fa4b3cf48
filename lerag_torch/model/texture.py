"""Giving back fine detail: noise with the spectrum that the decoder's error is expected to have."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..jpeg.bins import HALF_WIDTH, Bins
from ..jpeg.dct import BLOCK, block_dct, block_idct
from ..jpeg.extent import Extent, edged, masked
from ..jpeg.sampling import repeat_edges
from ..support.buffers import constant
from ..support.files import PathLike
from .layers.cells import convolve, linear
from .storage import files

# In samples: the shifted grid, and a block for each convolution.
REACH = 3 * BLOCK
_WIDTH = 48
# In blocks. The noise repeats after so many, which is too far apart to be seen.
_PERIOD = 67
# The grain at texture 100 is `_GAIN * spread^_EXPONENT`. An exponent under 1 gives smooth skin and
# sky their share, and spares edges, where much of the error is ringing.
_GAIN, _EXPONENT, _LOW_CUT = 1.8, 0.72, 1.5
# Under 100, what looks best for its cost comes in first: smooth blocks, and waves that are neither
# very fine nor diagonal. A priority multiplies the odds `texture / (100 - texture)`.
_PRIORITY, _SMOOTH_FIRST, _HIGH_CUT = 15.0, 0.9, 5.0
_SURELY_FLAT, _SURELY_GRAINY = -0.4, 1.4


class Expected(NamedTuple):
    """For each block of (B, rows, columns).

    Attributes:
        log_spread: (..., 64), of each coefficient's error, in gray levels.
        grainy: (..., 1), the log odds that no part of it was flat, as drawings and screens are.
    """

    log_spread: Tensor
    grainy: Tensor


class Texture(nn.Module):
    """Tells from a restored plane (B, 1, H, W) and its table (B, 64) what it still lacks."""

    def __init__(self) -> None:
        super().__init__()
        self.read, self.read_table = linear(3 * 64, _WIDTH), linear(64, _WIDTH + 65)
        self.mix = nn.ModuleList(nn.Conv2d(_WIDTH, _WIDTH, 3) for _ in range(2))
        self.write = linear(_WIDTH, 65, gain=0.3)

    @classmethod
    def from_weights(cls, path: PathLike = files.SHIPPED / "texture.safetensors") -> "Texture":
        """The one in a file; by default, the shipped one."""
        with files.loading(path, files.TEXTURE) as (_, tensors, _):
            model = cls().float()
            model.load_state_dict(tensors)
        return model

    def save_weights(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the parameters as safetensors."""
        files.write_tensors(path, files.TEXTURE, self.state_dict(), {}, overwrite)

    def forward(self, planes: Tensor, steps: Tensor, extent: Extent | None = None) -> Expected:
        own = block_dct(planes)[:, 0]
        shifted = block_dct(repeat_edges(edged(planes, extent), (4, 4, 4, 4)))[:, 0].square()
        shifted = F.avg_pool2d(shifted.permute(0, 3, 1, 2), 2, 1).permute(0, 2, 3, 1)
        energies = torch.cat([own.square(), shifted], -1).add_(0.01).log_() / 4
        in_steps = (own / steps[:, None, None]).abs().clamp(max=1.0)
        table, bias = self.read_table(steps.log() - 3)[:, None, None].split([_WIDTH, 65], -1)
        state = self.read(torch.cat([energies, in_steps], -1)) + table
        for mix in self.mix:
            state = state + convolve(masked(F.silu(state), extent), mix.weight, mix.bias, 1)  # type: ignore[arg-type]
        return Expected(*(self.write(F.silu(state)) + bias).split(64, -1))


class Grain(NamedTuple):
    """For a batch: `texture` (B,), 0 to 100; and where each image's corner lies, (B, 2) pixels."""

    texture: Tensor
    origins: Tensor


def textured(planes: Tensor, bins: Bins, grain: Grain) -> Tensor:
    """One plane (B, 1, H, W) with its grain, and inside its bins."""
    steps = bins.steps.flatten(1)
    log_spread, grainy = _shipped(planes.device, planes.dtype)(planes, steps, bins.extent)
    gate = ((grainy - _SURELY_FLAT) / (_SURELY_GRAINY - _SURELY_FLAT)).clamp(0, 1)
    by_block = (log_spread.mean(3, keepdim=True) * -_SMOOTH_FIRST).exp()
    wanted = grain.texture[:, None, None, None] / 100
    early = (by_block * wanted) * constant(_priorities, BLOCK, planes)
    amount = early / (early + (1 - wanted))
    rows, columns = (
        (start[:, None] // BLOCK + torch.arange(count, device=planes.device)) % _PERIOD
        for start, count in zip(grain.origins.T, gate.shape[1:3], strict=True)
    )
    noise = constant(_noise, _PERIOD, planes)[rows[:, :, None], columns[:, None]]
    change = noise * (log_spread * _EXPONENT).exp() * amount * (gate * _GAIN)
    offsets = bins.offsets(planes)
    moved = (offsets + change[:, None] / bins.steps).clamp(-HALF_WIDTH, HALF_WIDTH)
    return planes + block_idct(moved - offsets, bins.steps)


def whole_grain(texture: float, batch: Tensor) -> Grain:
    """For images that are no tiles."""
    origins = torch.zeros(len(batch), 2, dtype=torch.long, device=batch.device)
    return Grain(torch.full_like(origins[:, 0], texture, dtype=torch.float32), origins)


def _priorities(side: int, like: Tensor) -> Tensor:
    down, across = np.indices((side, side)).reshape(2, -1)
    squares = np.maximum(down**2 + across**2, 1)
    priorities = _PRIORITY * (1 - down * across / squares) / (1 + squares**2 / _HIGH_CUT**4)
    return torch.from_numpy(priorities).to(like)


def _noise(period: int, like: Tensor) -> Tensor:
    """(period, period, 64), faint at the lowest frequencies, which would show as blotches."""
    # NumPy has frozen this generator, so every release and device has the same grain.
    values = np.random.RandomState(0).standard_normal((period, period, 64))
    frequency = np.hypot(*np.indices((BLOCK, BLOCK))).ravel()
    return torch.from_numpy(values * frequency**2 / (frequency**2 + _LOW_CUT**2)).to(like)


@cache
@torch.inference_mode(False)
def _shipped(device: torch.device, dtype: torch.dtype) -> Texture:
    return Texture.from_weights().to(device, dtype).requires_grad_(False)
