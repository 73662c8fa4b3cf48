"""A small network that sees where the blocks of a resized or turned save lie."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..jpeg.dct import BLOCK, dct_atoms
from ..jpeg.sampling import downsample, repeat_edges
from ..support.buffers import without_autocast
from .layers.cells import Mixer, convolve, linear, read_blocks

_WAVES, _SPOTS, _COLOUR_SPOTS, _CHANNELS, _DEPTH = 16, 16, 8, 48, 3
_COLOUR_SIDE = 5


def _spots(count: int, side: int, width: float) -> Tensor:
    """Random filters that look at a few pixels, and so can tell just where an edge lies."""
    bell = (-(((torch.arange(side) - (side - 1) / 2) / width) ** 2)).exp()
    spots = torch.randn(count, side, side) * bell * bell[:, None]
    spots = spots - bell * bell[:, None] * spots.sum((1, 2), keepdim=True) / bell.sum() ** 2
    return F.normalize(spots.flatten(1), dim=1).view(count, 1, side, side)


class Locator(nn.Module):
    """Each 4x4 cell guesses its place in a block. Only the sum of many guesses is worth much.

    A guess is the expected value of `exp(2 pi i place / period)`, so an unsure one is small.
    A new locator guesses nothing.

    Shape:
        - planes: Y or YCbCr (B, C, H, W) in gray levels, with sides that divide by 4.
        - Output: (B, H / 4, W / 4, 2, 2, 2): luma's period of 8 and chroma's of 16; rows and
          columns; the real and the imaginary part.
    """

    def __init__(self) -> None:
        super().__init__()
        waves = dct_atoms(BLOCK)[3 : 3 + 2 * _WAVES : 2]
        self.atoms = nn.Parameter(
            torch.cat([waves.view(-1, 1, BLOCK, BLOCK), _spots(_SPOTS, BLOCK, 1.6)])
        )
        self.colour_atoms = nn.Parameter(_spots(_COLOUR_SPOTS, _COLOUR_SIDE, 1.6))
        self.read = linear(4 * (_WAVES + _SPOTS + _COLOUR_SPOTS), _CHANNELS, gain=2.0)
        self.mix = nn.ModuleList(Mixer(_CHANNELS) for _ in range(_DEPTH))
        self.guess = linear(_CHANNELS, 8, gain=0.0)

    def forward(self, planes: Tensor) -> Tensor:
        with without_autocast(planes.device):
            energies = _codes(planes[:, :1], self.atoms, 2).square()
            colour = energies.new_zeros(*energies.shape[:3], _COLOUR_SPOTS)
            for plane in (
                downsample(planes[:, 1:], (2, 2)).split(1, 1) if planes.shape[1] > 1 else ()
            ):
                colour = colour + _codes(2 * plane, self.colour_atoms, 1).square()
        logs = torch.cat([energies, colour], -1).add_(0.4).log_().sub_(1)
        cells = read_blocks(logs, self.read.weight / 2, self.read.bias)
        for layer in self.mix:
            cells = layer(cells)
        return self.guess(F.silu(cells)).to(planes.dtype).unflatten(-1, (2, 2, 2))


def _codes(plane: Tensor, atoms: Tensor, stride: int) -> Tensor:
    margin = (atoms.shape[-1] - stride) // 2
    framed = repeat_edges(plane, (margin,) * 4).movedim(1, 3)
    return convolve(framed, atoms - atoms.mean((2, 3), keepdim=True), stride=stride)
