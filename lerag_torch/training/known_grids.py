"""Histories that leave a faint grid, which the restorer is told of."""

import math
import random
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor

from ..jpeg.dct import BLOCK
from ..jpeg.tables import damage_level, libjpeg_tables
from ..jpeg.warping import Warp
from ..model.decoder import LERaG
from ..model.grid_free import Damage
from .crops import Crops
from .encoders import log_uniform, random_tables
from .histories import Aged, composite, evenly, graded, original, random_kernel, random_turn
from .saves import last_tables, palette_save, saved_with, web_save
from .teaching import taught

_UNIT = 2 * BLOCK
# The spread of the search's errors: in pixels, and in the logarithm of a table that it misses.
_PLACE_NOISE, _TABLE_NOISE = 0.06, 0.04


class OnGrid(NamedTuple):
    """A picture that was saved once and edited, and what is known of that save.

    Attributes:
        last: the tables of the JPEG save that is still to come, if any.
        tables: (2, 8, 8).
        warp: from a corner of a block to the picture.
        has_chroma: a block of chroma begins in that corner too.
        spacing: as in `Damage`.
    """

    aged: Aged
    last: Tensor | None
    tables: Tensor
    warp: Warp
    has_chroma: bool
    spacing: float = 0.0


def cropped_once(
    crops: Crops, side: int, rng: random.Random, teacher: LERaG | None = None
) -> OnGrid:
    """Then graded and saved, or saved about as coarsely. Else rounding recovers the indices."""
    truth = original(crops, side + _UNIT + BLOCK, rng)
    tables = torch.from_numpy(libjpeg_tables(round(log_uniform(rng, 7, 75)))).float()
    tables = random_tables(rng) if rng.random() < 0.15 else tables
    saved = saved_with(truth, tables)
    is_graded = rng.random() < 0.33
    is_in_place = rng.random() < (0.75 if is_graded else 0.1)
    top, left = (0, 0) if is_in_place else (rng.randrange(BLOCK), rng.randrange(BLOCK))
    images = [saved.image, truth, taught(teacher, saved, truth, rng)]
    images = [_moved(each, top, left) for each in images]
    if is_graded:
        (images, tables), last = _graded(images, tables, rng), _fine_tables(rng)
    else:
        level = torch.tensor([saved.level * log_uniform(rng, 0.35, 1.6)])
        last = Damage.of_level(level).steps.round().clamp(min=1).view(2, BLOCK, BLOCK)
    aged, has_chroma = evenly(images, saved.level), rng.random() < (0.85 if is_graded else 0.4)
    shift = _corner(has_chroma, rng) - torch.tensor([[top, left]])
    return OnGrid(aged, last, tables, Warp(torch.eye(2)[None], shift), has_chroma)


def warped_once(
    crops: Crops,
    side: int,
    rng: random.Random,
    teacher: LERaG | None = None,
    least_size: int = 0,
    composite_share: float = 0,
) -> OnGrid:
    """Resized or turned, perhaps graded, and then saved in any way.

    It shows `side` of its first samples, and had `least_size` pixels before a last small crop.
    """
    is_turned = rng.random() < 0.25
    scale = log_uniform(rng, *rng.choice(((0.62, 1), (0.7, 1), (0.75, 1.6))))
    scale = 1 if is_turned and rng.random() < 0.7 else scale
    span = max(side + 2 * _UNIT, math.ceil(least_size / scale))
    truth = original(crops, span, rng)
    tables = torch.from_numpy(libjpeg_tables(round(log_uniform(rng, 13, 82)))).float()
    subsampling = rng.choices(("4:2:0", "4:4:4"), (9, 1))[0]
    saved = saved_with(truth, tables, subsampling)
    images = [saved.image, truth, taught(teacher, saved, truth, rng)]

    degrees, turn_kernel = random_turn(rng)
    degrees *= is_turned
    size = round(span * scale)
    kernel, top, left = random_kernel(rng), rng.randrange(BLOCK), rng.randrange(BLOCK)
    images = [
        _moved(each.resize((size, size), kernel).rotate(degrees, turn_kernel), top, left)
        for each in images
    ]
    if rng.random() < 0.1:
        images, tables = _graded(images, tables, rng)
    if rng.random() < 0.15:
        tables = tables * rng.lognormvariate(0, _TABLE_NOISE)

    aged, last, ending = evenly(images, damage_level(tables[0])), None, rng.random()
    if rng.random() < composite_share:
        aged = composite(aged, crops, rng)
    if ending < 0.38:
        save = web_save if ending < 0.3 else palette_save
        aged = aged._replace(image=save(aged.image, rng).image, is_web=save is web_save)
    else:
        last = last_tables(rng) if rng.random() < 0.3 else _fine_tables(rng)

    has_chroma = subsampling == "4:2:0" and rng.random() < 0.85
    error = torch.tensor([[rng.gauss(0, _PLACE_NOISE) for _ in "yx"]])
    middle = size / 2 - torch.tensor([[top, left]]) + error
    turn = Warp.of(torch.full((1, 2), size / span), torch.tensor([math.radians(degrees)]), middle)
    warp = turn._replace(shift=turn(_corner(has_chroma, rng) - span / 2))
    return OnGrid(aged, last, tables.round().clamp(1, 255), warp, has_chroma, span / size)


def _graded(
    images: list[Image.Image], tables: Tensor, rng: random.Random
) -> tuple[list[Image.Image], Tensor]:
    """And the tables that they then seem to have had."""
    contrast, colour = rng.uniform(0.8, 1.45), rng.uniform(0.7, 1.6)
    gamma = rng.choice((1, 1, log_uniform(rng, 0.85, 1.2)))
    factors = contrast * torch.tensor([1, colour])[:, None, None]
    edit = graded(contrast, colour, gamma, rng.uniform(70, 180))
    return list(map(edit, images)), (tables * factors).round().clamp(1, 255)


def _fine_tables(rng: random.Random) -> Tensor:
    return torch.from_numpy(libjpeg_tables(rng.randint(68, 93))).float()


def _corner(has_chroma: bool, rng: random.Random) -> Tensor:
    return torch.tensor(
        [[_UNIT if has_chroma else rng.choice((BLOCK, _UNIT)) for _ in "yx"]]
    ).float()


def _moved(image: Image.Image, top: int, left: int) -> Image.Image:
    side = image.width - max(top, left)
    return image.crop((left, top, left + side, top + side))
