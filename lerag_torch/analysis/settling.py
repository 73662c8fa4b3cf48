"""Moving a rough grid until the blocks on it look most like a JPEG's, and telling its tables."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..jpeg.dct import BLOCK, block_dct, dct_matrix, to_blocks
from ..jpeg.resizing import KERNELS, responses
from ..jpeg.sampling import downsample
from ..jpeg.steps import distinct, standard_tables
from ..jpeg.warping import Warp, refined
from ..support.buffers import constant
from .offsets import ROBUST, ROBUST_SIDE, period_scores, table_scores

# In samples: the shift by which slopes are measured, and the length that is the unit of a stretch.
_NUDGE, _LEVER = 0.5, 100
_NEWTON_STEPS, _NOISE = 3, 2.0
# Until a table shows with this score, a step so large stands in that only zeros lie on its lattice.
_SHOWING, _ONLY_ZEROS = 3.0, 1e4
# Finer steps are lost in the noise, and fit anything.
_FINEST_QUALITY = 85
# Blur shrinks coefficients, the finer ones the more. These kernels span the usual amounts of it.
_KERNELS = [KERNELS.index(each) for each in ("lanczos", "bicubic", "bilinear", "triangle")]
# Neighbouring tables score nearly alike. But people choose round qualities, and chroma mostly has
# luma's.
_ROUND_SHARE, _OTHER_FACTOR, _OTHER_SCORE = 0.08, 2.0, 6.0


class Settled(NamedTuple):
    """P grids, their tables (P, 2, 64) and kernels, and luma's score in standard deviations."""

    warp: Warp
    tables: Tensor
    kernel: Tensor
    score: Tensor


