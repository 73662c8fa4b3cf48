"""Moving between today's pixels and an earlier grid that was resized or turned."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from torch import Tensor

from ..history.record import Corner, Resize
from .sampling import repeat_edges

_SLACK = 0.03
_LOBES = np.arange(5) + 0.5
_LANCZOS = np.sinc(_LOBES) * np.sinc(_LOBES / len(_LOBES))
_HALFWAY = (_LANCZOS / (2 * _LANCZOS.sum())).tolist()


class Warp(NamedTuple):
    """B maps of (row, column): `x` goes to `shift + matrix @ x`. Pixel n lies at n + 1/2.

    Shape:
        - matrix: (B, 2, 2)
        - shift: (B, 2)
    """

    matrix: Tensor
    shift: Tensor

    @classmethod
    def of(cls, scales: Tensor, angle: Tensor, shift: Tensor) -> "Warp":
        """A resize by `scales`, (B, 2), then a turn anticlockwise by `angle`, (B,), in radians."""
        cos, sin = angle.cos(), angle.sin()
        return cls(torch.stack([cos, -sin, sin, cos], 1).view(-1, 2, 2) * scales[:, None], shift)

    @classmethod
    def of_resizes(cls, resizes: Sequence[Resize], like: Tensor) -> "Warp":
        """From their earlier grids to today's pixels."""
        listed = like.new_tensor([(*each.scales, each.angle, *each.phases) for each in resizes])
        return cls.of(listed[:, :2], listed[:, 2], listed[:, 3:])

    def __call__(self, places: Tensor) -> Tensor:
        """Where places (B, ..., 2) go. Not by a matrix product, which TF32 would round."""
        ones = [1] * (places.ndim - 2)
        down, across = self.matrix.view(-1, *ones, 2, 2).unbind(-1)
        return self.shift.view(-1, *ones, 2) + down * places[..., :1] + across * places[..., 1:]

    def inverse(self) -> "Warp":
        """The way back."""
        a, b, c, d = self.matrix.flatten(1).unbind(1)
        matrix = (torch.stack([d, -b, -c, a], 1) / (a * d - b * c)[:, None]).view(-1, 2, 2)
        return Warp(matrix, -(matrix * self.shift[:, None]).sum(2))

    def sample(self, planes: Tensor, size: tuple[int, int]) -> Tensor:
        """(B, C, *size): each pixel has the value of `planes` at the place to which it goes."""
        return self.sample_refined(refined(planes), size)

    def sample_refined(self, finer: Tensor, size: tuple[int, int], mode: str = "bicubic") -> Tensor:
        """The same from `refined` planes, which several warps can share."""
        rows, columns = (
            torch.arange(side, dtype=self.shift.dtype, device=finer.device) + 0.5 for side in size
        )
        # `grid_sample` takes (column, row), from -1 at the first pixel to 1 at the last.
        unit = 4 / self.shift.new_tensor(finer.shape[:1:-1]).sub(1).clamp(min=1)
        down, across = (self.matrix.flip(1) * unit[:, None])[..., None, None].unbind(2)
        start = ((self.shift.flip(1) - 0.5) * unit - 1)[..., None, None]
        # With the pair as its last axis, the sum would take several times as long.
        grid = ((start + down * rows[:, None]) + across * columns).movedim(1, 3)
        return F.grid_sample(finer, grid.to(finer.dtype), mode, "border", align_corners=True)


def refined(planes: Tensor) -> Tensor:
    """Twice as dense. Bicubic sampling alone loses the finest detail, where the artefacts are."""
    return _doubled(_doubled(planes, 3), 2)


def matrix_of(resize: Resize) -> NDArray[np.float64]:
    """That of its `Warp`, on the host."""
    cos, sin = math.cos(resize.angle), math.sin(resize.angle)
    return np.array([[cos, -sin], [sin, cos]]) * resize.scales


def covering(resize: Resize, size: Corner, unit: int) -> tuple[Resize, Corner]:
    """The whole units of an earlier grid that cover an image: from their corner, and their size."""
    matrix = matrix_of(resize) * unit
    corners = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * size
    units = np.linalg.solve(matrix, (corners - resize.phases).T)
    # With some slack, or a fit that is a hair off would add an empty unit.
    first, last = np.floor(units.min(1) + _SLACK), np.ceil(units.max(1) - _SLACK)
    rows, columns = ((last - first).clip(min=1).astype(int) * unit).tolist()
    return resize.moved(*(matrix @ first).tolist()), (rows, columns)


def _doubled(planes: Tensor, axis: int) -> Tensor:
    """With a Lanczos-interpolated sample between each two along an axis."""
    count, reach = planes.shape[axis], len(_HALFWAY)
    widths = (0, 0, reach - 1, reach) if axis == 2 else (reach - 1, reach, 0, 0)
    framed = repeat_edges(planes, widths)
    halfway = torch.zeros_like(planes)
    for distance, weight in enumerate(_HALFWAY):
        for start in (reach - 1 - distance, reach + distance):
            halfway.add_(framed.narrow(axis, start, count), alpha=weight)
    both = torch.stack([planes, halfway], axis + 1).flatten(axis, axis + 1)
    return both.narrow(axis, 0, 2 * count - 1)
