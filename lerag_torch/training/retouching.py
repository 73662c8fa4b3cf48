"""Clean photos whose edits leave ringing, steps or flat patches, as JPEG does."""

import random

import numpy as np
from PIL import Image, ImageFilter, ImageOps

from .crops import Crops
from .encoders import log_uniform
from .histories import original

_SMOOTH_KERNELS = (Image.Resampling.BICUBIC, Image.Resampling.BOX, Image.Resampling.HAMMING)


def thumbnail(crops: Crops, side: int, rng: random.Random) -> Image.Image:
    """It is all detail. Its kernel rings or aliases, and it is often sharpened."""
    large, kind = original(crops, round(side * log_uniform(rng, 1.15, 3.2)), rng), rng.random()
    if kind < 0.3:  # Pillow's transforms do not filter first.
        kernel = rng.choice((Image.Resampling.NEAREST,) * 2 + (Image.Resampling.BILINEAR,))
        return large.transform((side, side), Image.Transform.EXTENT, (0, 0, *large.size), kernel)
    kernel = Image.Resampling.LANCZOS if kind < 0.8 else rng.choice(_SMOOTH_KERNELS)
    small = large.resize((side, side), kernel)
    return _sharpened(small, rng) if rng.random() < 0.3 else small


def retouched(image: Image.Image, rng: random.Random) -> Image.Image:
    """Denoised, sharpened, enlarged, or with a tone curve that leaves gaps between its levels."""
    for edit in rng.sample((_denoised, _sharpened, _banded, _enlarged), rng.choice((1, 1, 2))):
        image = edit(image, rng)
    return image


def _denoised(image: Image.Image, rng: random.Random) -> Image.Image:
    if rng.random() < 0.5:
        return image.filter(ImageFilter.MedianFilter(rng.choice((3, 3, 5))))
    # As a phone does: fine detail goes wherever it is faint.
    base = np.asarray(image.filter(ImageFilter.GaussianBlur(rng.uniform(0.8, 2.5))), np.float32)
    detail = np.asarray(image) - base
    energy = np.square(detail).mean(2, keepdims=True)
    levels = base + detail * energy / (energy + log_uniform(rng, 2, 12) ** 2)
    return Image.fromarray(levels.round().astype(np.uint8))


def _sharpened(image: Image.Image, rng: random.Random) -> Image.Image:
    mask = ImageFilter.UnsharpMask(rng.uniform(0.4, 2), rng.randint(40, 200), rng.choice((0, 2, 5)))
    return image.filter(rng.choice((mask, mask, ImageFilter.SHARPEN, ImageFilter.EDGE_ENHANCE)))


def _banded(image: Image.Image, rng: random.Random) -> Image.Image:
    if rng.random() < 0.4:
        return ImageOps.equalize(image)
    step = log_uniform(rng, 2, 20)
    curve = ((np.arange(256) / step).round() * step).round().clip(0, 255)
    return image.point(curve.astype(int).tolist() * 3)


def _enlarged(image: Image.Image, rng: random.Random) -> Image.Image:
    span = image.width / log_uniform(rng, 1.1, 3)
    kernel = rng.choice((Image.Resampling.LANCZOS, Image.Resampling.BICUBIC))
    return image.resize(image.size, kernel, (0, 0, span, span))
