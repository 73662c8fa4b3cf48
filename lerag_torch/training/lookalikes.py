"""Clean pictures whose blocks, steps or ripples could be taken for JPEG's."""

import math
import random

import numpy as np
from numpy.typing import NDArray
from PIL import Image


def draw_lookalike(photo: Image.Image, rng: random.Random) -> Image.Image:
    """An RGB picture of the same size as the square `photo`, which it may draw on."""
    if rng.random() < 0.45:
        return _pixel_art(photo, rng)
    field = rng.choices((_waves, _tiles, _ramp), (5, 3, 2))[0](photo.width, rng)[..., None]
    contrast = rng.choice((8, 25, 60, 100, 127)) * rng.uniform(0.6, 1)
    levels = rng.uniform(contrast, 255 - contrast) + contrast * field * np.ones(3)
    if rng.random() < 0.5:
        levels = _noise(rng).uniform(0, 255, 3) + contrast * field * _noise(rng).uniform(-1, 1, 3)
    if rng.random() < 0.3:  # Printed on something.
        levels = levels + (np.asarray(photo) - levels) * rng.uniform(0.2, 0.8)
    if rng.random() < 0.2:
        levels = levels + _noise(rng).normal(0, rng.uniform(0.5, 4), field.shape)
    return Image.fromarray(levels.round().clip(0, 255).astype(np.uint8))


def _pixel_art(photo: Image.Image, rng: random.Random) -> Image.Image:
    cell, side = rng.choice((1, 2, 2, 3, 4, 4, 4, 5, 6, 8, 8, 8, 12, 16)), photo.width
    count = side // cell + 2
    small = photo.resize((count, count), Image.Resampling.BOX)
    if rng.random() < 0.3:
        small = Image.fromarray(_noise(rng).integers(0, 256, (count, count, 3), np.uint8))
    if cell == 1 or rng.random() < 0.7:
        small = small.quantize(rng.choice((2, 4, 8, 16, 32))).convert("RGB")
    start = rng.choice((0, rng.randrange(cell)))
    large = small.resize((count * cell,) * 2, Image.Resampling.NEAREST)
    return large.crop((start, start, start + side, start + side))


def _waves(side: int, rng: random.Random) -> NDArray[np.float64]:
    def wave(angle: float) -> NDArray[np.float64]:
        down, across = np.mgrid[:side, :side] + rng.choice((0, 0.5, rng.uniform(0, 16)))
        return np.cos((across * math.cos(angle) + down * math.sin(angle)) * 2 * math.pi / period)

    period = rng.choice((2, 4, 8, 8, 16, 16, 32, 16 / rng.randint(1, 7), rng.uniform(2.2, 30)))
    angle = rng.choice((0, 0, math.pi / 2, math.pi / 4, rng.uniform(0, math.pi)))
    one, other = wave(angle), wave(angle + math.pi / 2)
    field = rng.choice((one, one, one * other, (one + other) / 2, np.maximum(one, other)))
    return (field * rng.choice((1, 1, 3, 100))).clip(-1, 1)


def _tiles(side: int, rng: random.Random) -> NDArray[np.float64]:
    period = rng.choice((4, 8, 8, 16, 32, rng.randint(3, 24)))
    coarse = _noise(rng).uniform(-1, 1, (rng.randint(2, period),) * 2).astype(np.float32)
    kernel = rng.choice((Image.Resampling.NEAREST, Image.Resampling.BICUBIC))
    tile = np.asarray(Image.fromarray(coarse).resize((period, period), kernel), np.float64)
    return np.tile(tile, (side // period + 1,) * 2)[:side, :side]


def _ramp(side: int, rng: random.Random) -> NDArray[np.float64]:
    """Gradients, plain or in bands, and zone plates."""
    down, across = (np.mgrid[:side, :side] - rng.uniform(0, side)) / side
    radius = np.hypot(down, across)
    ramp = down * rng.uniform(-1, 1) + across * rng.uniform(-1, 1)
    bands = rng.randint(3, 20)
    zones = np.cos(radius**2 * rng.uniform(5, side))
    return rng.choice((ramp, radius - 0.5, np.round(ramp * bands) / bands, zones))


def _noise(rng: random.Random) -> np.random.Generator:
    return np.random.default_rng(rng.getrandbits(32))
