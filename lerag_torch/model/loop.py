"""The paper's loop. Every preset runs it, with its own steps plugged in."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from typing import Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..jpeg.bins import Bins
from ..jpeg.sampling import Ratio, upsample
from ..support.buffers import is_transformed, without_autocast
from .views import View

T = TypeVar("T")
Memory = TypeVar("Memory")


class Estimate(NamedTuple, Generic[Memory]):
    """What one step hands to the next.

    `planes` and `bins` are in units of `unit` gray levels. `memory` is the preset's own record.
    """

    planes: Tensor
    bins: Bins
    unit: Tensor
    memory: Memory

    def gray_levels(self) -> Tensor:
        """The planes, (B, P, H, W), in gray levels around 0."""
        return self.planes * self.unit

    def advance(self, planes: Tensor, memory: Memory) -> "Estimate[Memory]":
        """The next estimate."""
        return Estimate(planes, self.bins, self.unit, memory)


class Stage(Protocol):
    """One iteration's two steps."""

    def sparse_step(self, estimate: Estimate) -> Estimate:
        """Fix the image and find its sparse codes."""

    def graph_step(self, estimate: Estimate) -> Estimate:
        """Fix the codes, and smooth along the graph under the bin constraint."""


def iterate(stage: Stage, estimate: Estimate) -> Estimate:
    """One iteration."""
    return stage.graph_step(stage.sparse_step(estimate))


def recomputed(function: Callable[..., T], *arguments: object) -> T:
    """Call `function`, but redo its work in the backward pass in place of storing it."""
    if not torch.is_grad_enabled() or torch.compiler.is_compiling() or is_transformed():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


class Loop(nn.Module):
    """Restores equally sampled planes from their bins.

    Attributes:
        tolerance: stop once no image's RMS change exceeds this many gray levels; 0 never stops.
        reach: samples of context that a tile needs on each side.
        period: tiles must start on a multiple of this many samples.
        checkpointing: keep one iteration's activations at a time when training.
        mixed: keep the state, though never the pixels, in bfloat16. Only for training.
        views: the flips or turns of the planes that are each restored, and then averaged.
    """

    tolerance = 0.0
    reach = 32
    period = 8
    checkpointing = True
    mixed = False
    views: tuple[View, ...] = (View(),)

    def __init__(self) -> None:
        super().__init__()
        self.iterate: Callable[[Stage, Estimate], Estimate] = iterate

    @property
    def takes_mixed_sizes(self) -> bool:
        """Whether it heeds the `extent` of its bins."""
        return False

    @property
    def dtype(self) -> torch.dtype:
        """The precision in which it works. A `DataParallel` replica has no `parameters` to ask."""
        raise NotImplementedError

    def start(self, bins: Bins, guide: Tensor | None, rates: Tensor | None) -> Estimate:
        """The Laplacian estimate. `guide` is the restored luma on the same grid."""
        raise NotImplementedError

    def schedule(self) -> Iterable[Stage]:
        """The iterations, in order."""
        raise NotImplementedError

    def finish(self, estimate: Estimate) -> Estimate:
        """Any last change, after the iterations."""
        return estimate

    def measures(self, estimate: Estimate) -> dict[str, Tensor]:
        """Figures about the last iteration, (B,) each."""
        return {}

    def file_rates(self, indices: Tensor) -> Tensor | None:
        """Laplacian rates, if `start` takes them from the whole file and not from one tile."""
        return None

    def upsample(self, estimate: Estimate, luma: Tensor, ratio: Ratio) -> Tensor:
        """Full-size planes that downsample to the estimate."""
        return upsample(estimate.gray_levels(), ratio)

    def forward(
        self, bins: Bins, guide: Tensor | None = None, rates: Tensor | None = None
    ) -> Estimate:
        return self.run(self.start(bins, guide, rates))

    def run(self, estimate: Estimate, history: list[Estimate] | None = None) -> Estimate:
        """Iterate from `estimate`. `history`, if given, collects it and each iteration's result."""
        if history is not None:
            history.append(estimate)
        for stage in self.schedule():
            previous = estimate
            if self.checkpointing:
                estimate = recomputed(self.iterate, stage, estimate)
            else:
                estimate = self.iterate(stage, estimate)
            if history is not None:
                history.append(estimate)
            if self.tolerance and rms_change(previous, estimate).max() < self.tolerance:
                break
        return self.finish(estimate)


def rms_change(before: Estimate, after: Estimate) -> Tensor:
    """How far each image moved, in gray levels."""
    return (after.gray_levels() - before.gray_levels()).square().mean((1, 2, 3)).sqrt()


def full_precision(loop: Loop, device: torch.device) -> AbstractContextManager[object]:
    """A context without the caller's autocast.

    Half precision would round by more than a fine bin is wide.
    """
    if loop.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{loop.dtype} is too coarse to keep the bins: use float32 or float64")
    return torch.autocast(device.type, torch.bfloat16) if loop.mixed else without_autocast(device)
