"""Resizes as pairs of matrices, `Y = D X A'`, and their least-squares inverses."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .dct import BLOCK, exact_matmul

_LINEAR, _CUBIC, _LANCZOS, _NEAREST, _AREA = range(5)
# Each kernel's family, two parameters, and whether it widens to shrink, as Pillow's do. Browsers,
# OpenCV and torch keep theirs as they are.
_KERNELS = {
    "bilinear": (_LINEAR, 0, 0, False),
    "bicubic": (_CUBIC, 0, 0.5, True),
    "lanczos": (_LANCZOS, 3, 0, True),
    "area": (_AREA, 0, 0, False),
    "triangle": (_LINEAR, 0, 0, True),
    "sharp bicubic": (_CUBIC, 0, 0.75, False),
    "catmull-rom": (_CUBIC, 0, 0.5, False),
    "mitchell": (_CUBIC, 1 / 3, 1 / 3, True),
    "lanczos 4": (_LANCZOS, 4, 0, False),
    "nearest": (_NEAREST, 0, 0, False),
    "box": (_NEAREST, 0, 0, True),
}
KERNELS = tuple(_KERNELS)
# How many of them come before those that have steps.
SMOOTH_KERNELS = KERNELS.index("nearest")
_TAPS, _LOBES = 10, 4
# Keeps an inverse's far entries from fading into denormals, which slow a CPU many times over.
_FLOOR = 1e-9


class Axis(NamedTuple):
    """One axis of J resizes, (J,) each. Source position `x` lands on `phase + scale * x`.

    Positions count from the outer edge of the first pixel. Only pixels from `start` to `stop` show
    the source, and it is taken to end where they do.
    """

    scale: Tensor
    phase: Tensor
    start: Tensor
    stop: Tensor
    kernel: Tensor

    @classmethod
    def of(cls, places: Tensor, kernel: Tensor) -> "Axis":
        """From the first four fields side by side, (J, 4)."""
        scale, phase, start, stop = places.unbind(1)
        return cls(scale, phase, start, stop, kernel)

    @property
    def places(self) -> Tensor:
        """The inverse of `of`."""
        return torch.stack(self[:4], 1)

    def forward(self, pixels: int, samples: int) -> Tensor:
        """The matrix (J, pixels, samples). Pixels that show no source have rows of zeros."""
        scale, phase, start, stop, _ = (each[:, None, None] for each in self)
        middles = torch.arange(pixels, dtype=scale.dtype, device=scale.device)[:, None] + 0.5
        centres = (middles - phase) / scale
        taps = (centres + 0.5).floor() + (torch.arange(_TAPS, device=scale.device) - _TAPS // 2)
        first, last = (each[:, None] for each in self._range(samples))
        weights = _weights(taps + 0.5 - centres, scale, self.kernel)
        weights = weights * ((taps >= 0) & (taps <= last))
        weights = weights / weights.sum(2, keepdim=True).clamp(min=0.1)
        matrix = weights.new_zeros(len(scale), pixels, samples)
        shown = (middles > start) & (middles < stop)
        return matrix.scatter_add_(2, taps.clamp(first, last).long(), weights * shown)

    def inverse(self, forward: Tensor, smoothing: Tensor | float) -> Tensor:
        """(J, samples, pixels): the source that fits best, under a penalty on its differences.

        Samples beyond the source's ends repeat those ends.
        """
        samples = forward.shape[2]
        place = torch.arange(samples, dtype=forward.dtype, device=forward.device)
        first, last = self._range(samples)
        links = ((place[:-1] >= first) & (place[:-1] < last)) * (smoothing * self.scale)[:, None]
        degrees = torch.nn.functional.pad(links, (0, 1)) + torch.nn.functional.pad(links, (1, 0))
        normal = exact_matmul(forward.mT, forward) + _FLOOR
        normal.diagonal(0, 1, 2).add_(degrees + 1e-6 + ((place < first) | (place > last)))
        normal.diagonal(-1, 1, 2).sub_(links)  # Cholesky reads the lower triangle alone.
        factor = torch.linalg.cholesky_ex(normal).L
        root = torch.linalg.solve_triangular(
            factor, (place[:, None] == place).to(factor), upper=False
        )
        kept = root.mT.gather(1, place.clamp(first, last).long()[..., None].expand_as(root))
        return exact_matmul(exact_matmul(kept, root), forward.mT)

    def backward(self, pixels: int, samples: int) -> Tensor:
        """(J, samples, pixels): plain interpolation. Samples beyond the pixels repeat the last."""
        scale, phase, start, stop, _ = (each[:, None, None] for each in self)
        middles = torch.arange(samples, dtype=scale.dtype, device=scale.device)[:, None] + 0.5
        first, last = (start - 0.5).floor() + 1, (stop - 0.5).ceil() - 1
        centres = (phase + scale * middles - 0.5).clamp(first, last)
        taps = centres.floor() + (torch.arange(2 * _LOBES, device=scale.device) - _LOBES + 1)
        weights = (taps - centres).sinc() * ((taps - centres) / _LOBES).sinc()
        places = taps.clamp(first, last).clamp(0, pixels - 1).long()
        matrix = weights.new_zeros(len(scale), samples, pixels)
        return matrix.scatter_add_(2, places, weights / weights.sum(2, keepdim=True))

    def blocks(self, pixels: int, samples: int) -> Tensor:
        """(J, samples / 8, pixels): 1 where a pixel shows a block of the source."""
        scale, phase, start, stop, _ = (each[:, None, None] for each in self)
        middles = torch.arange(pixels, dtype=scale.dtype, device=scale.device) + 0.5
        first, last = (each[..., None] for each in self._range(samples))
        own = (((middles - phase) / scale).clamp(first, last) / BLOCK).floor()
        numbers = torch.arange(-(-samples // BLOCK), device=scale.device)[:, None]
        return ((own == numbers) & (middles > start) & (middles < stop)).to(scale.dtype)

    def _range(self, samples: int) -> tuple[Tensor, Tensor]:
        """The first and the last sample, (J, 1) each."""
        first, end = (
            ((each - self.phase) / self.scale).round() for each in (self.start, self.stop)
        )
        first = first.clamp(0, samples - 1)
        return first[:, None], (end - 1).clamp(max=samples - 1).maximum(first)[:, None]


def apply(down: Tensor, planes: Tensor, across: Tensor) -> Tensor:
    """`down @ planes @ across'` for (J, P, H, W)."""
    wide = exact_matmul(planes.flatten(1, 2), across.mT).unflatten(1, planes.shape[1:3])
    return exact_matmul(down[:, None], wide)


def responses(scales: Tensor, kernels: Tensor) -> Tensor:
    """(J, 8): the share of each of a block's frequencies that is left after J resizes."""
    offsets = torch.linspace(-_TAPS / 2, _TAPS / 2, 161, dtype=scales.dtype, device=scales.device)
    weights = _weights(offsets.expand(len(scales), 1, -1), scales[:, None, None], kernels)[:, 0]
    frequencies = torch.arange(BLOCK, dtype=scales.dtype, device=scales.device) * (math.pi / BLOCK)
    return weights @ (offsets[:, None] * frequencies).cos() / weights.sum(1, keepdim=True)


def _weights(offsets: Tensor, scale: Tensor, kernel: Tensor) -> Tensor:
    family, b, c, widens = offsets.new_tensor(list(_KERNELS.values()))[kernel].T[..., None, None]
    signed = offsets * scale.clamp(max=1).where(widens > 0, 1)
    x = signed.abs()
    # Mitchell and Netravali's family of cubics.
    near = ((12 - 9 * b - 6 * c) * x + (12 * b + 6 * c - 18)) * x * x + 6 - 2 * b
    far = ((-(b + 6 * c) * x + 6 * b + 30 * c) * x - 12 * b - 48 * c) * x + 8 * b + 24 * c
    shapes = [
        (1 - x).clamp(min=0),
        near.where(x < 1, far) * (x < 2) / 6,
        x.sinc() * (x / b.clamp(min=1)).sinc() * (x < b),
        # A tie goes to the later sample, as in Pillow.
        ((signed > -0.499) & (signed <= 0.501)).to(x.dtype),
        ((0.5 - x) * scale + 0.5).clamp(min=0).minimum(scale.clamp(max=1)),
    ]
    return torch.stack(shapes).gather(0, family.long().expand_as(x)[None])[0]
