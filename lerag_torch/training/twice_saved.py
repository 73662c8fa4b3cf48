"""Batches of crops that were saved, cropped or resized, and saved again."""

import math
import random
from typing import NamedTuple

import numpy as np
import torch
from kornia.filters import gaussian_blur2d
from torch import Tensor

from ..jpeg.coefficients import JpegCoefficients
from ..jpeg.dct import BLOCK
from ..jpeg.encoder import SUBSAMPLINGS, compress
from ..jpeg.hard_decoder import bin_centres, hard_decode
from ..jpeg.resizing import KERNELS, Axis, apply
from ..jpeg.tables import libjpeg_tables
from ..jpeg.two_saves import UNIT, TwoSaves
from ..support.images import from_pillow
from .crops import Crops
from .encoders import log_uniform, random_tables
from .histories import original
from .pages import overlay

_GRAY_SHARE, _CROPPED_SHARE = 0.35, 0.36
_KERNEL_SHARES: dict[str, float] = {
    "bicubic": 7,
    "lanczos": 7,
    "triangle": 3,
    "bilinear": 3,
    "area": 2,
}
_KERNEL_SHARES |= {"sharp bicubic": 1, "catmull-rom": 1, "mitchell": 1, "lanczos 4": 0.5}
_LAYOUT_SHARES = {"4:2:0": 16, "4:4:4": 3, "4:2:2": 1}
# Of the crops that are not as the solver is told. It must learn to know them.
_WRITTEN_ON_SHARE, _EDITED_SHARE, _WRONG_TABLE_SHARE, _WRONG_KERNEL_SHARE = 0.1, 0.08, 0.03, 0.08


class TwiceSaved(NamedTuple):
    """`before` are the pixels before the last save, and `first` is the truth."""

    saves: TwoSaves
    first: JpegCoefficients
    before: Tensor


@torch.no_grad()
def twice_saved(
    crops: Crops, count: int, side: int, rng: random.Random, device: torch.device
) -> TwiceSaved:
    """All have about one scale. The `side` of their first saves divides by 16."""
    mode = "L" if rng.random() < _GRAY_SHARE else "RGB"
    originals = [from_pillow(original(crops, side, rng).convert(mode)) for _ in range(count)]
    layouts = rng.choices(list(_LAYOUT_SHARES), list(_LAYOUT_SHARES.values()), k=2)
    scale = log_uniform(rng, *rng.choice(((0.64, 0.96), (0.72, 0.98), (0.72, 0.98), (1.04, 1.7))))
    scale = 1 if rng.random() < _CROPPED_SHARE else scale
    tables = torch.stack([_tables(scale, rng) for _ in originals]).to(device)
    images = torch.stack(originals).to(device) / 255
    first = compress(images, subsampling=layouts[0], tables=tables[:, 0])

    listed = torch.tensor([_axes(scale, side, rng) for _ in originals], device=device)
    true, told = (
        [Axis.of(each[:4].T, each[4].long()) for each in axes]
        for axes in listed.permute(1, 2, 3, 0)
    )
    size = [math.ceil(float(axis.stop.max()) / UNIT) * UNIT for axis in true]
    # The picture may go on beyond the part that the solver is shown.
    down, across = (
        axis._replace(start=axis.start * 0 - side, stop=axis.phase + axis.scale * side).forward(
            pixels, side
        )
        for axis, pixels in zip(true, size, strict=True)
    )
    before = apply(down, _rounded(hard_decode(first)), across)
    before = _rounded(torch.stack([_retouched(each, rng) for each in before]))
    last = compress(before, subsampling=layouts[1], tables=tables[:, 1])

    for each in tables[:, 0]:
        if rng.random() < _WRONG_TABLE_SHARE:
            each.mul_(rng.lognormvariate(0, 0.06)).round_().clamp_(1, 255)
    steps = tables.flatten(3)[:, :, [0, 1, 1][: images.shape[1]]]
    scales = torch.cat([axis.scale for axis in told])
    factors = SUBSAMPLINGS[layouts[0]], SUBSAMPLINGS[layouts[1]]
    limits = float(scales.min()), float(scales.max())
    return TwiceSaved(
        TwoSaves(bin_centres(last), told, limits, (side, side), steps, factors), first, before
    )


