"""Photos as if from another angle and distance, which a long run has not yet learnt by heart."""

import math
import random
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

# In natural logarithms. Shrinking afterwards wins back the sharpness that turning costs.
_MOST_SHRINKING, _MOST_STRETCH, _MOST_GAMMA = 0.7, 0.25, 0.35
# In radians. Most edges in photos are nearly level or upright.
_TYPICAL_TURN = 0.25
_KERNEL_REACH = 2


class Warp(NamedTuple):
    """Turns by `angle`, shrinks rows and columns by `factors`, and bends the tones by `gamma`."""

    angle: float
    factors: tuple[float, float]
    gamma: float

    @classmethod
    def random(cls, rng: random.Random) -> "Warp":
        """One that leaves a photo plausible."""
        shrinking, stretch = rng.uniform(0, _MOST_SHRINKING), rng.uniform(0, _MOST_STRETCH)
        factors = (math.exp(shrinking), math.exp(shrinking - stretch))
        gamma = math.exp(rng.uniform(-_MOST_GAMMA, _MOST_GAMMA))
        return cls(rng.gauss(0, _TYPICAL_TURN), factors, gamma)

    def span(self, side: int) -> int:
        """The side of the window that fills a square of this side."""
        slant = abs(math.cos(self.angle)) + abs(math.sin(self.angle))
        return math.ceil(side * max(self.factors) * slant) + 2 * _KERNEL_REACH

    def __call__(self, window: Tensor, side: int) -> Tensor:
        """The middle of a window, (1, C, span, span) in gray levels, as (1, C, side, side)."""
        rows, columns = (round(side * factor) for factor in self.factors)
        cosine, sine = math.cos(self.angle), math.sin(self.angle)
        matrix = [[cosine * columns, -sine * rows, 0], [sine * columns, cosine * rows, 0]]
        size = [1, window.shape[1], rows, columns]
        grid = F.affine_grid(torch.tensor([matrix]) / window.shape[3], size, align_corners=False)
        turned = F.grid_sample(window, grid, "bicubic", "border", align_corners=False)
        shrunk = F.interpolate(turned, (side, side), mode="bicubic", antialias=True)
        return (shrunk / 255).clamp(0, 1) ** self.gamma * 255
