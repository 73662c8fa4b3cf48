"""Restoring an image of any size in overlapping tiles."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise, product

import torch
from torch import Tensor

from ..jpeg.coefficients import JpegCoefficients, crop, largest_factors, ratio_of
from ..jpeg.dct import BLOCK
from ..jpeg.sampling import FULL, Ratio
from .components import Rates, loop_for, restore_components, to_image
from .decoder import LERaG

Tile = tuple[slice, slice]
Progress = Callable[[Sequence[Tile]], Iterable[Tile]]

# On a CPU, larger tiles lose more to cache misses and page faults than they save in margins.
_CPU_TILE = 768
_SMALLEST_TILE, _LARGEST_TILE = 256, 4096
# A generous bound on any preset's working memory, in float32.
_BYTES_PER_PIXEL = 1024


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
    """Gray, RGB or CMYK as float32 (B, C, H, W), before orientation.

    Tiles meet on block boundaries, so every block comes whole from one tile and keeps its bins.
    `components`, if given, are filled with what `LERaG.components` would return.
    """
    device = next(model.parameters()).device
    side = tile_side(device) if side is None else side
    if side < 1:
        raise ValueError(f"the tile size must be positive, not {side}")
    periods, margins = zip(*(_period_and_margin(model, jpeg, axis) for axis in (0, 1)), strict=True)
    down, across = (_spans(jpeg.size[axis], side, periods[axis]) for axis in (0, 1))
    tiles = list(product(down, across))
    rates = _file_rates(model, jpeg, device) if len(tiles) > 1 else {}
    result = torch.empty(len(jpeg), len(jpeg.indices), *jpeg.size, device=output_device)
    for tile in progress(tiles):
        rows, columns = (
            slice(max(span.start - margin, 0), min(span.stop + margin, extent))
            for span, margin, extent in zip(tile, margins, jpeg.size, strict=True)
        )
        part = crop(jpeg, rows, columns).to(device)
        planes = restore_components(model, part, rates)
        corner, origin = (tile[0].start, tile[1].start), (rows.start, columns.start)
        _paste(to_image(part, planes), result, corner, origin, FULL)
        for number, whole in enumerate(components):
            _paste(planes[number].samples, whole, corner, origin, ratio_of(jpeg, number))
    return result


def _paste(
    part: Tensor, whole: Tensor, corner: tuple[int, int], origin: tuple[int, int], ratio: Ratio
) -> None:
    """Copy a part that begins at `origin`, from `corner` on. Later tiles cover its far margins."""
    top, left = (round(corner[axis] / ratio[axis]) for axis in (0, 1))
    above, beside = (round((corner[axis] - origin[axis]) / ratio[axis]) for axis in (0, 1))
    kept = part[..., above:, beside:]
    whole[..., top : top + kept.shape[-2], left : left + kept.shape[-1]] = kept


def _period_and_margin(model: LERaG, jpeg: JpegCoefficients, axis: int) -> tuple[int, int]:
    """In pixels: what a tile's origin must divide by, and the context that it needs."""
    loops = [loop_for(model, jpeg, component) for component in range(len(jpeg.indices))]
    unit = BLOCK * largest_factors(jpeg)[axis]
    period = unit * math.lcm(*(loop.period // BLOCK for loop in loops))
    reach = max(loop.reach * ratio_of(jpeg, number)[axis] for number, loop in enumerate(loops))
    return period, period * math.ceil(reach / period)


def _spans(extent: int, side: int, period: int) -> list[slice]:
    """Nearly equal parts, so that no sliver pays for a whole margin."""
    count = math.ceil(extent / side)
    step = period * math.ceil(extent / count / period)
    return [slice(*ends) for ends in pairwise([*range(0, extent, step), extent])]


def _file_rates(model: LERaG, jpeg: JpegCoefficients, device: torch.device) -> Rates:
    rates = {}
    for component, indices in enumerate(jpeg.indices):
        found = loop_for(model, jpeg, component).file_rates(indices.flatten(-2)[:, None])
        if found is not None:
            rates[component] = found.to(device, model.luma.dtype)
    return rates
