"""Training the estimator's locator to see the blocks of a save that was resized or turned."""

import math
import random

import torch
from torch import Tensor

from ..history.damage_map import CELL
from ..jpeg.colour import to_components
from ..jpeg.dct import BLOCK
from ..model.estimator import Estimator
from ..support.images import from_pillow
from .crops import Crops
from .known_grids import warped_once
from .lessons import SingleUseTask, Validation
from .saves import saved_with

# For the crop that `warped_once` makes, and for one that hides where the picture began.
_ROOM, _SHIFTS = BLOCK, 3 * BLOCK


class LocatorTask(SingleUseTask):
    """The loss and the validation score."""

    validation = Validation(batches=8, crops=40, side=128, graphics_share=0)

    def __init__(self, model: Estimator) -> None:
        self.model = model

    def loss(self, crops: Crops, count: int, side: int, rng: random.Random) -> Tensor:
        """The guesses' squared error, less that of guessing nothing."""
        samples = (_sample(crops, side + -side % CELL, rng) for _ in range(count))
        pixels, phases = (
            torch.stack(each).to(self.model.atoms.device) for each in zip(*samples, strict=True)
        )
        guesses = self.model.locator(to_components(pixels / 255))
        errors = (guesses * (guesses - 2 * phases.nan_to_num())).where(phases.isfinite(), 0)
        # The search is won or lost on pictures whose grid hardly shows, so those count for more.
        errors = 2 * errors.mean((1, 2, 4, 5))
        power = 2 * guesses.detach().square().mean((1, 2, 4, 5))
        return (errors / (power + 0.03).sqrt()).mean()


def _sample(crops: Crops, side: int, rng: random.Random) -> tuple[Tensor, Tensor]:
    """The pixels, and the right guesses; NaN for chroma, if its grid is not known."""
    aged, last, _, warp, has_chroma, _ = warped_once(
        crops, 0, rng, least_size=side + _ROOM + _SHIFTS
    )
    top, left = (rng.randrange(_SHIFTS) for _ in "yx")
    image = aged.image.crop((left, top, left + side, top + side))
    image = image.convert("L").convert("RGB") if rng.random() < 0.1 else image
    if last is not None:
        image = saved_with(image, last, rng.choices(("4:2:0", "4:4:4"), (3, 1))[0]).image
    middles = torch.arange(CELL / 2, side, CELL)
    cells = torch.stack(torch.meshgrid(middles + top, middles + left, indexing="ij"), -1)
    periods = torch.tensor([[BLOCK], [2 * BLOCK if has_chroma else math.nan]])
    angles = warp.inverse()(cells[None])[0, :, :, None] * (2 * math.pi / periods)
    return from_pillow(image), torch.stack([angles.cos(), angles.sin()], -1)
