"""The two halves of message passing between an earlier save's lattice and a later save's bins."""

import torch
from torch import Tensor

# Smaller chances would turn into denormals, which slow a CPU many times over.
_LARGEST_LOG_ODDS = 20.0
# Far outside its bin, a coefficient keeps this much stiffness, which bounds the step towards it.
_STIFFNESS = 0.25


def pull_into_bins(offsets: Tensor, half_widths: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """The slope of the log chance that a coefficient lies in its bin, and minus its curvature.

    It lies `offsets` from the bin's centre, plus logistic noise of scale `spread`. Those heavy
    tails keep a coefficient that fits nothing from pulling harder than `1 / spread`.
    """
    sharpness = spread.reciprocal()
    below, above = (
        ((each - half_widths) * sharpness).clamp(min=-_LARGEST_LOG_ODDS).sigmoid()
        for each in (-offsets, offsets)
    )
    pull = below - above
    stiffness = torch.addcmul(below * (1 - below), above, 1 - above)
    stiffness = torch.addcmul(stiffness, pull, pull, value=_STIFFNESS)
    return pull * sharpness, stiffness * sharpness.square()


def whole_numbers(seen: Tensor, variance: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of whole numbers k that were `seen` under Gaussian noise.

    Their prior is `exp(-rates * |k|)`. Only the likeliest k and its two neighbours are weighed.
    """
    size, precision = seen.abs(), variance.reciprocal()
    likeliest = torch.addcmul(size, rates, variance, value=-1).detach().relu_().round_()
    rest = size - likeliest
    up = (rest - 0.5) * precision - rates
    # Below 0, the prior falls again.
    down = torch.addcmul((-0.5 - rest) * precision, rates, (2 * likeliest - 1).clamp_(max=1))
    up, down = (each.clamp(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS).exp() for each in (up, down))
    share = (1 + up + down).reciprocal()
    shift = (up - down) * share
    spread = torch.addcmul((up + down) * share, shift, shift, value=-1).relu()
    return (likeliest + shift) * seen.sign(), spread
