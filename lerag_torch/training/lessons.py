"""Which batch each step learns from. One that was costly to make can serve several, mirrored."""

import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..model.views import FLIPS
from .crops import Crops
from .recipe import Recipe

# Steps between two uses of a batch. By then the optimizer's momentum has let go of it.
_SPACING = 40


# The loss on one batch, when that is flipped along the given axes.
Lesson = Callable[[tuple[int, ...]], Tensor]


class Task(ABC):
    """What the trainer needs to know of a model, which has `save_weights`."""

    model: Any
    score_format: str

    @abstractmethod
    def lesson(self, crops: Crops, count: int, side: int, rng: random.Random) -> Lesson:
        """On a fresh batch."""

    @abstractmethod
    def score(self, images: list[Tensor]) -> float:
        """How well it does on held-out images, all gray or all colour; higher is better."""


class Validation(NamedTuple):
    """The batches on which a task is scored."""

    batches: int
    crops: int
    side: int
    graphics_share: float


class SingleUseTask(Task):
    """One whose batches serve for one step only, and whose loss is its best measure."""

    score_format = "score {:.4f}"
    validation: Validation

    @abstractmethod
    def loss(self, crops: Crops, count: int, side: int, rng: random.Random) -> Tensor:
        """On a fresh batch."""

    def lesson(self, crops: Crops, count: int, side: int, rng: random.Random) -> Lesson:
        return lambda _: self.loss(crops, count, side, rng)

    @torch.no_grad()
    def score(self, images: list[Tensor]) -> float:
        """Minus the mean loss, on batches that are the same at every call."""
        batches, count, side, graphics_share = self.validation
        crops, rng = Crops(images, 0, graphics_share), random.Random(0)
        losses = [self.loss(crops, count, side, rng) for _ in range(batches)]
        return -float(torch.stack(losses).mean())


class Lessons:
    """Seeding by step gives a resumed run the batches of an unbroken one."""

    def __init__(self, task: Task, crops: Iterable[Crops], recipe: Recipe, rank: int) -> None:
        self.task, self.crops, self.recipe, self.rank = task, list(crops), recipe, rank
        self.kept: dict[int, list[Lesson]] = {}

    def loss(self, step: int) -> Tensor:
        """Of this step, counted from 1."""
        group, place = divmod(step - 1, _SPACING * self.recipe.reuse)
        use, slot = divmod(place, _SPACING)
        number = group * _SPACING + slot + 1
        lessons = self.kept.pop(number, None) or self._made(number)
        if use + 1 < self.recipe.reuse:
            self.kept[number] = lessons
        axes = FLIPS[use % len(FLIPS)].axes
        return torch.stack([lesson(axes) for lesson in lessons]).mean()

    def _made(self, number: int) -> list[Lesson]:
        recipe = self.recipe
        rng = random.Random(f"{recipe.seed} {self.rank} {number}{' cool' * bool(recipe.cool)}")
        return [self.task.lesson(each, recipe.batch, recipe.crop, rng) for each in self.crops]
