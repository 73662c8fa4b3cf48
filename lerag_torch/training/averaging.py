"""The running mean of the weights, which at a level rate is far better than the latest."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

_LONGEST_MEMORY, _SHARE_OF_RUN = 1500, 0.15


class RunningMean:
    """Does nothing unless `wanted`. `saved` are the `values` of an earlier one."""

    def __init__(self, module: nn.Module, wanted: bool, saved: list[Tensor] | None) -> None:
        self.parameters = list(module.parameters()) if wanted else []
        pairs = zip(saved or self.parameters, self.parameters, strict=False)
        self.values = [value.detach().to(like, copy=True) for value, like in pairs]

    @torch.no_grad()
    def update(self, step: int) -> None:
        """Take in the weights after a step."""
        weight = 1 / min(1 + _SHARE_OF_RUN * step, _LONGEST_MEMORY)
        for value, parameter in zip(self.values, self.parameters, strict=True):
            value.lerp_(parameter, weight)

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """A context in which the module holds the mean."""
        self._swap()
        try:
            yield
        finally:
            self._swap()

    def _swap(self) -> None:
        for value, parameter in zip(self.values, self.parameters, strict=True):
            value.data, parameter.data = parameter.data, value.data
