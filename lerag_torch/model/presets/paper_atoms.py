"""What each atom of `paper` says about a patch, beyond its own shape. All is fitted by gradient.

An atom that fits a JPEG's patch is seldom just what the original held there. So each one that OMP
takes also adds a correction, and says which of the patch's pixels it is sure of.
"""

import torch
from torch import Tensor, nn

from ...support.functions import exp, tanh_of_half_
from ...support.products import product
from ..priors.patches import PATCH

_PIXELS = PATCH**2
# So that one learning rate suits these and the dictionary's entries.
_TRUST_PACE, _CORRECTION_PACE, _SHARE_PACE = 10.0, 2.0, 10.0
# In natural logarithms, either way.
_TRUST_RANGE = 4.0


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

    def forward(
        self, codes: Tensor, signals: Tensor, dictionary: Tensor, thresholds: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The patches, and each pixel's weight in the mean of the overlaps: (N, 100) each.

        Shape:
            - codes: (N, M); signals: (N, 100), without their means; thresholds: (N, 1)
        """
        # A JPEG's errors are no larger than its steps, however strong the atom.
        bounded = tanh_of_half_(codes / thresholds)
        strengths, sparse = bounded.abs(), product(codes, dictionary)
        corrections = product(bounded, self.corrections.T) * (_CORRECTION_PACE * thresholds)
        residual = signals - sparse
        shares = strengths @ self.residual_share[1:, None] + self.residual_share[0]
        # Texture that no atom explains is kept in part, by frequency and by the atoms around it.
        filtered = residual @ self.residual
        kept = filtered + (residual + filtered) * (_SHARE_PACE * shares).tanh()
        logs = product(strengths, self.trust.T, self.window) * (2 * _TRUST_PACE / _TRUST_RANGE)
        return sparse + corrections + kept, exp(tanh_of_half_(logs), _TRUST_RANGE)
