"""The orthonormal 8x8 block DCT of JPEG."""

import math

import torch
from torch import Tensor

from ..support.buffers import constant, stored, without_autocast
from ..support.products import block_product, is_worth_onednn, product, suits_onednn

BLOCK = 8


def dct_matrix(size: int, like: Tensor) -> Tensor:
    """The 2-D DCT-II of flattened `size` x `size` patches: one basis function a row."""
    position = torch.arange(size, dtype=like.dtype, device=like.device)
    # Reducing the angle while it is still an integer keeps float32 cosines accurate.
    angle = ((2 * position + 1) * position[:, None]).remainder(4 * size) * (math.pi / (2 * size))
    basis = angle.cos() * ((1 + position[:, None].sign()) / size).sqrt()
    return (basis[:, None, :, None] * basis[None, :, None, :]).reshape(size * size, size * size)


def dct_atoms(size: int) -> Tensor:
    """The rows of `dct_matrix` in float32, from low frequency to high."""
    frequency = torch.arange(size, dtype=torch.float32)
    order = (frequency[:, None] ** 2 + frequency**2).flatten().argsort(stable=True)
    return dct_matrix(size, frequency)[order]


def to_blocks(planes: Tensor, size: int = BLOCK) -> Tensor:
    """(..., H, W) to (..., H / size, W / size, size * size)."""
    grid = planes.unflatten(-1, (-1, size)).unflatten(-3, (-1, size))
    return stored(grid.transpose(-3, -2)).flatten(-2)


def from_blocks(blocks: Tensor, size: int = BLOCK) -> Tensor:
    """The inverse of `to_blocks`."""
    return stored(blocks.unflatten(-1, (size, size)).transpose(-3, -2)).flatten(-2).flatten(-3, -2)


def exact_matmul(left: Tensor, right: Tensor) -> Tensor:
    """A product that neither autocast nor TF32 may round: their error exceeds a fine bin."""
    device = left.device.type
    if _matmul_may_round(device):
        # TF32 is a process-wide switch, so it is avoided, not toggled. It never touches float64.
        return (left.double() @ right.double()).to(left.dtype)
    with without_autocast(left.device):
        return left @ right


def _matmul_may_round(device: str) -> bool:
    backend = {"cuda": torch.backends.cuda, "cpu": torch.backends.mkldnn}.get(device)
    return backend is not None and backend.matmul.fp32_precision in ("bf16", "tf32")


# What `torch.compiler.assume_constant_result` does, without its slow import. The compiler cannot
# trace the setting, but it compiles again when TF32 is switched.
_matmul_may_round._dynamo_marked_constant = True  # type: ignore[attr-defined]


def block_dct(planes: Tensor, steps: Tensor | None = None) -> Tensor:
    """Pixels (..., H, W) to coefficients (..., H / 8, W / 8, 64), in row-major frequency order.

    With `steps`, (..., 1, 1, 64), the coefficients are in those units.
    """
    basis = constant(dct_matrix, BLOCK, planes).T
    basis = basis if steps is None else basis / steps[..., 0, :, :]
    if basis.numel() == BLOCK**4 and is_worth_onednn(planes, BLOCK**2):
        return block_product(planes, basis.flatten(0, -2).T, BLOCK)
    return _transform(to_blocks(planes), basis)


def block_idct(coefficients: Tensor, steps: Tensor | None = None) -> Tensor:
    """The inverse of `block_dct`."""
    basis = constant(dct_matrix, BLOCK, coefficients)
    basis = basis if steps is None else basis * steps[..., 0, :, :].mT
    return from_blocks(_transform(coefficients, basis))


def _transform(blocks: Tensor, basis: Tensor) -> Tensor:
    if basis.numel() == BLOCK**4 and suits_onednn(blocks, weight := basis.flatten(0, -2).T):
        return product(blocks, weight)
    return exact_matmul(blocks.flatten(-3, -2), basis).unflatten(-2, blocks.shape[-3:-1])
