"""LERaG on one sparse graph over the whole image, joining each pixel to its 4 or 8 neighbours.

Planes are flattened and framed with zeros, so that a neighbour is a plain 1-D slice. Both eager
and compiled kernels then run over contiguous memory, without masks.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ...support.buffers import is_transformed, stored

# (down, across) for half of the neighbours; each edge also serves the opposite direction.
# A graph has the first two, or all four.
DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
FAR = 1e4


def edge_weights(features: Tensor, cutoffs: Tensor, hard: bool = False) -> list[Tensor]:
    """`sigmoid(cutoff - |f_i - f_j|^2)` for each direction, and 0 for edges that leave the image.

    With `hard`, it is the hard sigmoid.

    Shape:
        - features: (B, F, H, W)
        - cutoffs: (B, D, H, W), for D directions, at the first pixel of each edge
        - Output: D of (B, 1, W + 1 + H * W), after a frame of zeros
    """
    width = features.shape[-1]
    frame = cutoffs.new_full((*cutoffs.shape[:2], width + 1), -FAR)
    logits = torch.cat([frame, stored(cutoffs + _side_barriers(cutoffs)).flatten(2)], 2)
    # No edge reaches a frame that is this far from every pixel.
    framed = _framed(features.flatten(2), width, FAR)
    weights = []
    for logit, offset in zip(logits.split(1, 1), _offsets(width), strict=False):
        for step in _differences(framed, offset, width).split(1, 1):
            logit = torch.addcmul(logit, step, step, value=-1)
        weights.append(F.hardsigmoid(logit) if hard else logit.sigmoid_())
    return weights


def lerag_step(planes: Tensor, weights: Sequence[Tensor], strength: Tensor) -> Tensor:
    """One gradient step on `x' L S D^-1 L x / 2`, where S = diag(strength) is a per-pixel lambda_2.

    Shape:
        - planes: (B, P, H, W)
        - weights: from `edge_weights`
        - strength: (B, 1, H, W)
    """
    width, signal = planes.shape[-1], planes.flatten(2)
    first, *others = (weight for weight, _ in _neighbours(weights, width))
    degree = reduce(Tensor.add_, others[1:], first + others[0])
    # The self-loop of weight 1 cancels in L, but keeps D away from 0.
    laplacian = _laplacian if is_transformed() or not torch.is_grad_enabled() else _Laplacian.apply
    roughness = laplacian(signal, degree, width, *weights)
    roughness = roughness * (strength.flatten(2) / (degree + 1))
    return (signal - laplacian(roughness, degree, width, *weights)).view_as(planes)


def lerag_step_in_place(
    planes: Tensor, features: Tensor, cutoffs: Tensor, strength: Tensor, hard: bool = False
) -> Tensor:
    """`lerag_step` under `edge_weights`, for inference. It overwrites `cutoffs` and `strength`.

    Sums into slices need no frames, and so far less fresh memory.
    """
    features, signal = features.flatten(2), planes.flatten(2)
    degree, edges = torch.zeros_like(signal[:, :1]), []
    offsets = _offsets(planes.shape[3])
    for logit, (_, across), ahead in zip(cutoffs.split(1, 1), DIRECTIONS, offsets, strict=False):
        if across:  # These edges would wrap around to another row.
            logit.select(3, -(across > 0)).fill_(-FAR)
        count = signal.shape[2] - ahead
        weight = logit.flatten(2).narrow(2, 0, count)
        for step in (features.narrow(2, 0, count) - features.narrow(2, ahead, count)).split(1, 1):
            weight.addcmul_(step, step, value=-1)
        weight = F.hardsigmoid(weight, True) if hard else weight.sigmoid_()
        for start, other in (0, ahead), (ahead, 0):
            degree.narrow(2, start, count).add_(weight)
            edges.append((weight, start, other, count))

    def add_neighbours_(total: Tensor, values: Tensor, sign: int) -> Tensor:
        for weight, start, other, count in edges:
            total.narrow(2, start, count).addcmul_(
                weight, values.narrow(2, other, count), value=sign
            )
        return total

    roughness = add_neighbours_(degree * signal, signal, -1)
    roughness.mul_(strength.flatten(2).div_(degree + 1))
    smoothed = add_neighbours_(torch.addcmul(signal, degree, roughness, value=-1), roughness, 1)
    return smoothed.view_as(planes)


class _Laplacian(torch.autograd.Function):
    """`L x`. Its own backward pass is three times faster than differentiating the slices."""

    @staticmethod
    def forward(ctx: Any, signal: Tensor, degree: Tensor, width: int, *weights: Tensor) -> Tensor:
        ctx.save_for_backward(signal, degree, *weights)
        ctx.width = width
        return _laplacian(signal, degree, width, *weights)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        (signal, degree, *weights), width, (gradient,) = ctx.saved_tensors, ctx.width, gradients
        one, other = _framed(signal, width), _framed(gradient, width)
        # These cover the weights' share in the degree too.
        by_weight = [
            (_differences(one, offset, width) * _differences(other, offset, width)).sum(1, True)
            for offset in _offsets(width)[: len(weights)]
        ]
        return _laplacian(gradient, degree, width, *weights), None, None, *by_weight


def _laplacian(signal: Tensor, degree: Tensor, width: int, *weights: Tensor) -> Tensor:
    framed, result = _framed(signal, width), degree * signal
    for weight, offset in _neighbours(weights, width):
        neighbour = framed.narrow(2, width + 1 + offset, signal.shape[2])
        result = torch.addcmul(result, weight, neighbour, value=-1)
    return result


def _neighbours(weights: Sequence[Tensor], width: int) -> list[tuple[Tensor, int]]:
    """For all neighbours: each pixel's weight towards it, and how far ahead it lies."""
    size = weights[0].shape[2] - width - 1
    return [
        (weight.narrow(2, width + 1 - behind, size), ahead)
        for weight, offset in zip(weights, _offsets(width), strict=False)
        for behind, ahead in ((0, offset), (offset, -offset))
    ]


def _offsets(width: int) -> list[int]:
    return [down * width + across for down, across in DIRECTIONS]


def _differences(framed: Tensor, offset: int, width: int) -> Tensor:
    size = framed.shape[2] - width - 1
    return framed.narrow(2, 0, size) - framed.narrow(2, offset, size)


def _framed(flat: Tensor, width: int, value: float = 0.0) -> Tensor:
    frame = flat.new_full((*flat.shape[:2], width + 1), value)
    return torch.cat([frame, flat, frame], 2)


def _side_barriers(like: Tensor) -> Tensor:
    """(D, 1, W): `-FAR` where a direction would wrap around to another row, else 0."""
    # Whole numbers, since FP16 cannot count past 2048.
    position = torch.arange(like.shape[3], device=like.device)
    moved = torch.stack([position + across for _, across in DIRECTIONS[: like.shape[1]]])
    return ((moved < 0) | (moved >= like.shape[3])).to(like.dtype)[:, None] * -FAR
