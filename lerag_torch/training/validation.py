"""The validation score of a task that has no better measure than its loss."""

import random
from collections.abc import Callable

import torch
from torch import Tensor

from .crops import Crops

Loss = Callable[[Crops, int, int, random.Random], Tensor]


@torch.no_grad()
def minus_fixed_loss(loss: Loss, crops: Crops, batches: int, count: int, side: int) -> float:
    """Minus the mean loss, on batches that are the same at every call."""
    rng = random.Random(0)
    return -float(torch.stack([loss(crops, count, side, rng) for _ in range(batches)]).mean())
