"""Starting a loop of one size from a trained loop of another."""

from collections.abc import Callable
from typing import cast

from ..model.layers.trained_stage import TrainedStage
from ..model.presets.architecture import Architecture
from ..model.presets.trained import TrainedLoop
from ..model.storage.files import Trained
from .factoring import Samples, factored, merged
from .pruning import pruned


def load_what_fits(new: TrainedLoop, old: TrainedLoop) -> None:
    """Copy each tensor that has the same name and shape in both."""
    old = old if new.architecture.rank else merged(old)
    shapes = {name: tensor.shape for name, tensor in new.state_dict().items()}
    fitting = {
        name: each for name, each in old.state_dict().items() if shapes.get(name) == each.shape
    }
    new.load_state_dict(fitting, strict=False)


def deepened(loop: Trained, stages: int) -> Trained:
    """A copy with more stages, which begins by giving nearly the same output."""
    old = loop.architecture
    if stages < old.stages:
        raise ValueError(f"has {old.stages} stages, and cannot be cut to {stages}")
    deeper = type(loop)(old.with_stages(stages), loop.guided)
    deeper.load_state_dict(loop.state_dict(), strict=False)
    for stage in deeper.stages[old.stages :]:
        stage.load_state_dict(loop.stages[-1].state_dict())
        cast(TrainedStage, stage).mute()
    return deeper


def reshaped(loop: TrainedLoop, shape: Architecture, samples: Callable[[], Samples]) -> TrainedLoop:
    """A copy of another shape. It keeps the layers that both have; the others begin afresh.

    It may lose its last stages, and change its rank. Luma may also lose atoms. What is kept is
    chosen on `samples`.
    """
    old = loop.architecture
    if shape.atoms < old.atoms and old.sparse and not loop.guided:
        loop = pruned(loop, shape.atoms, samples()[0])
    if (shape.channels, shape.atoms, shape.patch) != (
        old.channels,
        loop.architecture.atoms,
        old.patch,
    ):
        raise ValueError("has other channels or atoms than the shape that it is to take")
    if shape.rank != old.rank:
        loop = factored(loop, shape.rank, samples()) if shape.rank else merged(loop)
    new = type(loop)(shape, loop.guided)
    new.load_state_dict(deepened(loop, max(shape.stages, old.stages)).state_dict(), strict=False)
    return new
