"""Lossy saves of a Pillow image, each with the level of its damage."""

import io
import random
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, features
from torch import Tensor

from ..jpeg.tables import damage_level, libjpeg_tables
from ..reading.webp import stated_level
from .encoders import log_uniform, random_tables
from .real_encoders import mozjpeg

LEAST_LEVEL = 0.07


class Saved(NamedTuple):
    """A picture after a save, the level of its damage, and the file if it is a JPEG.

    `stated` is the level that a WebP file's header gives.
    """

    image: Image.Image
    level: float
    jpeg: bytes | None = None
    stated: float = 0.0


def last_tables(rng: random.Random) -> Tensor | None:
    """The tables of a last save, (2, 8, 8), or None for a lossless one."""
    kind = rng.random()
    if kind < 0.3:
        return None
    if kind < 0.35:
        return random_tables(rng)
    quality = rng.randint(72, 96) if kind < 0.9 else rng.randint(30, 75)
    return torch.from_numpy(libjpeg_tables(quality)).float()


def saved_with(image: Image.Image, tables: Tensor, subsampling: str = "4:2:0") -> Saved:
    """By libjpeg, with these tables."""
    steps = tables.flatten(1).int().tolist()
    return _of_jpeg(_file(image, "JPEG", qtables=steps, subsampling=subsampling))


def through_mozjpeg(image: Image.Image, quality: int) -> Saved:
    """By mozjpeg, with its own tables and its trellis."""
    return _of_jpeg(mozjpeg(image, quality))


def earlier_save(
    image: Image.Image, rng: random.Random, gentle: bool, palette_share: float
) -> Saved:
    """Mostly by libjpeg."""
    quality = round(log_uniform(rng, *((18, 92) if gentle else (9, 85))))
    encoder = rng.random()
    if encoder < 0.03:
        return web_save(image, rng)
    if encoder > 1 - palette_share and has_colours(image):
        return palette_save(image, rng)
    subsampling = rng.choices(("4:2:0", "4:4:4", "4:2:2"), (16, 3, 1))[0]
    if encoder < 0.1:
        return through_mozjpeg(image, quality)
    if encoder < 0.17:
        return saved_with(image, random_tables(rng), subsampling)
    return _of_jpeg(_file(image, "JPEG", quality=quality, subsampling=subsampling))


def has_colours(image: Image.Image) -> bool:
    """Whether it has more than one. A palette of 256 holds all shades of one, without dither."""
    pixels = np.asarray(image.reduce(4), np.float32).reshape(-1, 3)
    return bool(np.linalg.eigvalsh(np.cov(pixels.T))[1] > 2)


def web_save(image: Image.Image, rng: random.Random) -> Saved:
    """As lossy WebP or AVIF."""
    if rng.random() < 0.22 and features.check("avif"):
        file = _file(image, "AVIF", quality=rng.randint(30, 92), speed=8, max_threads=1)
    else:
        spans = ((75, 75), (80, 80), (10, 88), (30, 80), (30, 80), (83, 98))
        quality = rng.randint(*rng.choice(spans))
        file = _file(image, "WEBP", quality=quality, method=rng.choice((2, 4, 4)))
    saved = Image.open(io.BytesIO(file))
    stated = stated_level(file) if saved.format == "WEBP" else None
    # By luma: in strong colours, subsampling would outweigh the difference between any two saves.
    return _with_level(saved.convert("RGB"), image, "L")._replace(stated=stated or 0.0)


def palette_save(image: Image.Image, rng: random.Random) -> Saved:
    """Dithered, as for a GIF. A crop has only its share of the whole picture's palette."""
    method = rng.choice((Image.Quantize.MEDIANCUT,) * 2 + (Image.Quantize.FASTOCTREE,))
    palette = image.reduce(2).quantize(round(log_uniform(rng, 10, 140)), method)
    kind, source, dither = rng.random(), image, Image.Dither.FLOYDSTEINBERG
    if kind < 0.35:  # Editors pass on only a share of the error, which leaves flat patches.
        nearest = image.quantize(palette=palette, dither=Image.Dither.NONE).convert("RGB")
        source = Image.blend(image, nearest, rng.uniform(0.1, 0.7))
    elif kind < 0.65:
        shape, span = (image.height, image.width), rng.uniform(4, 24)
        noise = np.random.default_rng(rng.getrandbits(32)).random(shape)
        thresholds = _bayer_thresholds(shape) if kind < 0.45 else noise
        levels = np.asarray(image) + span * (thresholds[..., None] - 0.5)
        source = Image.fromarray(levels.round().clip(0, 255).astype(np.uint8))
        dither = Image.Dither.NONE
    return _with_level(source.quantize(palette=palette, dither=dither).convert("RGB"), image, "RGB")


def _bayer_thresholds(shape: tuple[int, int]) -> NDArray[np.float64]:
    rows, columns = np.indices(shape)
    digits = [2 * ((rows ^ columns) >> bit & 1) + (rows >> bit & 1) for bit in range(3)]
    return np.tensordot([1 / 4, 1 / 16, 1 / 64], digits, 1)


def _with_level(saved: Image.Image, source: Image.Image, mode: str) -> Saved:
    """The level at which libjpeg would do about as much harm, judged in that Pillow mode."""
    levels = np.asarray(source.convert(mode), np.float32)
    error, at_level_1 = (
        np.square(np.asarray(each.convert(mode)) - levels).mean() + 0.5
        for each in (saved, _reopened(source, "JPEG", quality=50))
    )
    return Saved(saved, float(np.clip((error / at_level_1) ** 1.2, LEAST_LEVEL, 5)))


def _of_jpeg(file: bytes) -> Saved:
    image = Image.open(io.BytesIO(file))
    return Saved(image, damage_level(image.quantization[0]), file)  # type: ignore[attr-defined]


def _reopened(image: Image.Image, image_format: str, **options: object) -> Image.Image:
    return Image.open(io.BytesIO(_file(image, image_format, **options)))


def _file(image: Image.Image, image_format: str, **options: object) -> bytes:
    file = io.BytesIO()
    image.save(file, image_format, **options)
    return file.getvalue()
