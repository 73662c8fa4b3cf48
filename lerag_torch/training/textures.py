"""Fabrics and facades: fine, regular detail that bends with folds or recedes in perspective."""

import math
import random

import torch
import torch.nn.functional as F
from torch import Tensor

from .encoders import log_uniform


def textured(crop: Tensor, rng: random.Random) -> Tensor:
    """Lay a pattern over part of a square crop (C, S, S), which is in gray levels."""
    side = crop.shape[-1]
    generator = torch.Generator().manual_seed(rng.getrandbits(32))

    def smooth_noise(spacing: float) -> Tensor:
        knots = torch.randn(1, 1, *[math.ceil(side / spacing) + 1] * 2, generator=generator)
        return F.interpolate(knots, (2 * side,) * 2, mode="bicubic", align_corners=True)[0, 0]

    # It is drawn at twice the size, so that its edges are antialiased.
    position = (torch.arange(2 * side) - side) / 2
    down, across = torch.meshgrid(position, position, indexing="ij")
    is_fabric = rng.random() < 0.6
    if is_fabric:
        fold = log_uniform(rng, 0.3, 5)
        down, across = (each + fold * smooth_noise(rng.uniform(25, 90)) for each in (down, across))
        angle, period = rng.uniform(0, math.pi), log_uniform(rng, 2.6, 10)
    else:
        depth = (1 + rng.gauss(0, 0.002) * down + rng.gauss(0, 0.002) * across).clamp(min=0.3)
        down, across = down / depth, across / depth
        angle, period = rng.randrange(2) * math.pi / 2 + rng.gauss(0, 0.25), log_uniform(rng, 4, 28)
    along = (across * math.cos(angle) + down * math.sin(angle)) / period
    beside = (down * math.cos(angle) - across * math.sin(angle)) / period * rng.uniform(0.5, 1.3)
    pattern = (_weave if is_fabric else _windows)(along, beside, rng)
    cover = (smooth_noise(60) * 15 + rng.uniform(0, 15)).sigmoid()
    shading = F.avg_pool2d((pattern * cover)[None], 2) * log_uniform(rng, 0.1, 0.6)
    dye = torch.tensor([1 + rng.gauss(0, 0.2) for _ in crop])[:, None, None]
    return crop + shading * dye * crop.clamp(20, 150)


def _weave(along: Tensor, beside: Tensor, rng: random.Random) -> Tensor:
    """Real stripes are lopsided, mostly thin shadows. Even waves teach a model to blur those."""
    lean, lift = rng.gauss(0, 0.35), rng.gauss(0.55, 0.35)
    phases = (along * 2 * math.pi, beside * 2 * math.pi)
    warp, weft = ((phase + lean * phase.sin()).sin() for phase in phases)
    wave = rng.choice((warp, warp, warp, warp * weft, (warp + weft) / 2))
    pattern = ((wave + lift) * rng.uniform(1, 3)).tanh()
    return (pattern - pattern.mean()) * (1 + abs(lift))


def _windows(along: Tensor, beside: Tensor, rng: random.Random) -> Tensor:
    """Panes, bricks or slats."""
    beside = beside + along.floor() * rng.choice((0, 0, 0.5))
    pane = (along % 1 < rng.uniform(0.4, 0.9)) & (
        beside % 1 < rng.choice((1, rng.uniform(0.4, 0.9)))
    )
    return (pane.float() - pane.float().mean()) * rng.choice((-2, 2, 2, 2))
