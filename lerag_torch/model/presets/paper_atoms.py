"""What each atom of `paper` says about a patch, beyond its own shape. All is fitted by gradient.

An atom that fits a JPEG's patch is seldom just what the original held there. So each one that OMP
takes also adds a correction, and says which of the patch's pixels it is sure of.
"""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...jpeg.dct import BLOCK, dct_matrix
from ...support.buffers import constant, is_eager_on_cpu
from ...support.functions import exp, tanh_of_half_
from ..priors.omp import Codes, combine_rows, dense_codes
from ..priors.patches import PATCH

_PIXELS = PATCH**2
# So that one learning rate suits these and the dictionary's entries.
_TRUST_PACE, _CORRECTION_PACE, _SHARE_PACE = 10.0, 2.0, 10.0
# In natural logarithms, either way.
_TRUST_RANGE = 4.0
# A patch's row and column in the block, the table's coarseness, and the size of its residual.
_CIRCUMSTANCES = 2 * BLOCK + 2
# A residual's typical coefficient, in thresholds.
_TYPICAL_RESIDUAL = 0.15


class FittedAtoms(nn.Module):
    """For one iteration. New ones leave the patches as OMP gives them, and trust all alike.

    Attributes:
        change: (100, M), added to the dictionary that all iterations share.
    """

    def __init__(self, atoms: int) -> None:
        super().__init__()

        def zeros(*shape: int) -> nn.Parameter:
            return nn.Parameter(torch.zeros(shape, dtype=torch.float32))

        self.change, self.corrections = zeros(_PIXELS, atoms), zeros(atoms, _PIXELS)
        self.trust, self.window = zeros(atoms, _PIXELS), zeros(_PIXELS)
        self.residual, self.residual_share = zeros(_PIXELS, _PIXELS), zeros(atoms + 1)
        self.spectrum_shares, self.spectrum_slopes = zeros(atoms, _PIXELS), zeros(_PIXELS)
        self.circumstances = zeros(2 * _PIXELS + 1, _CIRCUMSTANCES)

    def forward(
        self,
        codes: Codes,
        signals: Tensor,
        dictionary: Tensor,
        gram: Tensor,
        thresholds: Tensor,
        places: Tensor,
        power: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The patches, and each pixel's weight in the mean of the overlaps: (N, 100) each.

        Shape:
            - signals: (N, 100), without their means
            - thresholds, and the table's `power`: (N, 1)
            - places: (N, 16), from `PatchGrid.places`
        """
        combine: Callable[[Tensor, Tensor], Tensor]
        if is_eager_on_cpu(signals):
            values, combine = codes.coefficients, partial(combine_rows, codes.support)
        else:
            values, combine = dense_codes(codes, signals, dictionary, gram), torch.matmul
        # A JPEG's errors are no larger than its steps, however strong the atom.
        bounded = tanh_of_half_(values / thresholds)
        strengths, sparse = bounded.abs(), combine(values, dictionary.T.contiguous())
        residual, basis = signals - sparse, constant(dct_matrix, PATCH, signals)
        spectrum = F.linear(residual, basis)
        sizes = _squashed(spectrum / thresholds)
        circumstances = torch.cat([places, power, sizes.mean(1, keepdim=True)], 1)
        trust, spectrum_shares, boost = F.linear(circumstances, self.circumstances).split(
            _PIXELS, 1
        )

        scales = _CORRECTION_PACE * thresholds * (1 + _SHARE_PACE * boost)
        corrections = combine(bounded, self.corrections) * scales
        # Texture that no atom explains is kept in part, by frequency and by the atoms around it.
        shares = combine(strengths, self.residual_share[1:, None]) + self.residual_share[0]
        filtered = residual @ self.residual
        kept = filtered + (residual + filtered) * (_SHARE_PACE * shares).tanh()
        spectrum_shares = spectrum_shares + combine(strengths, self.spectrum_shares)
        spectrum_shares = torch.addcmul(spectrum_shares, sizes, self.spectrum_slopes)
        kept = torch.addmm(kept, spectrum * tanh_of_half_(spectrum_shares * _SHARE_PACE), basis)

        logs = combine(strengths, self.trust) + self.window + trust
        logs = logs * (2 * _TRUST_PACE / _TRUST_RANGE)
        return sparse + corrections + kept, exp(tanh_of_half_(logs), _TRUST_RANGE)


def _squashed(coefficients: Tensor) -> Tensor:
    """Their sizes, from -2 to 2."""
    energies = coefficients.square()
    return 4 * energies / (energies + _TYPICAL_RESIDUAL**2) - 2
