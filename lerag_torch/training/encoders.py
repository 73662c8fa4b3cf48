"""Random JPEG encoders, so that one set of weights meets every kind of table."""

import math
import random

import numpy as np
import torch
from torch import Tensor

from ..jpeg.coefficients import JpegCoefficients
from ..jpeg.encoder import component_tables, quantize, transform
from ..jpeg.tables import libjpeg_tables
from ..reading.jpeg.reader import read_jpeg
from ..support.images import to_8_bits, to_pillow
from .real_encoders import REAL_ENCODERS

_TRELLIS_SHARE = 0.06
# A lossless quarter turn transposes the tables.
_TURNED_SHARE = 0.1
# Chroma can lose to a plain decode only under fine tables, so it meets more of them.
_FINE_CHROMA_SHARE, _FINE_FULL_CHROMA_SHARE = 0.16, 0.5
_FREQUENCY = np.arange(8)


def random_tables(rng: random.Random) -> Tensor:
    """A luma and a chroma table, (2, 8, 8)."""
    kind = rng.random()
    if kind < 0.72:
        tables = libjpeg_tables(round(log_uniform(rng, 4.5, 62)))
    elif kind < 0.88:
        tables = libjpeg_tables(rng.choice((rng.randint(1, 100), min(rng.randint(60, 102), 100))))
    elif kind < 0.91:
        tables = np.full((2, 8, 8), log_uniform(rng, 1, 120))
    else:
        # Cameras, Photoshop and mozjpeg: steps that grow with frequency, perhaps up to a ceiling.
        radius = np.hypot(_FREQUENCY[:, None], _FREQUENCY * rng.uniform(0.8, 1.25)) / 10
        growth = 1 + log_uniform(rng, 1, 20) * radius ** rng.uniform(1, 2.5)
        luma = log_uniform(rng, 1, 50) * growth.clip(max=log_uniform(rng, 2, 30))
        jitter = np.exp([rng.gauss(0, 0.08) for _ in range(128)]).reshape(2, 8, 8)
        tables = np.stack([luma, luma * rng.uniform(1, 2)]) * jitter
    if rng.random() < _TURNED_SHARE:
        tables = tables.swapaxes(1, 2).copy()
    return torch.from_numpy(tables.round().clip(1, 255)).float()


def random_compress(
    images: Tensor,
    subsampling: str,
    rng: random.Random,
    fine_factor: float = 1.0,
    coarse_share: float = 0.0,
) -> JpegCoefficients:
    """Quantize each image with its own tables, a few of them as a trellis encoder would."""
    fine_share = _FINE_FULL_CHROMA_SHARE if subsampling == "4:4:4" else _FINE_CHROMA_SHARE
    fine_share *= fine_factor * (images.shape[1] == 3)

    def draw() -> Tensor:
        if fine_share and rng.random() < fine_share:
            quality = 101 - int(log_uniform(rng, 1, 27))
        elif coarse_share and rng.random() < coarse_share:
            quality = round(log_uniform(rng, 3, 9))
        else:
            return random_tables(rng)
        return torch.from_numpy(libjpeg_tables(quality)).float()

    tables = component_tables(images, 0, torch.stack([draw() for _ in images]))
    eagerness = [rng.uniform(0.1, 0.4) * (rng.random() < _TRELLIS_SHARE) for _ in images]
    # A trellis saves most bits by dropping lone high frequencies, and leaves DC alone.
    profile = images.new_tensor(((_FREQUENCY[:, None] + _FREQUENCY) / 6).clip(max=1) ** 0.5)
    dead_zone = images.new_tensor(eagerness)[:, None, None] * profile
    shrunk = [
        plane.sign() * (plane.abs() - (dead_zone * table)[:, None, None]).clamp(min=0)
        for plane, table in zip(transform(images, subsampling), tables, strict=True)
    ]
    return quantize(shrunk, tables, images, subsampling)


def with_real_encoders(
    jpeg: JpegCoefficients, images: Tensor, share: float, rng: random.Random
) -> JpegCoefficients:
    """Overwrite `share` of a batch with the same images from mozjpeg, jpegli or ffmpeg."""
    for number, image in enumerate(images):
        if not share or rng.random() >= share:
            continue
        encode, settings = rng.choice(list(REAL_ENCODERS.values()))
        setting = round(log_uniform(rng, *settings))
        real = read_jpeg(encode(to_pillow(to_8_bits(image).cpu()), setting))
        if len(image) == 1 or real.sampling == jpeg.sampling:
            for ours, theirs in ((jpeg.indices, real.indices), (jpeg.tables, real.tables)):
                for batch, component in zip(ours, theirs, strict=False):
                    batch[number] = component[0]
    return jpeg


def log_uniform(rng: random.Random, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))
