"""Large matrix products in inference on some CPUs, by oneDNN.

Torch gives them to MKL, which leaves half the width of AMD cores with AVX-512 unused. On narrower
ones MKL is faster, since it adds to a sum in place.
"""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .buffers import is_eager_on_cpu

# In multiplications. Fewer do not pay for setting oneDNN up.
_LEAST_WORK = 1 << 23
# Older releases of torch cannot say.
_CPU: dict[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
_IS_WIDE_AMD = bool(_CPU.get("avx512_f")) and "AMD" in _CPU.get("cpu_name", "")


def suits_onednn(features: Tensor, weight: Tensor) -> bool:
    """Whether `product` leaves MKL out. Its result is as exact either way."""
    # In this order, since the compiler cannot trace the last.
    gains = _IS_WIDE_AMD and is_worth_onednn(features, weight.shape[0])
    return gains and torch.backends.mkl.is_available()


def is_worth_onednn(features: Tensor, outputs: int) -> bool:
    """Whether oneDNN is there and exact, and so many products with each feature repay it."""
    onednn = torch.backends.mkldnn
    return (
        is_eager_on_cpu(features)
        and features.numel() * outputs >= _LEAST_WORK
        and features.dim() > 1
        and features.is_contiguous()
        and onednn.is_available()
        and bool(onednn.enabled)
        and onednn.conv.fp32_precision in ("none", "ieee")  # type: ignore[attr-defined]
    )


def product(features: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """`F.linear`."""
    if not suits_onednn(features, weight):
        return F.linear(features, weight, bias)
    result = _convolved(features.view(1, -1, *features.shape[-2:]), weight[..., None, None], bias)
    return result.view(*features.shape[:-1], -1)


def block_product(planes: Tensor, weight: Tensor, side: int) -> Tensor:
    """`F.linear` of each square block of (..., H, W), by oneDNN, which needs no copy of them."""
    rows = planes.view(-1, side, planes.shape[-1] // side, side)
    kernel = weight.contiguous().view(-1, side, 1, side).permute(0, 3, 1, 2)
    return _convolved(rows, kernel).reshape(*planes.shape[:-2], -1, rows.shape[2], len(weight))


def _convolved(features: Tensor, kernel: Tensor, bias: Tensor | None = None) -> Tensor:
    """With features last. `conv2d` would give some of these shapes to MKL after all."""
    grid = features.permute(0, 3, 1, 2)
    result = torch.mkldnn_convolution(grid, kernel, bias, (0, 0), (1, 1), (1, 1), 1)
    return result.permute(0, 2, 3, 1)
