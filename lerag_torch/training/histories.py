"""Random histories: what happens to a picture between its original and its last save."""

import io
import math
import random
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image, ImageFilter
from torch import Tensor

from ..jpeg.dct import BLOCK
from ..jpeg.tables import damage_level, libjpeg_tables
from ..support.images import from_pillow, to_pillow
from .crops import Crops
from .encoders import log_uniform, random_tables
from .real_encoders import mozjpeg

_KERNELS = {
    Image.Resampling.BICUBIC: 10,
    Image.Resampling.LANCZOS: 4,
    Image.Resampling.BILINEAR: 4,
    Image.Resampling.BOX: 1,
    Image.Resampling.NEAREST: 0.5,
}
# How often a picture has each number of saves before its last.
GENERATIONS = {0: 0.03, 1: 0.69, 2: 0.18, 3: 0.1}
_SMALLEST_SCALE, _LARGEST_SCALE = 0.4, 2.2


class Aged(NamedTuple):
    """A picture before its last save, and its original under the same edits: uint8 (C, H, W).

    Attributes:
        level: the damage, on the scale of `damage_level`; 0 if it is clean.
        tables: (2, 8, 8), if it was saved just once, on a grid that is still known.
        origin: where a block of that grid begins.
    """

    image: Tensor
    truth: Tensor
    level: float
    tables: Tensor | None = None
    origin: tuple[int, int] = (0, 0)


def cropped_once(crops: Crops, side: int, rng: random.Random) -> Aged:
    """Saved once with known tables, and then cropped."""
    truth = _original(crops, side + BLOCK, rng)
    tables = _known_tables(rng)
    image = saved_with(truth, tables)
    top, left = (0, 0) if rng.random() < 0.1 else (rng.randrange(BLOCK), rng.randrange(BLOCK))
    pixels, original = (
        from_pillow(each)[:, top : top + side, left : left + side] for each in (image, truth)
    )
    return Aged(pixels, original, damage_level(tables[0]), tables, (-top % BLOCK, -left % BLOCK))


def weathered(crops: Crops, side: int, generations: int, rng: random.Random) -> Aged:
    """Saved `generations` times, with an edit after each. With 0, it is edited but clean."""
    scales = _scales(max(generations, 1), rng)
    span = side
    for scale in reversed(scales):
        span = math.ceil((span + BLOCK) / scale)
    image = truth = _original(crops, span, rng)
    level = 0.0
    for scale in scales:
        if generations:
            image, added = _save(image, rng, gentle=generations > 1)
            level = math.hypot(level, added)
        size, kernel = round(image.width * scale), rng.choices(*zip(*_KERNELS.items(), strict=True))
        top, left = rng.randrange(BLOCK), rng.randrange(BLOCK)
        box = (left, top, left + size - BLOCK, top + size - BLOCK)
        image, truth = (each.resize((size, size), kernel[0]).crop(box) for each in (image, truth))
        # Shrinking averages artefacts away; enlarging only spreads them.
        level *= min(scale, math.sqrt(scale))
        if rng.random() < 0.12:
            amount = rng.randint(30, 130)
            sharpen = ImageFilter.UnsharpMask(rng.uniform(0.5, 1.5), amount, 0)
            image, truth = image.filter(sharpen), truth.filter(sharpen)
            level *= 1 + amount / 200
    if generations > 1 and rng.random() < 0.06:
        # A spell as a GIF.
        colours = rng.randint(32, 200)
        palette = image.convert("RGB").quantize(colours // 4, Image.Quantize.FASTOCTREE)
        image = image.convert("RGB").quantize(palette=palette).convert(image.mode)
        level = math.hypot(level, 50 / colours)
    return Aged(from_pillow(image)[:, :side, :side], from_pillow(truth)[:, :side, :side], level)


def last_tables(rng: random.Random) -> Tensor | None:
    """The tables of a last save, (2, 8, 8), or None for a lossless one."""
    kind = rng.random()
    if kind < 0.2:
        return None
    if kind < 0.26:
        return random_tables(rng)
    quality = rng.randint(72, 96) if kind < 0.88 else rng.randint(30, 75)
    return torch.from_numpy(libjpeg_tables(quality)).float()


def saved_with(image: Image.Image, tables: Tensor, subsampling: str = "4:2:0") -> Image.Image:
    """The picture after a save by libjpeg with these tables."""
    steps = tables.flatten(1).int().tolist()
    return _reopened(image, "JPEG", qtables=steps, subsampling=subsampling)


def _known_tables(rng: random.Random) -> Tensor:
    if rng.random() < 0.15:
        return random_tables(rng)
    return torch.from_numpy(libjpeg_tables(round(log_uniform(rng, 7, 85)))).float()


def _original(crops: Crops, side: int, rng: random.Random) -> Image.Image:
    return to_pillow(crops.crop(side, rng).round().clamp(0, 255).to(torch.uint8))


def _scales(count: int, rng: random.Random) -> list[float]:
    """One for each generation; their product stays in range, so that the original stays small."""
    while True:
        scales = [
            1 if rng.random() < (0.08 if count == 1 else 0.4) else log_uniform(rng, 0.42, 2)
            for _ in range(count)
        ]
        if all(_SMALLEST_SCALE < total < _LARGEST_SCALE for total in np.cumprod(scales[::-1])):
            return scales


def _save(image: Image.Image, rng: random.Random, gentle: bool) -> tuple[Image.Image, float]:
    """The picture after one lossy save, and the level of that damage."""
    quality = round(log_uniform(rng, *((18, 92) if gentle else (8, 80))))
    encoder = rng.random()
    if encoder < 0.05:
        level = 0.7 * damage_level(libjpeg_tables(quality)[0])
        return _reopened(image, "WEBP", quality=quality, method=0).convert(image.mode), level
    subsampling = rng.choices(("4:2:0", "4:4:4", "4:2:2"), (16, 3, 1))[0]
    if encoder < 0.13:
        saved = through_mozjpeg(image, quality)
    elif encoder < 0.22:
        saved = saved_with(image, random_tables(rng), subsampling)
    else:
        saved = _reopened(image, "JPEG", quality=quality, subsampling=subsampling)
    return saved, damage_level(saved.quantization[0])  # type: ignore[attr-defined]


def _reopened(image: Image.Image, image_format: str, **options: object) -> Image.Image:
    file = io.BytesIO()
    if image.mode == "L":
        options.pop("subsampling", None)
    image.save(file, image_format, **options)
    return Image.open(file)


def through_mozjpeg(image: Image.Image, quality: int) -> Image.Image:
    """The picture after a save by mozjpeg, with its own tables and its trellis."""
    return Image.open(io.BytesIO(mozjpeg(image, quality)))
