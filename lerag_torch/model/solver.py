"""Finding a first save's indices under a later save that is too coarse for rounding to do it.

This is generalised approximate message passing (GAMP), unrolled. Each round asks how the present
guess misses the last save's bins, and then which whole numbers would explain that. A small
network supplies the prior on those numbers, and corrects the variances.
"""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..jpeg.colour import component_changes, pixel_changes
from ..jpeg.dct import block_dct, block_idct
from ..jpeg.sampling import downsample, interpolate
from ..jpeg.two_saves import Factors, Passage, Solution, TwoSaves
from ..support.buffers import without_autocast
from ..support.functions import exp
from .layers.cells import convolve, linear
from .priors.lattice import pull_into_bins, whole_numbers
from .storage import files
from .storage.part import Part

_ROUNDS, _CHANNELS = 4, 32
# Clipping costs as much to work out as half a round, and changes little from one to the next.
_CLIPPED_IN = (1, 3)
# Keeps the logarithms and the variances of what no pixel shows within bounds.
_TINY = 1e-4


class _Setting(NamedTuple):
    """What stays the same in every round. `seen` is 1 for the blocks that any pixel shows."""

    passage: Passage
    seen: Tensor
    visibility: Tensor
    noise: Tensor


class _Belief(NamedTuple):
    """The first three are in the first save's steps; the next two are on the last save's grid."""

    mean: Tensor
    variance: Tensor
    anchor: Tensor
    pull: Tensor
    stiffness: Tensor
    state: Tensor
    slack: Tensor