def settled(planes: Tensor, ends: Tensor, warp: Warp, size: tuple[int, int]) -> Settled:
    """For Y or YCbCr (P, C, H, W), of which the first `ends` (P, 2) rows and columns count.

    The grids have `size` samples, and begin with a block of chroma.
    """
    axes = (
        torch.arange(BLOCK / 2, side, BLOCK, dtype=planes.dtype, device=planes.device)
        for side in size
    )
    middles = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)
    pixels = warp(middles[None])
    is_seen = ((pixels > BLOCK / 2) & (pixels < ends[:, None, None] - BLOCK / 2)).all(3)
    standard = [standard_tables(component, planes) for component in (0, 1)]
    finer, periods = refined(planes), _periods(warp, standard[0])
    every = torch.arange(len(planes), device=planes.device)
    for _ in range(_NEWTON_STEPS):
        blocks = _nudged_blocks(finer[:, :1], warp, size) * is_seen.flatten(1)[..., None, None]
        best, score = _luma_lattice(blocks[:, :, 0], periods)
        costs = _costs(blocks, periods[every, best].where(score[:, None] > _SHOWING, _ONLY_ZEROS))
        warp = _newton_step(warp, costs, middles.flatten(0, 1))

    source = warp.sample_refined(finer, size)
    luma = distinct((block_dct(source[:, 0]) * is_seen[..., None]).flatten(1, 2))
    best, score = _luma_lattice(luma[..., ROBUST], periods)
    kernel = best.new_tensor(_KERNELS)[best // len(standard[0])]
    of_luma = of_chroma = best % len(standard[0])
    if planes.shape[1] == 3:
        is_seen = (is_seen[:, ::2, ::2] & is_seen[:, 1::2, 1::2])[:, None, ..., None]
        chroma = (block_dct(downsample(source[:, 1:], (2, 2))) * is_seen).flatten(1, 3)
        of_chroma = _chroma_table(distinct(chroma)[..., ROBUST], of_luma)
    tables = torch.stack([standard[0][of_luma], standard[1][of_chroma]], 1)
    return Settled(warp, tables, kernel, score)


def _periods(warp: Warp, tables: Tensor) -> Tensor:
    """(P, kernels * tables, low frequencies): the steps of each table, after each kernel's blur."""
    scales = warp.matrix.square().sum(1).sqrt().mean(1).repeat_interleave(len(_KERNELS))
    kept = responses(scales, torch.tensor(_KERNELS * len(warp.matrix), device=scales.device))
    gains = (kept[:, :, None] * kept[:, None]).view(len(warp.matrix), -1, 1, 64)
    return (gains * tables)[..., ROBUST].flatten(1, 2)


def _nudged_blocks(luma: Tensor, warp: Warp, size: tuple[int, int]) -> Tensor:
    """(P, blocks, 5, low frequencies): on the grid, and a little up, down, left and right of it."""
    framed = warp._replace(shift=warp(torch.full_like(warp.shift, -BLOCK / 2)))
    # Low frequencies lose little to this, and it takes a third of the time.
    source = framed.sample_refined(luma, (size[0] + BLOCK, size[1] + BLOCK), "bilinear")[:, 0]
    every = F.conv2d(to_blocks(source).movedim(3, 1), constant(_nudged_basis, BLOCK, luma))
    return every.movedim(1, 3).flatten(1, 2).unflatten(2, (5, -1))


def _nudged_basis(side: int, like: Tensor) -> Tensor:
    """(5 nudges * low frequencies, 64, 2, 2): the DCT of the middle of four blocks."""
    place = torch.arange(2 * side, dtype=like.dtype, device=like.device)
    nudges = like.new_tensor([-_NUDGE, 0, _NUDGE])[:, None, None]
    offsets, lobes = place - place[:side, None] - side / 2 - nudges, side / 2 + _NUDGE
    sampling = offsets.sinc() * (offsets / lobes).sinc() * (offsets.abs() < lobes)
    waves = dct_matrix(side, like)[:ROBUST_SIDE, :side] * math.sqrt(side)
    waves = waves @ (sampling / sampling.sum(2, keepdim=True))
    down, across = waves[[1, 0, 2, 1, 1]], waves[[1, 1, 1, 0, 2]]
    atoms = (down[:, :, None, :, None] * across[:, None, :, None]).flatten(1, 2)[:, 1:]
    return to_blocks(atoms.flatten(0, 1)).movedim(3, 1)


def _costs(blocks: Tensor, periods: Tensor) -> Tensor:
    """(P, 5, blocks): how far each lies from the lattice."""
    period = periods[:, None, None] / math.pi
    return (blocks / period).sin_().mul_(period).square_().add_(_NOISE**2).log_().sum(3).mT


def _newton_step(warp: Warp, costs: Tensor, middles: Tensor) -> Warp:
    """Each axis moves by a linear function of the place."""
    before, after = costs[:, 1:].unflatten(1, (2, 2)).unbind(2)
    slopes, bends = (after - before) / (2 * _NUDGE), (after + before - 2 * costs[:, :1]) / _NUDGE**2
    # Blocks that bend the wrong way only lengthen the step, and no more than five times.
    convex = bends.clamp(min=0)
    share = (bends.sum(2) / (convex.sum(2) + 1e-6)).clamp(min=0.2)[..., None, None]
    basis = F.pad(middles / _LEVER, (1, 0), value=1.0)
    normal = (basis.T * convex[:, :, None]) @ basis * share + torch.eye(
        3, dtype=basis.dtype, device=basis.device
    )
    step = -torch.linalg.solve_ex(normal, slopes @ basis).result.clamp(-_NUDGE, _NUDGE)
    return Warp(warp.matrix + warp.matrix @ step[..., 1:] / _LEVER, warp(step[..., 0]))


def _luma_lattice(low: Tensor, periods: Tensor) -> tuple[Tensor, Tensor]:
    """For coefficients (P, n, low frequencies): which of the `periods` fit, and their score."""
    scores = period_scores(low, periods)
    numbers = torch.arange(scores.shape[1], device=low.device)
    favoured = scores + scores.clamp(min=0) * _ROUND_SHARE * (numbers % 5 == 0)
    best = favoured.where(_is_coarse(numbers), -math.inf).argmax(1, keepdim=True)
    return best[:, 0], scores.gather(1, best)[:, 0]


def _chroma_table(low: Tensor, of_luma: Tensor) -> Tensor:
    """That of luma's quality, unless another fits far better, as after a change of saturation."""
    scores = table_scores(low, 1)
    is_coarse = _is_coarse(torch.arange(scores.shape[1], device=low.device))
    score, best = scores.where(is_coarse, -math.inf).max(1)
    expected = scores.gather(1, of_luma[:, None])[:, 0].clamp(min=0)
    return best.where(score > _OTHER_FACTOR * expected + _OTHER_SCORE, of_luma)


def _is_coarse(numbers: Tensor) -> Tensor:
    return 100 - numbers % 100 <= _FINEST_QUALITY
