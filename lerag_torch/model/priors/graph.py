"""Fully connected patch graphs, and the smoothness terms `x' R x` built on them."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...support.functions import exp

_SINKHORN_STEPS = 20
# Weights under exp(-30) change nothing, and their products would be denormal, which is slow.
_SMALLEST_LOG_WEIGHT = -30.0


def grid_distances(side: int, like: Tensor) -> Tensor:
    """Squared distances between the pixels of a square patch, (side^2, side^2)."""
    # The compiler stores a product. Worked out inside a softmax, it would not vectorise.
    place = torch.arange(side, dtype=like.dtype, device=like.device)
    along, own = (place[:, None] - place).square(), (place[:, None] == place).to(like)
    rows, columns = own.repeat_interleave(side, 0), own.repeat(side, 1)
    return rows @ along @ rows.T + columns @ along @ columns.T


def gaussian_weights(
    signals: Tensor, distances: Tensor, sigma_1: Tensor | float, sigma_2: Tensor | float
) -> Tensor:
    """`W_ij = exp(-(x_i - x_j)^2 / sigma_1^2 - distance_ij / sigma_2^2)`, so `W_ii = 1`.

    Shape:
        - signals: (..., n), and sigma_1 broadcasts against it
        - distances: (n, n), squared
        - Output: (..., n, n)
    """
    scaled = signals / sigma_1
    contrast = scaled[..., :, None] - scaled[..., None, :]
    exponent = torch.addcmul(-distances / sigma_2**2, contrast, contrast, value=-1)
    return exp(exponent.clamp_(min=_SMALLEST_LOG_WEIGHT))


def combinatorial(weights: Tensor) -> Tensor:
    """`L = D - W`.

    Example:
        >>> combinatorial(torch.tensor([[1.0, 0.5], [0.5, 1.0]]))
        tensor([[ 0.5000, -0.5000],
                [-0.5000,  0.5000]])
    """
    laplacian = -weights
    laplacian.diagonal(dim1=-2, dim2=-1).add_(weights.sum(-1))
    return laplacian


def normalised(weights: Tensor) -> Tensor:
    """`D^-1/2 L D^-1/2`."""
    return _scale_both_sides(combinatorial(weights), weights.sum(-1).rsqrt())


def doubly_stochastic(weights: Tensor) -> Tensor:
    """`I - C W C`, where Sinkhorn's iteration finds the diagonal C that makes rows sum to 1."""
    scale = weights.sum(-1).rsqrt()
    for _ in range(_SINKHORN_STEPS):
        scale = (scale / (weights @ scale[..., None])[..., 0]).sqrt()
    return combinatorial(_scale_both_sides(weights, scale))


def lerag(weights: Tensor) -> Tensor:
    """`L D^-1 L / d_min`."""
    degrees = weights.sum(-1, keepdim=True)
    scale = (degrees * degrees.amin(-2, keepdim=True)).rsqrt()
    # L's rows, scaled and negated, in one pass over the weights.
    half = weights * scale
    half.diagonal(dim1=-2, dim2=-1).sub_((degrees * scale)[..., 0])
    return half.mT @ half


def _scale_both_sides(matrices: Tensor, scale: Tensor) -> Tensor:
    return matrices * scale[..., :, None] * scale[..., None, :]


REGULARISERS: dict[str, Callable[[Tensor], Tensor]] = {
    "lerag": lerag,
    "combinatorial": combinatorial,
    "normalised": normalised,
    "doubly_stochastic": doubly_stochastic,
}