class _Round(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.read = linear(2 * 64 + 1, _CHANNELS)
        self.mix = nn.Conv2d(_CHANNELS, _CHANNELS, 3)
        self.rates, self.doubt = (linear(_CHANNELS, 64, gain=0.1) for _ in range(2))
        self.slack = linear(_CHANNELS, 1, gain=0.1)
        self.rate_slope = nn.Parameter(torch.full((64,), -0.35))
        # The logistic's scale over the standard deviation, the Onsager term's share, three
        # dampings, and the share of a coefficient that a wrong geometry may cost.
        self.settings = nn.Parameter(torch.zeros(6))

    def forward(self, setting: _Setting, belief: _Belief, clipped: Tensor) -> _Belief:
        passage, steps = setting.passage, setting.passage.steps
        width, onsager, *dampings, blur = (3 * self.settings).unbind()
        predicted = passage.forward(torch.addcmul(clipped, belief.mean, steps))
        variance = passage.forward(torch.addcmul(belief.slack, belief.variance, steps**2), True)
        variance = (variance + 0.1).addcmul_(predicted, predicted * (blur - 11).exp())
        offsets = (predicted - passage.centres).addcmul_(variance * -onsager.exp(), belief.pull)
        sharpness = variance.rsqrt() * (0.45 - width).exp()
        pull, stiffness = pull_into_bins(offsets, passage.last_steps / 2, sharpness)
        pairs = (belief.pull, pull), (belief.stiffness, stiffness), (belief.anchor, belief.mean)
        pull, stiffness, anchor = (
            old.lerp(new, (share + 0.8).sigmoid())
            for (old, new), share in zip(pairs, dampings, strict=True)
        )
        noise = _noise(passage, stiffness)
        force = passage.backward(pull) * steps
        move = force * noise
        seen = anchor + move

        energy = _log(torch.addcmul(belief.variance, belief.mean, belief.mean), 0.01)
        lost = _log(clipped.square().mean(3, keepdim=True), 1)
        state = belief.state + self.read(torch.cat([energy, _log(move * force, 0.2), lost], 3))
        state = state + convolve(F.silu(state) * setting.seen, self.mix.weight, self.mix.bias, 1)
        active = F.silu(state)
        rates = exp(torch.addcmul(self.rates(active), energy, 2 * self.rate_slope).clamp_(max=4))
        is_ac = torch.arange(64, device=rates.device) > 0
        noise = noise * exp(self.doubt(active).clamp(-5, 5))
        mean, variance = whole_numbers(seen, noise, rates * is_ac)
        slack = (2 * self.slack(active) - 1).clamp(max=8).exp()
        return _Belief(mean, variance, anchor, pull, stiffness, state, slack)


class Solver(Part):
    """Luma and chroma share its weights. It also says how far to believe it, block by block."""

    kind = files.SOLVER

    def __init__(self) -> None:
        super().__init__()
        self.read_setting = linear(3 * 64 + 1, _CHANNELS)
        self.first_doubt = linear(_CHANNELS, 64, gain=0.1)
        self.rounds = nn.ModuleList(_Round() for _ in range(_ROUNDS))
        self.read_result = linear(_CHANNELS + 64 + 3, _CHANNELS)
        self.errors = linear(_CHANNELS, 2, gain=0.1)

    def forward(self, saves: TwoSaves) -> Solution:
        with without_autocast(saves.planes.device):
            kinds = (False, True) if saves.planes.shape[1] == 3 else (False,)
            settings, beliefs = zip(*(self._start(saves, k) for k in kinds), strict=True)
            clipped = [torch.zeros_like(each.mean) for each in beliefs]
            for number, step in enumerate(self.rounds):
                if number in _CLIPPED_IN:
                    pairs = zip(beliefs, settings, strict=True)
                    blocks = [belief.mean.detach() * each.passage.steps for belief, each in pairs]
                    clipped = _clipped_off(blocks, saves.factors[0])
                beliefs = tuple(map(step, settings, beliefs, clipped))
            errors = map(self._errors, settings, beliefs)
        by_picture = (len(saves.planes), -1)
        indices = [each.mean.unflatten(0, by_picture) for each in beliefs]
        return Solution(indices, [each.unflatten(0, by_picture) for each in errors])

    def _start(self, saves: TwoSaves, is_chroma: bool) -> tuple[_Setting, _Belief]:
        passage = Passage(saves, is_chroma)
        steps, centres = passage.steps, passage.centres
        visibility = passage.backward(torch.ones_like(centres), True)
        stiffness = (12 / passage.last_steps**2).expand_as(centres)
        noise = _noise(passage, stiffness)
        seen = visibility.amax(3, keepdim=True).sign()
        known = [(steps.log() / 2 - 2).expand_as(noise), _log(noise, 0.01), _log(visibility, 0.03)]
        state = self.read_setting(torch.cat([*known, seen * is_chroma], 3))

        mean = passage.interpolated(saves.planes) / steps
        variance = (noise.reciprocal() + (mean.square() + 0.02).reciprocal()).reciprocal()
        variance = variance * exp(self.first_doubt(F.silu(state)).clamp(-5, 5))
        belief = _Belief(mean, variance, mean, torch.zeros_like(centres), stiffness, state, seen)
        return _Setting(passage, seen, visibility, noise), belief

    def _errors(self, setting: _Setting, belief: _Belief) -> Tensor:
        weights = setting.visibility * setting.passage.steps**2
        energy = belief.mean.square() + 0.01
        guesses = [belief.variance, setting.noise.minimum(energy), belief.slack]
        sums = torch.stack([(each * weights).mean(3) for each in guesses], 3)
        facts = [
            F.silu(belief.state),
            _log(belief.variance, 0.003).detach(),
            _log(sums, 0.1).detach(),
        ]
        logs = self.errors(F.silu(self.read_result(torch.cat(facts, 3))))
        return (2 * logs + 1).clamp(max=12).exp() * setting.visibility.mean(3, keepdim=True)


def _noise(passage: Passage, stiffness: Tensor) -> Tensor:
    """The variance of each index, as the last save alone shows it."""
    return (passage.backward(stiffness, True) * passage.steps**2).add_(_TINY).reciprocal_()


def _log(values: Tensor, floor: float) -> Tensor:
    return (values + floor).log_().mul_(0.5)


def _clipped_off(blocks: list[Tensor], factors: Factors) -> list[Tensor]:
    """What a decoder's clipping to 8 bits adds to these coefficients of luma and any chroma."""
    luma = block_idct(blocks[0])[:, None]
    if len(blocks) == 1:
        return [block_dct(luma.clamp(-128, 127) - luma)[:, 0]]
    chroma = interpolate(block_idct(blocks[1]).unflatten(0, (-1, 2)), factors)
    colours = pixel_changes(torch.cat([luma, chroma], 1))
    change = component_changes(colours.clamp(-128, 127) - colours)
    return [block_dct(change[:, 0]), block_dct(downsample(change[:, 1:], factors)).flatten(0, 1)]
