"""Elementwise functions in the forms that a CPU does fastest.

Torch gives `exp` and `tanh` to MKL, which takes four or more times as long on AMD cores.
"""

import math

import torch
from torch import Tensor

from .buffers import is_eager_on_cpu, reuse

_LN_2 = math.log(2)
# Of float32: what is added to the exponent, and how many values share one.
_BIAS, _OCTAVE = 127, 1 << 23


def exp(values: Tensor, gain: float = 1.0) -> Tensor:
    """`exp(gain * values)`."""
    if is_eager_on_cpu(values):
        return torch.mul(values, gain * math.log2(math.e)).exp2_()
    return (values if gain == 1 else values * gain).exp()


def piecewise_log_(values: Tensor) -> Tensor:
    """The logarithm at powers of 2, and straight lines between them. It may overwrite `values`.

    That is a positive float's own bits, read as a whole number.
    """
    if values.dtype == torch.float32 and reuse(values) is not None:
        bits = values.copy_(values.view(torch.int32))
        return torch.add(bits.new_full((), -_BIAS * _LN_2), bits, alpha=_LN_2 / _OCTAVE, out=bits)
    lower = (values.detach().log() / _LN_2).floor() * _LN_2
    return lower + (values * (-lower).exp() - 1) * _LN_2


def tanh_of_half_(doubled: Tensor, scale: Tensor | float = 1.0) -> Tensor:
    """`scale * tanh(doubled / 2)`, which overwrites `doubled`."""
    centred = torch.sub(doubled.sigmoid_(), 0.5, out=reuse(doubled))
    return torch.mul(centred, 2 * scale, out=reuse(centred))
