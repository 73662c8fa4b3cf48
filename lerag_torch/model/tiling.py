"""Restoring an image of any size in overlapping tiles."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..history.record import History
from ..jpeg.coefficients import JpegCoefficients, crop, largest_factors, ratio_of
from ..jpeg.dct import BLOCK
from ..jpeg.sampling import FULL, Ratio
from ..reading.picture import Stored, channels_of, part_of, size_of
from ..support.cores import side_by_side
from .components import Component, Rates, loop_for, restore_components, to_image
from .decoder import LERaG
from .loop import Loop, iterate
from .routes import Restorers, restore_part


class Tile(NamedTuple):
    """The pixels that it reads, and the corner from which its result is kept."""

    rows: slice
    columns: slice
    corner: tuple[int, int]


T = TypeVar("T")
Progress = Callable[[Sequence[Tile]], Iterable[Tile]]

# On a CPU, larger tiles lose more to cache misses and page faults than they save in margins.
_CPU_TILE = 768
_SMALLEST_TILE, _LARGEST_TILE = 256, 4096
# A generous bound on any preset's working memory, in float32.
_BYTES_PER_PIXEL = 1024
_EXTRA_REACH = 16


def tile_side(device: torch.device) -> int:
    """The side of a tile in pixels: on CUDA, what fits in half of the free memory."""
    if device.type != "cuda":
        return _CPU_TILE
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    free = torch.cuda.mem_get_info(device)[0] + cached
    return min(max(math.isqrt(free // (2 * _BYTES_PER_PIXEL)), _SMALLEST_TILE), _LARGEST_TILE)


@torch.no_grad()
def restore_tiled(
    model: LERaG,
    jpeg: JpegCoefficients,
    output_device: torch.device,
    side: int | None = None,
    progress: Progress = iter,
    components: Sequence[Tensor] = (),
) -> Tensor:
    """Soft-decode to gray, RGB or CMYK: float32 (B, C, H, W), before orientation.

    Tiles meet on block boundaries, so every block comes whole from one tile and keeps its bins.
    `components`, if given, are filled with what `LERaG.components` would return.
    """
    device = next(model.parameters()).device
    tiles = _tiles(
        jpeg.size, side, device, [_period_and_reach(model, jpeg, axis) for axis in (0, 1)]
    )
    rates = _file_rates(model, jpeg, device) if len(tiles) > 1 else {}
    shape = (len(jpeg), len(jpeg.indices), *jpeg.size)
    result = torch.empty(shape, dtype=torch.float32, device=output_device)

    def restore(tile: Tile) -> tuple[Tensor, list[Component]]:
        part = crop(jpeg, tile.rows, tile.columns).to(device)
        planes = restore_components(model, part, rates)
        return to_image(part, planes), planes

    for tile, (image, planes) in zip(progress(tiles), _each(model, restore, tiles), strict=True):
        _paste(image, result, tile, FULL)
        for number, whole in enumerate(components):
            _paste(planes[number].samples, whole, tile, ratio_of(jpeg, number))
    return result


@torch.no_grad()
def restore_routed(
    models: Restorers,
    stored: Stored,
    history: History,
    strength: float | None,
    output_device: torch.device,
    side: int | None = None,
    progress: Progress = iter,
) -> Tensor:
    """The same for `restore_part`."""
    is_jpeg, decoder = not isinstance(stored, Tensor), models.decoder
    if is_jpeg and history.route == "once" and strength in (None, history.strength):
        return restore_tiled(decoder, stored, output_device, side, progress)  # type: ignore[arg-type]
    device, channels = next(decoder.parameters()).device, channels_of(stored)
    # Any grid may be subsampled and shifted, and each pass needs context from the one before.
    scale = 2 if channels == 3 else 1
    unit, reach = (
        scale * decoder.luma.period,
        scale * max(decoder.luma.reach, Loop.reach) + _EXTRA_REACH,
    )
    needs = [(unit, reach)] * 2
    if not isinstance(stored, Tensor):
        own = (_period_and_reach(decoder, stored, axis) for axis in (0, 1))
        needs = [(math.lcm(unit, period), max(reach, own_reach)) for period, own_reach in own]
    tiles = _tiles(size_of(stored), side, device, needs)
    rates = {} if isinstance(stored, Tensor) else _file_rates(decoder, stored, device)
    result = torch.empty(1, channels, *size_of(stored), dtype=torch.float32, device=output_device)

    def restore(tile: Tile) -> Tensor:
        part = part_of(stored, tile.rows, tile.columns).to(device)
        origin = (tile.rows.start, tile.columns.start)
        return restore_part(models, part, history, strength, origin, rates)

    for tile, image in zip(progress(tiles), _each(decoder, restore, tiles), strict=True):
        _paste(image, result, tile, FULL)
    return result


def _each(model: LERaG, restore: Callable[[Tile], T], tiles: Sequence[Tile]) -> Iterator[T]:
    # Compiled code has its number of threads built in.
    is_eager_cpu = next(model.parameters()).is_cpu and model.luma.iterate is iterate
    return side_by_side(restore, tiles) if is_eager_cpu else map(restore, tiles)


def _tiles(
    size: tuple[int, int], side: int | None, device: torch.device, needs: Sequence[tuple[int, int]]
) -> list[Tile]:
    """`needs` has, for each axis, what a tile's origin must divide by, and its context."""
    side = tile_side(device) if side is None else side
    if side < 1:
        raise ValueError(f"the tile size must be positive, not {side}")
    axes = []
    for extent, (period, reach) in zip(size, needs, strict=True):
        margin = period * math.ceil(reach / period)
        # Nearly equal parts, so that no sliver pays for a whole margin.
        step = period * math.ceil(extent / math.ceil(extent / side) / period)
        axes.append(
            [
                (start, slice(max(start - margin, 0), min(start + step + margin, extent)))
                for start in range(0, extent, step)
            ]
        )
    return [Tile(rows, columns, (top, left)) for (top, rows), (left, columns) in product(*axes)]


def _paste(part: Tensor, whole: Tensor, tile: Tile, ratio: Ratio) -> None:
    """Copy a tile's result, from its corner on. Later tiles cover its far margins."""
    corner, origin = tile.corner, (tile.rows.start, tile.columns.start)
    top, left = (round(corner[axis] / ratio[axis]) for axis in (0, 1))
    above, beside = (round((corner[axis] - origin[axis]) / ratio[axis]) for axis in (0, 1))
    kept = part[..., above:, beside:]
    whole[..., top : top + kept.shape[-2], left : left + kept.shape[-1]] = kept


def _period_and_reach(model: LERaG, jpeg: JpegCoefficients, axis: int) -> tuple[int, int]:
    """In pixels: what a tile's origin must divide by, and the context that it needs."""
    loops = [loop_for(model, jpeg, component) for component in range(len(jpeg.indices))]
    unit = BLOCK * largest_factors(jpeg)[axis]
    period = unit * math.lcm(*(loop.period // BLOCK for loop in loops))
    reach = max(loop.reach * ratio_of(jpeg, number)[axis] for number, loop in enumerate(loops))
    return period, math.ceil(reach)


def _file_rates(model: LERaG, jpeg: JpegCoefficients, device: torch.device) -> Rates:
    rates = {}
    for component, indices in enumerate(jpeg.indices):
        found = loop_for(model, jpeg, component).file_rates(indices.flatten(-2)[:, None])
        if found is not None:
            rates[component] = found.to(device, model.luma.dtype)
    return rates
