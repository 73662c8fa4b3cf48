"""The two halves of message passing between an earlier save's lattice and a later save's bins."""

import torch
from torch import Tensor

from ...support.functions import exp

# Smaller chances would turn into denormals, which slow a CPU many times over.
_LARGEST_LOG_ODDS = 20.0
# Far outside its bin, a coefficient keeps this much stiffness, which bounds the step towards it.
_STIFFNESS = 0.25


def pull_into_bins(
    offsets: Tensor, half_widths: Tensor, sharpness: Tensor
) -> tuple[Tensor, Tensor]:
    """The slope of the log chance that a coefficient lies in its bin, and minus its curvature.

    It lies `offsets` from the bin's centre, plus logistic noise of scale `1 / sharpness`. Those
    heavy tails keep a coefficient that fits nothing from pulling harder than `sharpness`.
    """
    at_centre = sharpness * -half_widths
    below, above = (
        torch.addcmul(at_centre, offsets, sharpness, value=side)
        .clamp_(min=-_LARGEST_LOG_ODDS)
        .sigmoid_()
        for side in (-1, 1)
    )
    pull = below - above
    stiffness = (below + above).addcmul_(below, below, value=-1).addcmul_(above, above, value=-1)
    stiffness = stiffness.addcmul_(pull, pull, value=_STIFFNESS)
    return pull * sharpness, stiffness.mul_(sharpness).mul_(sharpness)


def whole_numbers(seen: Tensor, variance: Tensor, rates: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of whole numbers k that were `seen` under Gaussian noise.

    Their prior is `exp(-rates * |k|)`. Only the likeliest k and its two neighbours are weighed.
    """
    size, precision = seen.abs(), variance.reciprocal()
    likeliest = torch.addcmul(size, rates, variance, value=-1).detach().relu_().round_()
    rest = size - likeliest
    up = ((rest - 0.5) * precision).sub_(rates)
    # Below 0, the prior falls again.
    down = ((-0.5 - rest) * precision).addcmul_(rates, (likeliest - 0.5).sign_())
    up, down = (exp(each.clamp_(-_LARGEST_LOG_ODDS, _LARGEST_LOG_ODDS)) for each in (up, down))
    others = up + down
    share = (others + 1).reciprocal_()
    shift = (up - down) * share
    spread = (others * share).addcmul_(shift, shift, value=-1).relu_()
    return (likeliest + shift).mul_(seen.detach().sign()), spread
