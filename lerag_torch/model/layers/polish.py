"""The grid-free restorer's last step, which sees luma and colour together at full size.

Over half of a colour picture's error lies in chroma, and most of that in its finest detail.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...jpeg.extent import Extent, masked
from ...jpeg.sampling import downsample, interpolate
from .cells import convolve, linear

_PAIR = (2, 2)
_LAYERS = 3


class Polish(nn.Module):
    """Gated convolutions on the grid of chroma's samples. A new one changes nothing.

    Shape:
        - restored, given: YCbCr (B, 3, H, W) in gray levels.
        - slopes: (B, 2, H / 2, W / 2); state: chroma's, (B, H / 8, W / 8, channels).
        - unit: (B, 1, 1, 1), about the size of the errors.
    """

    def __init__(self, channels: int, width: int) -> None:
        super().__init__()
        self.read = linear(2 * 12 + 3 + 2, width, gain=1.5)
        self.read_state = linear(channels, 16 * width // 4, gain=0.5)
        self.lift = linear(width // 4, width)
        self.mix = nn.ModuleList(nn.Conv2d(width, width, 3) for _ in range(_LAYERS))
        self.gates = nn.ModuleList(linear(width, width) for _ in range(_LAYERS))
        self.write = linear(width, 12, gain=0.0)

    def forward(
        self,
        restored: Tensor,
        given: Tensor,
        slopes: Tensor,
        state: Tensor,
        unit: Tensor,
        extent: Extent | None,
    ) -> Tensor:
        """The change to `restored`."""
        means = downsample(restored, _PAIR)
        fine = (
            torch.cat([restored - interpolate(means, _PAIR, "nearest"), given - restored], 1) / unit
        )
        # Squashed, since an edge is a hundred times as high as the errors beside it.
        fine = F.pixel_unshuffle(fine / (fine.abs() + 1).sqrt(), 2)
        features = torch.cat([fine, means / 32, slopes], 1).permute(0, 2, 3, 1)
        dealt = F.pixel_shuffle(self.read_state(state).permute(0, 3, 1, 2), 4).permute(0, 2, 3, 1)
        features = self.read(features) + self.lift(dealt)
        for mix, gate in zip(self.mix, self.gates, strict=True):
            mixed = convolve(masked(features, extent), mix.weight, mix.bias, 1)  # type: ignore[arg-type]
            features = features + mixed * F.silu(gate(features + mixed))
        change = self.write(features).to(restored.dtype).permute(0, 3, 1, 2)
        return F.pixel_shuffle(change, 2) * unit
