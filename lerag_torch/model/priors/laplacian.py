"""The Laplacian prior on DCT coefficients: density `rate / 2 * exp(-rate * |Y|)`.

Rates here are per quantization step, so they are the paper's mu times Q.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...support.buffers import reuse


def estimate_rates(indices: Tensor) -> Tensor:
    """Maximum-likelihood rates, (..., 1, 1, 64), from indices (..., rows, columns, 64).

    With `g = exp(-rate / 2)`, index 0 has probability `1 - g` and index q has
    `g^(2|q| - 1) (1 - g^2) / 2`, so the likelihood peaks at the root of a quadratic in g.
    """
    magnitudes = indices.detach().abs().to(torch.promote_types(indices.dtype, torch.float32))
    nonzero = magnitudes.sign().mean((-3, -2), keepdim=True)
    exponent = 2 * magnitudes.mean((-3, -2), keepdim=True) - nonzero
    zero, leading = 1 - nonzero, 1 + nonzero + exponent
    root = 2 * exponent / (zero + (zero**2 + 4 * leading * exponent).sqrt())
    # A frequency that is all zeros has an infinite rate, which no index then uses.
    return -2 * root.clamp(min=1e-12).log()


def mmse_offsets(indices: Tensor, rates: Tensor) -> Tensor:
    """Each bin's mean under the prior, in steps from its centre. DC is not Laplacian, and stays."""
    # The closed form cancels badly at small rates, where its series takes over.
    safe = rates.clamp(0.1, 60.0)
    closed_form = 0.5 - 1 / safe + 1 / torch.expm1(safe)
    pull = torch.where(rates < 0.1, rates / 12 - rates**3 / 720, closed_form)
    is_ac = torch.arange(64, device=indices.device) > 0
    indices, pull = torch.broadcast_tensors(indices, -(pull * is_ac))
    # The pull fades near 0, where unrounded indices change sign.
    signs = F.hardtanh(indices)
    if indices.requires_grad:  # A gradient passes whole through a rounded index, and 0 is one.
        signs = signs.where(indices != 0, 0.0)
    return torch.mul(signs, pull, out=reuse(signs))
