"""Elementwise functions in the forms that a CPU does fastest.

Torch gives `exp` and `tanh` to MKL, which takes four or more times as long on AMD cores.
"""

import math

import torch
from torch import Tensor

from .buffers import is_eager_on_cpu, reuse


def exp(values: Tensor, gain: float = 1.0) -> Tensor:
    """`exp(gain * values)`."""
    if is_eager_on_cpu(values):
        return torch.mul(values, gain * math.log2(math.e)).exp2_()
    return (values if gain == 1 else values * gain).exp()


def tanh_of_half_(doubled: Tensor, scale: Tensor | float = 1.0) -> Tensor:
    """`scale * tanh(doubled / 2)`, which overwrites `doubled`."""
    centred = torch.sub(doubled.sigmoid_(), 0.5, out=reuse(doubled))
    return torch.mul(centred, 2 * scale, out=reuse(centred))