def _tables(scale: float, rng: random.Random) -> Tensor:
    """(2, 2, 8, 8): the first save's, and the last's, which are mostly too coarse for rounding."""
    quality = log_uniform(rng, 9, 80) if rng.random() < 0.5 else rng.uniform(20, 82)
    first = torch.from_numpy(libjpeg_tables(round(quality))).float()
    level = 50 / quality if quality < 50 else 2 - quality / 50
    ratio = rng.uniform(0.25, 1.05) if scale == 1 else log_uniform(rng, 0.12, 0.85) * scale**1.5
    level = max(level * ratio, 0.08)
    last = libjpeg_tables(round(50 / level if level > 1 else 100 - 50 * level))
    if rng.random() < 0.06:
        other = random_tables(rng)
        first = (other * first[0, :3, :3].mean() / other[0, :3, :3].mean()).round().clamp(1, 255)
    return torch.stack([first, torch.from_numpy(last).float()])


def _axes(scale: float, side: int, rng: random.Random) -> list[list[list[float]]]:
    """The fields of `Axis` for rows and columns: as they are, and as the solver is told."""

    def kernel() -> int:
        name = rng.choices(list(_KERNEL_SHARES), list(_KERNEL_SHARES.values()))[0]
        return KERNELS.index("bilinear" if scale == 1 else name)

    true: list[list[float]] = []
    told, own = [], kernel()
    guessed = kernel() if rng.random() < _WRONG_KERNEL_SHARE else own
    error = 0 if scale == 1 else log_uniform(rng, 0.003, rng.choice((0.03, 0.03, 0.2)))
    resize = scale if scale == 1 else round(side * scale * rng.uniform(0.96, 1.04)) / side
    is_whole = scale != 1 and rng.random() < 0.4
    for number in range(2):
        start = 0 if rng.random() < 0.8 else rng.randrange(UNIT)
        phase = start - (0 if is_whole else rng.uniform(0, UNIT * resize))
        if scale == 1:  # The two grids may coincide along one axis, but not along both.
            may_coincide = not number or true[0][1] % BLOCK
            phase = -rng.choice([n for n in range(UNIT) if may_coincide or n % BLOCK])
        stop = math.floor(phase + resize * side + 1e-3) - (0 if is_whole else rng.randrange(BLOCK))
        true.append([resize, phase, start, stop, own])
        told.append([resize, phase + rng.gauss(0, error), start, stop, guessed])
    return [true, told]


def _retouched(image: Tensor, rng: random.Random) -> Tensor:
    """At times written on, sharpened or graded."""
    kind = rng.random()
    if kind < _WRITTEN_ON_SHARE:
        layer = overlay(max(image.shape[1:]), rng).convert("LA" if len(image) == 1 else "RGBA")
        planes = torch.from_numpy(np.array(layer)).permute(2, 0, 1).to(image) / 255
        ink, alpha = planes[:, : image.shape[1], : image.shape[2]].split(len(image))
        return image.lerp(ink, alpha)
    if kind < _WRITTEN_ON_SHARE + _EDITED_SHARE / 2:
        blurred = gaussian_blur2d(image[None], 7, (rng.uniform(0.5, 1.5),) * 2)[0]
        return image + (image - blurred) * log_uniform(rng, 0.1, 1.2)
    if kind < _WRITTEN_ON_SHARE + _EDITED_SHARE:
        return (image - 0.5) * rng.lognormvariate(0, 0.06) + 0.5 + rng.gauss(0, 0.02)
    return image


def _rounded(images: Tensor) -> Tensor:
    return (images.clamp(0, 1) * 255).round() / 255
