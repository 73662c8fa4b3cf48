"""K-SVD dictionary learning."""

from collections.abc import Iterator

import torch
import torch.nn.functional as F
from torch import Tensor

from ..model.priors.omp import chunk_size, omp, reconstruct

_POWER_STEPS = 2


def ksvd(signals: Tensor, dictionary: Tensor, sparsity: int) -> Iterator[tuple[Tensor, float]]:
    """Minimise `sum |x - D a|^2` over D and the codes, with at most `sparsity` atoms in each.

    Args:
        signals: (N, n).
        dictionary: the start, (n, M).
        sparsity: atoms per signal.

    Yields:
        The dictionary and the RMS residual after each sweep, without end.
    """
    atoms = F.normalize(dictionary.T, dim=1).contiguous()
    while True:
        support, coefficients, residuals = _code(signals, atoms.T, sparsity)
        # Sorting the code entries by atom finds every atom's users in one pass.
        entries = coefficients.nonzero()[:, 0]
        entries = entries[support[entries].argsort(stable=True)]
        counts = support[entries].bincount(minlength=len(atoms)).tolist()
        worst_fitted = iter(residuals.square().sum(1).argsort(descending=True, stable=True))
        for atom, own in zip(atoms, entries.split(counts), strict=True):
            if len(own) == 0:
                atom.copy_(F.normalize(signals[next(worst_fitted)], dim=0))
                continue
            users = own // sparsity
            errors = torch.addr(residuals[users], coefficients[own], atom)
            # The old atom is near the top singular vector, so power steps replace a full SVD.
            for _ in range(_POWER_STEPS):
                atom.copy_(F.normalize((errors @ atom) @ errors, dim=0))
            residuals[users] = torch.addr(errors, errors @ atom, atom, alpha=-1)
        yield atoms.T.clone(), float(residuals.square().mean().sqrt())


def _code(signals: Tensor, dictionary: Tensor, sparsity: int) -> tuple[Tensor, Tensor, Tensor]:
    """Flat support and coefficients, `sparsity` slots for each signal, and the residuals."""
    gram = dictionary.T @ dictionary
    parts = []
    for chunk in signals.split(chunk_size(dictionary)):
        codes = omp(chunk, dictionary, 0.0, sparsity, gram=gram)
        unused = (0, sparsity - codes.support.shape[1])
        residual = chunk - reconstruct(codes, chunk, dictionary)
        parts.append((F.pad(codes.support, unused), F.pad(codes.coefficients, unused), residual))
    support, coefficients, residuals = (torch.cat(part) for part in zip(*parts, strict=True))
    return support.flatten(), coefficients.flatten(), residuals
