"""Giving back fine detail: noise with the spectrum that the decoder's error is expected to have."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..jpeg.bins import HALF_WIDTH, Bins
from ..jpeg.dct import BLOCK, block_dct, block_idct
from ..jpeg.extent import Extent, edged
from ..jpeg.sampling import repeat_edges
from ..support.buffers import constant, reuse
from ..support.products import product
from .layers.cells import Mixer, add_linear_, linear
from .storage import files
from .storage.part import Part

# In samples: the shifted grid, and a block for each convolution.
REACH = 3 * BLOCK
_WIDTH = 32
# Added to each energy, in squared gray levels.
_FLOOR = 0.01
# In blocks. The noise repeats after so many, which is too far apart to be seen.
_PERIOD = 67
# The grain at texture 100 is `_GAIN * spread^_EXPONENT`. An exponent under 1 gives smooth skin and
# sky their share, and spares edges, where much of the error is ringing.
_GAIN, _EXPONENT, _LOW_CUT = 1.68, 0.72, 1.5
# Under 100, what looks best for its cost comes in first: smooth blocks, and waves that are neither
# very fine nor diagonal. A priority multiplies the odds `texture / (100 - texture)`.
_PRIORITY, _SMOOTH_FIRST, _HIGH_CUT = 18.0, 0.9, 5.0
_SURELY_FLAT, _SURELY_GRAINY = -0.4, 1.4


class Expected(NamedTuple):
    """For each block of (B, rows, columns).

    Attributes:
        log_spread: (..., 64), of each coefficient's error, in gray levels.
        grainy: (..., 1), the log odds that no part of it was flat, as drawings and screens are.
    """

    log_spread: Tensor
    grainy: Tensor


class Texture(Part):
    """Tells what a restored plane still lacks.

    Shape:
        - planes: (B, 1, H, W); steps: its table, (B, 64).
        - in_steps: its coefficients in those units, (B, H / 8, W / 8, 64).
    """

    kind = files.TEXTURE

    def __init__(self) -> None:
        super().__init__()
        self.read, self.read_table = linear(3 * 64, _WIDTH), linear(64, _WIDTH + 65)
        self.mix = nn.ModuleList(Mixer(_WIDTH) for _ in range(2))
        self.write = linear(_WIDTH, 65, gain=0.3)

    def forward(
        self, planes: Tensor, in_steps: Tensor, steps: Tensor, extent: Extent | None = None
    ) -> Expected:
        shifted = _squared_(block_dct(repeat_edges(edged(planes, extent), (4, 4, 4, 4)))[:, 0])
        shifted = shifted[:, 1:] + shifted[:, :-1]
        shifted = (shifted[:, :, 1:] + shifted[:, :, :-1]).add_(4 * _FLOOR)
        own = _squared_(in_steps * steps[:, None, None]).add_(_FLOOR)
        table, bias = self.read_table(steps.log() - 3)[:, None, None].split([_WIDTH, 65], -1)
        # It reads a quarter of each energy's logarithm. The constants cost less on the weights.
        of_own, of_shifted, of_sizes = self.read.weight.split(64, 1)
        table = table + self.read.bias - of_shifted.sum(1) * (math.log(4) / 4)
        state = product(in_steps.abs().clamp_(max=1.0), of_sizes).add_(table)
        for energies, weight in ((own, of_own), (shifted, of_shifted)):
            state = add_linear_(state, torch.log(energies, out=reuse(energies)), weight / 4)
        for mix in self.mix:
            state = mix(state, extent)
        active, written = F.silu(state), self.write.weight.split(64)
        biases = (bias + self.write.bias).split(64, -1)
        return Expected(*(product(active, w).add_(b) for w, b in zip(written, biases, strict=True)))


def _squared_(values: Tensor) -> Tensor:
    return torch.mul(values, values, out=reuse(values))


class Grain(NamedTuple):
    """For a batch: `texture` (B,), 0 to 100; and where each image's corner lies, (B, 2) pixels."""

    texture: Tensor
    origins: Tensor


def textured(planes: Tensor, bins: Bins, grain: Grain) -> Tensor:
    """One plane (B, 1, H, W) with its grain, and inside its bins."""
    in_steps, network = block_dct(planes, bins.steps), _shipped(planes.device, planes.dtype)
    log_spread, grainy = network(planes, in_steps[:, 0], bins.steps.flatten(1), bins.extent)
    gate = ((grainy - _SURELY_FLAT) / (_SURELY_GRAINY - _SURELY_FLAT)).clamp(0, 1)
    by_block = (log_spread.mean(3, keepdim=True) * -_SMOOTH_FIRST).exp()
    wanted = grain.texture[:, None, None, None] / 100
    priorities = constant(_priorities, BLOCK, planes)
    # Its share is `early / (early + 1 - wanted)`, with `early = wanted * by_block * priorities`.
    late = (1 - wanted) / (wanted * by_block).clamp(min=1e-12)
    rows, columns = (
        (start[:, None] // BLOCK + torch.arange(count, device=planes.device)) % _PERIOD
        for start, count in zip(grain.origins.T, gate.shape[1:3], strict=True)
    )
    places = rows[:, :, None] * _PERIOD + columns[:, None]
    change = F.embedding(places, constant(_noise, _PERIOD, planes))
    for factor in ((log_spread * _EXPONENT).exp_(), gate * _GAIN * (wanted > 0)):
        change = torch.mul(change, factor, out=reuse(change))
    resistance = torch.addcmul(bins.steps[:, 0], late, bins.steps[:, 0] / priorities)
    offsets = in_steps - bins.indices
    moved = offsets.addcdiv(change[:, None], resistance[:, None]).clamp_(-HALF_WIDTH, HALF_WIDTH)
    return planes + block_idct(torch.sub(moved, offsets, out=reuse(moved)), bins.steps)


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
    """(period^2, 64), faint at the lowest frequencies, which would show as blotches."""
    # NumPy has frozen this generator, so every release and device has the same grain.
    values = np.random.RandomState(0).standard_normal((period * period, 64))
    frequency = np.hypot(*np.indices((BLOCK, BLOCK))).ravel()
    return torch.from_numpy(values * frequency**2 / (frequency**2 + _LOW_CUT**2)).to(like)


@cache
@torch.inference_mode(False)
def _shipped(device: torch.device, dtype: torch.dtype) -> Texture:
    return Texture.from_weights().to(device, dtype).requires_grad_(False)
