"""Dividing an image of any size into overlapping tiles."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby, product
from typing import Any, NamedTuple

import torch
from torch import Tensor

# For each axis: what a tile's origin must divide by, and the context that it needs.
Needs = Sequence[tuple[int, int]]

# On a CPU, larger tiles lose more to cache misses and page faults than they save in margins.
_CPU_TILE, _CPU_BATCH = 768, 150_000
_SMALLEST_TILE, _LARGEST_TILE = 256, 4096
# A generous bound on any preset's working memory, in float32.
_BYTES_PER_PIXEL = 1024


class Tile(NamedTuple):
    """The pixels that it reads, and those of them whose result is kept."""

    rows: slice
    columns: slice
    kept_rows: slice
    kept_columns: slice

    @property
    def origin(self) -> tuple[int, int]:
        """Of what it reads."""
        return self.rows.start, self.columns.start

    def kept(self, result: Tensor, pixels: int = 1) -> Tensor:
        """Its own part of a result (..., h, w) that has one value for so many `pixels` a side."""
        rows, columns = (
            slice((own.start - start) // pixels, -((start - own.stop) // pixels))
            for own, start in zip(self[2:], self.origin, strict=True)
        )
        return result[..., rows, columns]


Progress = Callable[[Sequence[Any]], Iterable[Any]]


def tile_side(device: torch.device) -> int:
    """The side of a tile in pixels: on CUDA, what fits in half of the free memory."""
    if device.type != "cuda":
        return _CPU_TILE
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    free = torch.cuda.mem_get_info(device)[0] + cached
    return min(max(math.isqrt(free // (2 * _BYTES_PER_PIXEL)), _SMALLEST_TILE), _LARGEST_TILE)


def batch_pixels(device: torch.device) -> int:
    """How many pixels of small images are worth one batch."""
    return tile_side(device) ** 2 if device.type == "cuda" else _CPU_BATCH


def tiles_of(size: Sequence[int], side: int, needs: Needs) -> list[Tile]:
    """Row by row. Each keeps at most about `side` pixels a side."""
    if side < 1:
        raise ValueError(f"the tile size must be positive, not {side}")
    axes = []
    for extent, (period, reach) in zip(size, needs, strict=True):
        margin = period * math.ceil(reach / period)
        # Nearly equal parts, so that no sliver pays for a whole margin.
        step = period * math.ceil(extent / math.ceil(extent / side) / period)
        # A flipped view counts its periods from the far end, so tiles must end as the image does.
        margins = (margin, margin and margin + extent % period), (0, 0)
        axes.append(
            [
                [slice(max(at - a, 0), min(at + step + b, extent)) for a, b in margins]
                for at in range(0, extent, step)
            ]
        )
    return [Tile(rows[0], columns[0], rows[1], columns[1]) for rows, columns in product(*axes)]


def joined(tiles: Sequence[Tile], parts: Iterable[Tensor]) -> Tensor:
    """The whole, from the kept part of each tile."""
    parts = list(parts)  # Joining while workers make more would set all cores spinning beside them.
    if len(tiles) == 1:
        return parts[0]
    rows = groupby(zip(tiles, parts, strict=True), key=lambda pair: pair[0].kept_rows.start)
    return torch.cat([torch.cat([part for _, part in row], -1) for _, row in rows], -2)
