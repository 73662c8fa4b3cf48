"""Tensors that follow from a module's weights alone, worked out once where those cannot change."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar

import torch
from torch import Tensor, nn

from .buffers import is_eager_inference

Owner = TypeVar("Owner", bound=nn.Module)


def promise_fixed_weights(model: nn.Module) -> None:
    """Only for models that no caller holds, since a write through `.data` leaves no trace."""
    for module in model.modules():
        vars(module)["_derived"] = {}


def derived(method: Callable[[Owner], Tensor]) -> Callable[[Owner], Tensor]:
    """Keep the method's result, read-only, under that promise."""

    @wraps(method)
    def kept(module: Owner) -> Tensor:
        if not is_eager_inference() or (known := vars(module).get("_derived")) is None:
            return method(module)
        if method.__name__ not in known:
            result = method(module)
            if result.dim() == 4:  # Each convolution would copy its kernel to this layout.
                result = result.contiguous(memory_format=torch.channels_last)
            known[method.__name__] = result
        return known[method.__name__]

    return kept
