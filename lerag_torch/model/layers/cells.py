"""Layers and layouts of the trained stages.

Features go last, (B, rows, columns, C), on a grid of 4x4 cells or of 8x8 blocks. That is where
both convolutions and linear layers are fastest.
"""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...jpeg.extent import Extent, masked
from ...jpeg.sampling import repeat_edges
from ...support.buffers import is_eager_on_cpu, packed, reuse, stored
from ...support.products import product, suits_onednn

CELL = 4
CELL_AREA = CELL * CELL


class Linear(nn.Linear):
    """One whose large products take the fastest way."""

    def forward(self, features: Tensor) -> Tensor:
        return product(features, self.weight, self.bias)


def linear(inputs: int, outputs: int, gain: float = 1.0, bias: float = 0.0) -> nn.Linear:
    """A layer whose default initial weights are multiplied by `gain`."""
    layer = Linear(inputs, outputs)
    with torch.no_grad():
        layer.weight.mul_(gain)
        layer.bias.fill_(bias)
    return layer


def padded_cells(planes: Tensor, lead: int, trail: int) -> Tensor:
    """`planes_to_cells`, with the border repeated before and after each axis."""
    return planes_to_cells(stored(repeat_edges(planes, (lead, trail, lead, trail))))


def convolve(
    features: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    padding: int | tuple[int, int] = 0,
    groups: int = 1,
    stride: int = 1,
) -> Tensor:
    """`conv2d` with features last."""
    result = F.conv2d(features.permute(0, 3, 1, 2), weight, bias, stride, padding, groups=groups)
    return result.permute(0, 2, 3, 1)


class Mixer(nn.Conv2d):
    """The features, plus a 3x3 convolution of their activation.

    With a `rank` it is lean: columns of 3 cells give that many features, and rows of 3 of those
    give the change. Its activation is then the hard swish, which a CPU computes faster.
    """

    def __init__(self, channels: int, rank: int = 0) -> None:
        super().__init__(rank or channels, channels, (1, 3) if rank else 3)
        self.columns = nn.Conv2d(channels, rank, (3, 1), bias=False) if rank else None
        self.activation = F.hardswish if rank else F.silu

    def forward(self, features: Tensor, extent: Extent | None = None) -> Tensor:
        active = masked(self.activation(features), extent)
        if self.columns is not None:
            active = convolve(active, self.columns.weight, None, (1, 0))
        change = convolve(active, self.weight, self.bias, (self.kernel_size[0] // 2, 1))
        return torch.add(features, change, out=reuse(change))


def add_linear_(total: Tensor, features: Tensor, weight: Tensor) -> Tensor:
    """`total + features @ weight.T`; in place, where autograd allows."""
    if suits_onednn(features, weight):
        return total.add_(product(features, weight))
    rows = stored(total).flatten(0, -2)
    return torch.addmm(rows, features.flatten(0, -2), weight.T, out=reuse(rows)).view_as(total)


def planes_to_cells(planes: Tensor) -> Tensor:
    """(B, P, H, W) to (B, H / 4, W / 4, P * 16)."""
    grid = planes.unflatten(3, (-1, CELL)).unflatten(2, (-1, CELL))
    return packed(grid.permute(0, 2, 4, 1, 3, 5)).flatten(3)


def cells_to_planes(cells: Tensor) -> Tensor:
    """The inverse of `planes_to_cells`. Planes are never in bfloat16."""
    cells = cells.float() if cells.dtype == torch.bfloat16 else cells
    grid = cells.unflatten(3, (-1, CELL, CELL)).permute(0, 3, 1, 4, 2, 5)
    return packed(grid).flatten(4).flatten(2, 3)


def blocks_to_features(coefficients: Tensor) -> Tensor:
    """(B, P, rows, columns, 64) to (B, rows, columns, P * 64)."""
    return coefficients.movedim(1, 3).flatten(3)


def deal_blocks(blocks: Tensor) -> Tensor:
    """Deal each block's 4 C features out to its four cells: (B, h, w, 4 C) to (B, 2 h, 2 w, C)."""
    dealt = stored(blocks.unflatten(3, (2, -1)).transpose(2, 3).contiguous())
    return dealt.flatten(1, 2).unflatten(3, (2, -1)).flatten(2, 3)


def add_blocks(cells: Tensor, blocks: Tensor) -> Tensor:
    """`cells + deal_blocks(blocks)` in one pass. One block may stand for all."""
    dealt = blocks.unflatten(3, (2, -1)).transpose(2, 3)
    pairs = cells.reshape(cells.shape[0], -1, 2, cells.shape[2] // 2, 2 * cells.shape[3])
    return stored(pairs + dealt).reshape(cells.shape)


def for_each_cell(weight: Tensor) -> Tensor:
    """The weight on `join_cells` that applies `weight` to each of a block's four cells."""
    own = torch.eye(4, dtype=weight.dtype, device=weight.device)
    return (own[:, None, :, None] * weight[:, None]).flatten(2).flatten(0, 1)


def read_blocks(cells: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """`F.linear(join_cells(cells), weight, bias)`, without the copy."""
    if is_eager_on_cpu(cells) and not (cells.shape[1] % 2 or cells.shape[2] % 2):
        # Each row of blocks as an image of its own, since strides slow oneDNN down.
        rows = cells.reshape(-1, 2, cells.shape[2] // 2, 2 * cells.shape[3])
        kernel = weight.unflatten(1, (2, 1, -1)).permute(0, 3, 1, 2)
        return convolve(rows, kernel, bias)[:, 0].unflatten(0, (len(cells), -1))
    kernel = weight.unflatten(1, (2, 2, -1)).permute(0, 3, 1, 2)
    return convolve(cells, kernel, bias, stride=2)


def join_cells(cells: Tensor) -> Tensor:
    """Gather the features of each block's four cells: (B, 2 h, 2 w, C) to (B, h, w, 4 C)."""
    return stored(cells.unflatten(2, (-1, 2)).unflatten(1, (-1, 2)).transpose(2, 3)).flatten(3)
