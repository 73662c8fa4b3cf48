"""Two hand-set guards at high qualities, for chroma of format 1, which has no `restraint`."""

from torch import Tensor

from ..loop import Estimate

# Near quality 100 those stages smooth true texture away, so only this share of their move is
# kept at a mean step of 1. All of it is kept from quality 97 down.
_LEAST_TRUST, _TRUST_PER_STEP = 0.5, 0.2
# Mean steps over which a file comes to hold enough fine chroma to check the upsampler's slopes:
# quality 82 to 88.
_BLIND_STEP, _CLEAR_STEP = 32, 22


def trust_in_move(estimate: Estimate) -> Tensor:
    """How much of each plane's move from the bin centres to keep, (B, P, 1, 1)."""
    return (_LEAST_TRUST + _TRUST_PER_STEP * (_mean_step(estimate) - 1)).clamp(max=1)


def trust_in_check(estimate: Estimate) -> Tensor:
    """How far `confirmed_share` is to be believed, (B, P, 1, 1)."""
    return ((_BLIND_STEP - _mean_step(estimate)) / (_BLIND_STEP - _CLEAR_STEP)).clamp(0, 1)


def _mean_step(estimate: Estimate) -> Tensor:
    return estimate.bins.steps.mean(-1) * estimate.unit
