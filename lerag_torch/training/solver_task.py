"""Training the solver to find a first save's indices, and to say how well it has done."""

import random
from dataclasses import replace

import torch
from torch import Tensor

from ..jpeg.coefficients import bins_of
from ..jpeg.colour import to_components
from ..jpeg.dct import BLOCK
from ..jpeg.hard_decoder import hard_decode
from ..jpeg.two_saves import UNIT, Passage, Solution, resized
from ..model.solver import Solver
from .crops import Crops
from .lessons import SingleUseTask, Validation
from .twice_saved import TwiceSaved, twice_saved

_CHROMA_WEIGHT, _ERRORS_WEIGHT = 0.6, 0.25
# Once the indices' error is this share of the last save's, less of it hardly helps the decoder.
_GOOD_ENOUGH = 0.08
# An error of more times the stated one costs only its logarithm, or it would swamp the gradient.
_WORST_ODDS = 20


class SolverTask(SingleUseTask):
    """The loss and the validation score."""

    validation = Validation(batches=24, crops=6, side=112, graphics_share=0)

    def __init__(self, model: Solver) -> None:
        self.model = model

    def loss(self, crops: Crops, count: int, side: int, rng: random.Random) -> Tensor:
        """The indices' error over the last save's, and the likelihood of the stated errors."""
        device = next(self.model.parameters()).device
        batch = twice_saved(crops, count, side + -side % UNIT, rng, device)
        solution, costs = self.model(batch.saves), []
        misfits = _misfits(batch, solution)
        for is_chroma, indices, stated in zip((False, True), *solution, strict=False):
            passage = Passage(batch.saves, is_chroma)
            errors = (passage.backward(passage.coefficients_of(e).square(), True) for e in misfits)
            actual = torch.stack([each.mean(3) for each in errors], 3).view_as(stated)
            truth = bins_of(batch.first, [1, 2] if is_chroma else [0], indices.dtype)
            visibility = passage.backward(torch.ones_like(passage.centres), True).view_as(indices)
            misses = (((indices - truth.indices) * truth.steps) ** 2 * visibility).flatten(1)
            share = (misses.mean(1) + 0.1) / (actual[..., 1].mean((1, 2, 3)) + 0.5)
            surprise = _surprise((actual + 0.2) / (stated + 0.2))
            costs.append((share + _GOOD_ENOUGH).log().mean() + _ERRORS_WEIGHT * surprise.mean())
        return costs[0] + _CHROMA_WEIGHT * sum(costs[1:])


@torch.no_grad()
def _misfits(batch: TwiceSaved, solution: Solution) -> list[Tensor]:
    """By how much the solution, and the plain picture, miss the components before the last save."""
    planes = [each for group in solution.indices for each in group.unbind(1)]
    found = replace(batch.first, indices=tuple(p.unflatten(3, (BLOCK, BLOCK)) for p in planes))
    guesses = to_components(resized(batch.saves, hard_decode(found))), batch.saves.planes
    return [each - to_components(batch.before) for each in guesses]


def _surprise(odds: Tensor) -> Tensor:
    """Under a gamma distribution, whose best guess is the mean."""
    softened = odds.where(odds < _WORST_ODDS, _WORST_ODDS * (1 + (odds / _WORST_ODDS).log()))
    return softened - odds.log() - 1
