"""Orthogonal matching pursuit for many signals at once."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

# An atom closer than this (squared) to the span of those chosen would make the fit singular.
_DEPENDENT = 1e-4
_CORRELATIONS_IN_CACHE = 1 << 19


class Codes(NamedTuple):
    """Sparse codes, (N, K) each. Slots that are not `used` have coefficient 0."""

    support: Tensor
    coefficients: Tensor
    used: Tensor


def chunk_size(dictionary: Tensor) -> int:
    """How many signals to give `omp` at once, so that its work stays in a CPU's cache."""
    return max(_CORRELATIONS_IN_CACHE // dictionary.shape[1], 1)


@torch.no_grad()
def omp(
    signals: Tensor,
    dictionary: Tensor,
    penalty: Tensor | float,
    max_atoms: int,
    *,
    gram: Tensor | None = None,
    fixed_steps: bool = False,
) -> Codes:
    """Greedily minimise `|x - D a|^2 + penalty * |a|_0` for each signal x.

    A signal is finished when its best atom would lower the squared residual by no more than
    `penalty`. Ties go to the lowest index. This is Batch-OMP with an updated inverse Cholesky
    factor, so no step solves a system.

    Args:
        signals: (N, n).
        dictionary: (n, M), with columns of unit norm.
        penalty: lambda_1, a number or (N,).
        max_atoms: the most atoms in one code.
        gram: `dictionary.T @ dictionary`, if already known.
        fixed_steps: mask finished signals in place of dropping them. Slower, but no shape
            depends on the data and the host never waits for the device.

    Example:
        >>> omp(torch.tensor([[0.0, 3.0, 0.1]]), torch.eye(3), 0.25, 2).support[0, 0]
        tensor(1)
    """
    gram = dictionary.T @ dictionary if gram is None else gram
    count, steps = len(signals), min(max_atoms, *dictionary.shape)
    rows = torch.arange(count, device=signals.device)
    all_support = rows.new_zeros(count, steps)
    all_coefficients = signals.new_zeros(count, steps)
    penalties = signals.new_zeros(count) + penalty
    initial = correlations = signals @ dictionary
    support, coefficients = all_support[:, :0], all_coefficients[:, :0]
    inverse_factor = signals.new_zeros(count, 0, 0)
    active = torch.ones_like(rows, dtype=torch.bool)

    for size in range(1, steps + 1):
        best = _first_largest(correlations.abs(), fixed_steps)
        overlap = (inverse_factor * gram[best, support][:, None]).sum(2)
        distance = 1 - overlap.square().sum(1, keepdim=True)
        scale = distance.clamp(min=_DEPENDENT).rsqrt()
        projection = correlations.gather(1, best) * scale
        active = active & (projection[:, 0].square() > penalties) & (distance[:, 0] > _DEPENDENT)

        new_row = F.pad(-(overlap[:, :, None] * inverse_factor).sum(1), (0, 1), value=1) * scale
        new_row = new_row * active[:, None]
        inverse_factor = torch.cat([F.pad(inverse_factor, (0, 1)), new_row[:, None]], 1)
        coefficients = torch.addcmul(F.pad(coefficients, (0, 1)), new_row, projection)
        support = torch.cat([support, best], 1)
        if not fixed_steps:
            keep = active.nonzero()[:, 0]
            if len(keep) == 0:
                steps = max(size - 1, 1)
                break
            if len(keep) < len(rows):
                live = (rows, active, penalties, initial, support, coefficients, inverse_factor)
                rows, active, penalties, initial, support, coefficients, inverse_factor = (
                    each.index_select(0, keep) for each in live
                )
            all_support[:, :size].index_copy_(0, rows, support)
            all_coefficients[:, :size].index_copy_(0, rows, coefficients)
        correlations = initial - combine_rows(support, coefficients, gram)

    if not fixed_steps:
        support, coefficients = all_support[:, :steps], all_coefficients[:, :steps]
    return Codes(support, coefficients, coefficients != 0)


def reconstruct(codes: Codes, signals: Tensor, dictionary: Tensor) -> Tensor:
    """`D a`. Gradients see the least-squares fit on the support, which itself stays fixed."""
    if not (torch.is_grad_enabled() and (signals.requires_grad or dictionary.requires_grad)):
        return combine_rows(codes.support, codes.coefficients, dictionary.T.contiguous())
    atoms = dictionary.T[codes.support] * codes.used[..., None]
    normal = atoms @ atoms.mT + torch.diag_embed((~codes.used).to(atoms.dtype))
    coefficients = torch.linalg.solve_ex(normal, atoms @ signals[..., None]).result
    return (coefficients.mT @ atoms)[:, 0]


def dense_codes(codes: Codes, signals: Tensor, dictionary: Tensor, gram: Tensor) -> Tensor:
    """`a` with all its zeros, (N, M). Its first derivatives are as those of `reconstruct`."""
    support, used = codes.support, codes.used
    zeros = signals.new_zeros(len(signals), dictionary.shape[1])
    dense = zeros.scatter_add(1, support, codes.coefficients)
    if not (torch.is_grad_enabled() and (signals.requires_grad or dictionary.requires_grad)):
        return dense
    # A Newton step from the optimum goes nowhere, but has the optimum's derivative.
    pull = ((signals - dense @ dictionary.T) @ dictionary).gather(1, support) * used
    normal = gram[support[:, :, None], support[:, None]] * (used[:, :, None] & used[:, None])
    normal = normal + torch.diag_embed((~used).to(normal.dtype))
    return dense.scatter_add(1, support, torch.linalg.solve_ex(normal, pull[..., None])[0][..., 0])


def _first_largest(values: Tensor, traceable: bool) -> Tensor:
    """The first argmax of each row, as (N, 1)."""
    if traceable or values.device.type != "cpu":
        return values.argmax(1, keepdim=True)
    # NumPy's is vectorised, and seven times faster than torch's on a CPU.
    return torch.from_numpy(values.numpy().argmax(1))[:, None]


def combine_rows(support: Tensor, coefficients: Tensor, table: Tensor) -> Tensor:
    """Weighted sums of rows of `table`, without gathering them first. `table` gets no gradient."""
    return F.embedding_bag(support, table.detach(), per_sample_weights=coefficients, mode="sum")
