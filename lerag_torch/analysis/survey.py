"""The passes over every pixel: luma, its edges, and the damage map. The rest works on windows."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..history.damage_map import CELL, DamageMap
from ..history.record import Box, Compression
from ..jpeg.coefficients import bins_of
from ..jpeg.colour import inks_to_rgb, to_components
from ..jpeg.dct import BLOCK
from ..jpeg.hard_decoder import bin_centres
from ..jpeg.sampling import fit, pad_to_multiple
from ..picture import Picture
from ..support.cores import side_by_side
from ..support.tiles import Tile, joined, tiles_of
from ..support.windows import Window, cut

# From planes in gray levels and the last save's luma steps; see `Estimator`.
Estimate = Callable[[Tensor, Tensor], DamageMap]

_TILE, _MAP_PERIOD, _MAP_REACH = 768, 32, 64
# A step between neighbours counts as a whole edge from this many gray levels on.
FULL_EDGE = 8


class Survey:
    """What every search needs of a batch, as (B, C, H, W) of single bytes."""

    def __init__(self, picture: Picture, device: torch.device) -> None:
        self.picture, self.device = picture, device
        self.luma, self.clipped = self._by_tile(_luma).split(1, 1)

    @cached_property
    def chroma(self) -> Tensor:
        """Cb and Cr in gray levels."""
        return self._by_tile(_chroma)

    def edges(self) -> tuple[Tensor, Tensor, Tensor]:
        """For each cell's worth of a line, the sum of its steps from the line before.

        (B, H, W / 4) for rows, and (B, W, H / 4) for columns. Then which cells are clipped.
        """
        luma = pad_to_multiple(self.luma.short(), CELL, CELL)[:, 0]

        def along(lines: Tensor, axis: int) -> Tensor:
            steps = lines.diff(dim=axis, prepend=lines.narrow(axis, 0, 1)).abs_()
            steps = steps.clamp_(max=FULL_EDGE).byte().unflatten(3 - axis, (-1, CELL))
            return sum(steps.unbind(4 - axis))  # type: ignore[return-value]

        clipped = pad_to_multiple(self.clipped, CELL, CELL)[:, 0, 1::CELL, 1::CELL]
        return along(luma, 1), along(luma, 2).mT, clipped

    def _by_tile(self, planes_of: Callable[[Picture], Tensor]) -> Tensor:
        tiles = tiles_of(self.picture.size, _TILE, [(unit, unit) for unit in self.picture.unit])
        parts = (self.picture.part(t.rows, t.columns).to(self.device) for t in tiles)
        levels = (planes_of(part).round_().clamp_(-128, 127).to(torch.int8) for part in parts)
        return joined(tiles, map(Tile.kept, tiles, levels))


def has_own_luma(picture: Picture) -> bool:
    """Whether it is a JPEG whose first component is luma at full size."""
    if (jpeg := picture.jpeg) is None or jpeg.colour_space not in ("gray", "YCbCr"):
        return False
    return picture.unit == (BLOCK * jpeg.sampling[0][0], BLOCK * jpeg.sampling[0][1])


def _luma(part: Picture) -> Tensor:
    """And where it is clipped. libjpeg's luma is whole numbers, so rounding loses nothing."""
    if part.jpeg is not None and has_own_luma(part):
        luma = fit(bins_of(part.jpeg, [0], torch.float32).pixels(), *part.size)
        return torch.cat([luma, (luma + 0.5).abs() > 127], 1)
    images = inks_to_rgb(part.shown())
    clipped = (images - 0.5).abs().amax(1, True) > 127 / 255
    return torch.cat([to_components(images)[:, :1], clipped], 1)


def _chroma(part: Picture) -> Tensor:
    return (bin_centres(part.jpeg) if part.jpeg else to_components(part.shown()))[:, 1:]


def map_damage(
    estimate: Estimate, picture: Picture, last_saves: Sequence[Compression | None], like: Tensor
) -> DamageMap:
    """The damage from before each image's last save, in the dtype and on the device of `like`."""
    no_table = ((0,) * BLOCK,) * BLOCK
    steps = like.new_tensor([save.tables[0] if save else no_table for save in last_saves])
    # The estimator expects that save's grid to begin in the corner.
    shifts = [[(at + 8) % 16 - 8 for at in save.offset] if save else [0, 0] for save in last_saves]

    def shifted(planes: Tensor, per_pixel: float) -> Tensor:
        if not any(map(any, shifts)):
            return planes
        corners = [(round(down * per_pixel), round(across * per_pixel)) for down, across in shifts]
        whole = Box(0, 0, *planes.shape[2:])
        return cut(planes, [Window(n, at, whole) for n, at in enumerate(corners)], whole[2:])

    def of_tile(tile: Tile) -> Tensor:
        images = picture.part(tile.rows, tile.columns).to(like.device).shown().to(like.dtype)
        if picture.jpeg is not None:  # As a decoder would leave them.
            images = (images * 255).round() / 255
        found = estimate(shifted(to_components(inks_to_rgb(images)), 1), steps.flatten(1))
        return tile.kept(shifted(torch.stack(found, 1), -1 / CELL), CELL)

    needs = [(math.lcm(unit, _MAP_PERIOD), _MAP_REACH) for unit in picture.unit]
    tiles = tiles_of(picture.size, _TILE, needs)
    is_shared = like.is_cpu and len(tiles) > 1 and not torch.is_grad_enabled()
    return DamageMap(*joined(tiles, (side_by_side if is_shared else map)(of_tile, tiles)).unbind(1))
