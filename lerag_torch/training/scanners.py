"""What film and scanners add to a picture. Unless it is seen clean, it passes for dither."""

import math
import random

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from scipy.fft import dctn, idctn

from .encoders import log_uniform


def scanned(image: Image.Image, rng: random.Random) -> Image.Image:
    """The square RGB `image` with grain of any spectrum, and perhaps hum and sharpening."""
    side, generator = image.width, np.random.default_rng(rng.getrandbits(32))
    white = generator.normal(size=(side, side, rng.choice((1, 1, 3))))
    grain = _filtered(white, *(_grain_gains(side, rng) for _ in "yx"))
    noise = grain * log_uniform(rng, 1.5, 9) / grain.std()
    for _ in range(rng.choice((0, 0, 1, 3))):
        noise = noise + _hum(side, rng)[..., None]
    levels = np.asarray(image, float)
    if rng.random() < 0.3:  # Stronger in the shadows, or in the lights.
        noise = noise * np.exp(rng.uniform(-1, 1) * (levels / 128 - 1))
    if rng.random() < 0.4:
        levels = _filtered(levels, *(_sharpening_gains(side, rng) for _ in "yx"))
    return Image.fromarray((levels + noise).round().clip(0, 255).astype(np.uint8))


def _filtered(
    planes: NDArray[np.float64], down: NDArray[np.float64], across: NDArray[np.float64]
) -> NDArray[np.float64]:
    """With a gain for each frequency along each axis."""
    return idctn(dctn(planes, axes=(0, 1)) * np.outer(down, across)[..., None], axes=(0, 1))


def _grain_gains(side: int, rng: random.Random) -> NDArray[np.float64]:
    knots = [rng.gauss(0, 0.6) for _ in range(4)]
    return np.exp(np.interp(np.linspace(0, 3, side), range(4), knots))


def _sharpening_gains(side: int, rng: random.Random) -> NDArray[np.float64]:
    return 1 + rng.uniform(-0.5, 2) * np.linspace(0, 1, side) ** 2


def _hum(side: int, rng: random.Random) -> NDArray[np.float64]:
    """A fine wave, as when a sensor's odd and even lines differ."""
    down, across = (
        rng.choice((0, 0.5, rng.uniform(0.3, 0.5), -rng.uniform(0.3, 0.5))) for _ in "yx"
    )
    rows, columns = np.indices((side, side))
    return log_uniform(rng, 0.7, 5) * np.cos(2 * math.pi * (down * rows + across * columns))
