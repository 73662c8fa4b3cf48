"""From the locator's guesses, cell by cell, to the one grid that agrees best with them all.

Each axis of a grid makes the guesses a plane wave. Its direction and length give the turn and the
scale, so a Fourier transform finds them, and Newton's method then makes them precise.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from ..history.damage_map import CELL
from ..jpeg.dct import BLOCK
from ..jpeg.warping import Warp

_SMALLEST_SCALE, _LARGEST_SCALE, _LARGEST_TURN = 0.6, 1.7, math.radians(9)
# Trial frequencies for each one that a picture of its size can tell from the next.
_OVERSAMPLING, _NEWTON_STEPS = 2.5, 3
# Around luma's peak: the trial frequencies that it spills into, then the slopes that show noise.
_PEAK, _RING = 7.5, 0.2
_UNIT = 2 * BLOCK // CELL


def likeliest_grids(guesses: Tensor, valid: Tensor) -> tuple[Warp, Tensor]:
    """From those of `Locator`, and which cells (P, h, w) count. h and w divide by 4.

    Returns the warps from a corner of a block of chroma, and their scores in standard deviations:
    (P, 2, 2), of luma and chroma, by rows and columns.
    """
    waves = torch.view_as_complex(_without_last_grid(guesses, valid).contiguous())
    waves = waves.permute(0, 3, 4, 1, 2)
    axes = [
        (torch.arange(side, dtype=guesses.dtype, device=guesses.device) + 0.5) * CELL
        for side in valid.shape[1:]
    ]
    pixels = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, 1)
    power = waves[:, 0].abs().square().sum(1).flatten(1)[..., None] + 1e-12
    middle = (power * pixels).sum(1) / power.sum(1)
    basis = F.pad(pixels - middle[:, None], (1, 0), value=1.0)
    slopes, noise = _strongest(waves, axes)
    waves, radians = waves.flatten(3), 2 * math.pi / guesses.new_tensor([[BLOCK], [2 * BLOCK]])

    def turned_back(lines: Tensor) -> Tensor:
        angles = (lines @ basis.mT)[:, None] * radians[..., None]
        return waves * torch.polar(torch.ones_like(angles), -angles)

    luma, chroma = (turned_back(F.pad(slopes, (1, 0))).sum(3).angle() / radians).unbind(1)
    # Chroma only says which of two blocks of luma begins its own.
    places = luma + ((chroma - luma) / BLOCK).round() * BLOCK
    lines = torch.cat([places[..., None], slopes], 2)
    spread = (basis * power).mT @ basis / power.sum(1, keepdim=True)
    spread = torch.linalg.inv_ex(
        spread + 1e-3 * torch.eye(3, dtype=spread.dtype, device=spread.device)
    ).inverse
    for _ in range(_NEWTON_STEPS):
        rest = turned_back(lines)
        pull = (rest.imag * radians[..., None]).sum(1) @ basis
        stiffness = (rest.real.sum(3).abs() * radians**2).sum(1) + 1e-9
        lines = lines + pull @ spread / stiffness[..., None]
    # One scale and one angle for both axes have half the error.
    cos, sin = (lines[:, 0, 1] + lines[:, 1, 2]) / 2, (lines[:, 0, 2] - lines[:, 1, 1]) / 2
    back = Warp(_slopes(cos, sin), lines[..., 0])
    return back._replace(shift=back(-middle)).inverse(), turned_back(lines).real.sum(3) / noise


def _slopes(cos: Tensor, sin: Tensor) -> Tensor:
    return torch.stack([cos, sin, -sin, cos], 1).view(-1, 2, 2)


def _without_last_grid(guesses: Tensor, valid: Tensor) -> Tensor:
    """Less all that recurs every 16 pixels."""
    counted = valid[..., None, None, None].to(guesses.dtype)
    units, counts = (
        each.unflatten(2, (-1, _UNIT)).unflatten(1, (-1, _UNIT))
        for each in (guesses * counted, counted)
    )
    means = units.sum((1, 3), keepdim=True) / counts.sum((1, 3), keepdim=True).clamp(min=1)
    return (units - means * counts).reshape(guesses.shape)


def _strongest(waves: Tensor, axes: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The slopes of the resize and turn that fit best, and the noise (P, 2, 2) in a wave's sum."""
    step = BLOCK / (_OVERSAMPLING * CELL * max(waves.shape[3:]))
    most = math.ceil(math.sin(_LARGEST_TURN) / _SMALLEST_SCALE / step)
    along = torch.arange(
        1 / _LARGEST_SCALE, 1 / _SMALLEST_SCALE, step, dtype=axes[0].dtype, device=axes[0].device
    )
    aside = torch.arange(-most, most + 1, dtype=along.dtype, device=along.device) * step
    radians = -2 * math.pi / along.new_tensor([BLOCK, 2 * BLOCK])[:, None, None]

    def transform(slopes: Tensor, pixels: Tensor) -> Tensor:
        angles = radians * slopes[:, None] * pixels
        return torch.polar(torch.ones_like(angles), angles)

    by_rows = transform(along, axes[0]) @ (waves[:, :, 0] @ transform(aside, axes[1]).mT)
    by_columns = transform(along, axes[1]) @ (waves[:, :, 1].mT @ transform(-aside, axes[0]).mT)
    sizes = torch.stack([by_rows, by_columns], 2).abs()
    best = sizes.sum((1, 2)).flatten(1).argmax(1)
    cos, sin = along[best // len(aside)], aside[best % len(aside)]
    # Guesses agree with their neighbours', so the noise is not white. The peak is left out of it.
    distances = ((along - cos[:, None]) ** 2)[..., None] + ((aside - sin[:, None]) ** 2)[:, None]
    peak = (_PEAK * step * radians[0] / radians)[:, None]
    distances = distances.sqrt()[:, None, None]
    ring = (distances > peak) & (distances < peak + _RING)
    noise = (sizes.square() * ring).sum((3, 4)) / (2 * ring.sum((3, 4))).clamp(min=1)
    return _slopes(cos, sin), noise.sqrt() + 1e-6
