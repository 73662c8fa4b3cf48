"""Restoring images of any size and number: cut into tiles, and packed into batches."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..history.damage_map import CELL, DamageMap
from ..history.plan import Plan, WithGrain
from ..history.record import Box, Compression
from ..jpeg.coefficients import JpegCoefficients, crop, largest_factors, ratio_of
from ..jpeg.dct import BLOCK
from ..jpeg.sampling import Ratio, fit
from ..picture import Picture
from ..support.cores import side_by_side
from ..support.heap import releasing
from ..support.tiles import Needs, Progress, Tile, batch_pixels, tile_side, tiles_of
from ..support.windows import in_batches
from . import texture
from .components import Rates, loop_for, restore_components, to_image
from .decoder import LERaG
from .execution import Models, carry_out
from .loop import Loop, iterate

Item = TypeVar("Item")
Result = TypeVar("Result")

_EXTRA_REACH = 16


class Work(NamedTuple):
    """One image, what is to be done to it, and its map if the plan reads one."""

    picture: Picture
    plan: Plan
    found: DamageMap | None = None
    rates: Rates | None = None

    def within(self, tile: Tile) -> "Work":
        """The work on the pixels that a tile reads."""
        rows, columns = tile[:2]
        box = Box.between(rows.start, columns.start, rows.stop, columns.stop)
        if box[2:] == self.picture.size:
            return self
        cells = [slice(span.start // CELL, -(-span.stop // CELL)) for span in (rows, columns)]
        found = self.found and DamageMap(*(field[:, *cells] for field in self.found))
        return Work(self.picture.part(rows, columns), self.plan.within(box), found, self.rates)


def divided(models: Models, work: Work, side: int | None) -> tuple[Work, list[Tile]]:
    """The tiles of a work, and the work with what they need to know of the whole."""
    decoder, (picture, plan, *_) = models.decoder, work
    side = tile_side(decoder.device) if side is None else side
    tiles = tiles_of(picture.size, side, _needs(decoder, picture, plan))
    if len(tiles) > 1 and plan.decodes_file and picture.jpeg is not None:
        work = work._replace(rates=_file_rates(decoder, picture.jpeg))
    return work, tiles


@torch.no_grad()
def restore_all(
    models: Models,
    works: Sequence[Work],
    output_device: torch.device,
    side: int | None = None,
    progress: Progress = iter,
) -> list[Tensor]:
    """Gray, RGB or CMYK for each work: float32 (C, H, W), before orientation.

    Tiles meet on block boundaries, so every block comes whole from one tile and keeps its bins.
    """
    results: list[Tensor] = []
    pieces: list[_Piece] = []
    for number, work in enumerate(works):
        shape = (work.picture.channels, *work.picture.size)
        results.append(torch.empty(shape, dtype=torch.float32, device=output_device))
        work, tiles = divided(models, work, side)
        pieces += [_Piece(number, tile, work.within(tile)) for tile in tiles]
    batches = list(_packed(models.decoder, pieces))

    def restore(batch: Sequence[_Piece]) -> None:
        images = restore_together(models, [piece.work for piece in batch]).to(output_device)
        # Here, since a copy on the main thread would set all cores spinning beside the workers.
        for (number, tile, _), image in zip(batch, images, strict=True):
            results[number][:, tile.kept_rows, tile.kept_columns] = tile.kept(image)

    is_slow = any(work.plan.steps for work in works)
    list(zip(progress(batches), _each(models.decoder, restore, batches, is_slow), strict=True))
    return results


def restore_together(models: Models, works: Sequence[Work]) -> Tensor:
    """One batch of works that share a `Picture.kind`, each padded to the largest."""
    picture = Picture.stacked([work.picture for work in works]).to(models.decoder.device)
    found = None
    if any(work.plan.reads_map for work in works):
        cells = [-(-side // CELL) for side in picture.size]
        maps = {n: fit(torch.stack(w.found, 1), *cells) for n, w in enumerate(works) if w.found}
        unread = next(iter(maps.values()))
        found = DamageMap(*torch.cat([maps.get(n, unread) for n in range(len(works))]).unbind(1))
    return carry_out(models, picture, [work.plan for work in works], found, works[0].rates)


@torch.no_grad()
def tiled_components(
    model: LERaG, jpeg: JpegCoefficients, side: int | None = None
) -> tuple[Tensor, list[Tensor]]:
    """What `restore_all` gives for a file alone, and what `LERaG.components` would; on the CPU."""
    work, tiles = divided(Models(model), Work(Picture(jpeg=jpeg), Plan(decodes_file=True)), side)
    image = torch.empty(len(jpeg.indices), *jpeg.size, dtype=torch.float32, device="cpu")
    wholes = [image.new_empty(1, *(BLOCK * n for n in each.shape[1:3])) for each in jpeg.indices]

    def restore(tile: Tile) -> None:
        part = crop(jpeg, tile.rows, tile.columns).to(model.device)
        planes = restore_components(model, part, work.rates)
        image[:, tile.kept_rows, tile.kept_columns] = tile.kept(to_image(part, planes)[0])
        for number, (whole, plane) in enumerate(zip(wholes, planes, strict=True)):
            own = _in_samples(tile, jpeg.size, ratio_of(jpeg, number), whole.shape[1:])
            whole[:, own.kept_rows, own.kept_columns] = own.kept(plane.samples)

    list(_each(model, restore, tiles))
    return image, wholes


def _in_samples(tile: Tile, size: Sequence[int], ratio: Ratio, padded: Sequence[int]) -> Tile:
    """The tile on a component's grid. One at the image's edge takes in the padding there."""
    spans = (
        slice(round(span.start / by), end if span.stop == side else round(span.stop / by))
        for span, side, by, end in zip(tile, [*size] * 2, ratio * 2, [*padded] * 2, strict=True)
    )
    return Tile(*spans)


class _Piece(NamedTuple):
    number: int
    tile: Tile
    work: Work


def _packed(decoder: LERaG, pieces: Sequence[_Piece]) -> Iterator[list[_Piece]]:
    groups: dict[Hashable, list[_Piece]] = defaultdict(list)
    for piece in pieces:
        picture, plan, _, rates = piece.work
        mixes = picture.jpeg is None or (decoder.takes_mixed_sizes and picture.can_be_padded)
        own_rates = piece.number if rates else None
        groups[picture.kind, mixes or picture.size, plan.decodes_file, own_rates].append(piece)
    for group in groups.values():
        yield from in_batches(group, lambda p: p.work.picture.size, batch_pixels(decoder.device))


def _each(
    model: LERaG, work: Callable[[Item], Result], items: Sequence[Item], is_slow: bool = False
) -> Iterator[Result]:
    if model.device.type != "cpu":
        return map(work, items)
    # Compiled code has its number of threads built in.
    results = side_by_side(work, items) if model.luma.iterate is iterate else map(work, items)
    return releasing(results, len(items), is_slow)


def _needs(decoder: LERaG, picture: Picture, plan: Plan) -> Needs:
    needs = [(unit, 0) for unit in picture.unit]
    if plan.decodes_file and picture.jpeg is not None:
        needs = [_period_and_reach(decoder, picture.jpeg, axis) for axis in (0, 1)]
        needs = [(period, reach + texture.REACH * bool(plan.texture)) for period, reach in needs]
    if not plan.steps:
        return needs
    # Any grid may be subsampled and shifted, and each pass needs context from the one before.
    ratio = 2 if picture.channels == 3 else 1
    saves = [each for _, step in plan.steps for each in step if isinstance(each, Compression)]
    scale = max([1.0, *(max(each._resize.scales) for each in saves if each._resize)])
    reach = math.ceil(scale * (ratio * max(decoder.luma.reach, Loop.reach) + _EXTRA_REACH))
    reach += texture.REACH * any(isinstance(step, WithGrain) for _, step in plan.steps)
    unit = ratio * decoder.luma.period
    return [(math.lcm(unit, period), max(reach, own_reach)) for period, own_reach in needs]


def _period_and_reach(model: LERaG, jpeg: JpegCoefficients, axis: int) -> tuple[int, int]:
    loops = [loop_for(model, jpeg, component) for component in range(len(jpeg.indices))]
    unit = BLOCK * largest_factors(jpeg)[axis]
    period = unit * math.lcm(*(loop.period // BLOCK for loop in loops))
    reach = max(loop.reach * ratio_of(jpeg, number)[axis] for number, loop in enumerate(loops))
    return period, math.ceil(reach)


def _file_rates(model: LERaG, jpeg: JpegCoefficients) -> Rates:
    rates = {}
    for component, indices in enumerate(jpeg.indices):
        found = loop_for(model, jpeg, component).file_rates(indices.flatten(-2)[:, None])
        if found is not None:
            rates[component] = found.to(model.device, model.luma.dtype)
    return rates
