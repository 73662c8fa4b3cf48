"""Saving memory traffic in inference, where it costs a CPU more than the arithmetic."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

_CONSTANTS: dict[object, Tensor] = {}


def is_transformed() -> bool:
    """Whether this runs under `torch.func`, which allows no `out=` and no checkpoints."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def _is_traced() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing() or is_transformed()


def is_eager_inference() -> bool:
    return not (torch.is_grad_enabled() or _is_traced() or torch._C._is_any_autocast_enabled())


def is_eager_on_cpu(tensor: Tensor) -> bool:
    """Whether it is plain float32 in main memory, and neither autograd nor a compiler watches."""
    is_plain = type(tensor) is Tensor and tensor.is_cpu and tensor.dtype == torch.float32
    return is_plain and is_eager_inference()


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    """A context in which nothing is cast to half precision."""
    if not torch._C._is_any_autocast_enabled() or device.type == "meta":
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def reuse(spent: Tensor) -> Tensor | None:
    """An `out=` argument that overwrites `spent`, unless autograd or a compiler is watching."""
    return spent if is_eager_inference() else None


def constant(make: Callable[[int, Tensor], Tensor], size: int, like: Tensor) -> Tensor:
    """`make(size, like)`, read-only. It may depend on the dtype and device of `like` alone."""
    if _is_traced() or torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.PROXY):
        return make(size, like)
    # Fake tensors live only as long as their mode.
    mode = torch._C._get_dispatch_mode(torch._C._TorchDispatchModeKey.FAKE)
    known = _CONSTANTS if mode is None else vars(mode).setdefault("_lerag_constants", {})
    if (key := (make, size, like.dtype, like.device)) not in known:
        # One that was made in inference mode could never pass a later caller's gradient on.
        with torch.inference_mode(False), without_autocast(like.device):
            known[key] = make(size, torch.empty(0, dtype=like.dtype, device=like.device))
    return known[key]


def stored(tensor: Tensor) -> Tensor:
    """Make the compiler store `tensor` in its present shape.

    Fused into a later reshape, it would be indexed by division, in loops that do not vectorise.
    """
    if torch.is_grad_enabled() or not torch.compiler.is_compiling():
        return tensor
    tensor = tensor.contiguous()
    return tensor.as_strided(tensor.shape, tensor.stride())


def packed(view: Tensor) -> Tensor:
    """`view.contiguous()`, several times faster if the last axis is 4 adjacent floats."""
    if not (is_eager_on_cpu(view) and view.shape[-1] == 4 and view.stride(-1) == 1):
        return stored(view.contiguous())
    if any(step % 4 for step in (view.storage_offset(), *view.stride()[:-1])):
        return view.contiguous()
    # The copy loop then moves one 16-byte element at a time, along the next axis.
    return view.view(torch.complex128).contiguous().view(torch.float32)
