"""Starting a loop of one size from a trained loop of another."""

from collections.abc import Callable
from typing import cast

import torch.nn.functional as F

from ..model.layers.cells import CELL_AREA
from ..model.layers.trained_stage import TrainedStage
from ..model.presets.architecture import Architecture
from ..model.presets.trained import TrainedLoop
from ..model.storage.files import Trained
from .factoring import Samples, factored, merged
from .pruning import pruned


def load_what_fits(new: TrainedLoop, old: TrainedLoop) -> None:
    """Copy each tensor that has the same name and shape in both. What `old` saves on is silent."""
    needs_merging = old.architecture.rank and not new.architecture.rank
    tensors = (merged(old) if needs_merging else old).state_dict()
    # The signs come first. A negative width cuts them off.
    signs = new.read_indices.in_features - old.read_indices.in_features
    tensors["read_indices.weight"] = F.pad(tensors["read_indices.weight"], (signs, 0))
    shares_channels = old.architecture.channels == new.architecture.channels
    for name, tensor in new.state_dict().items():
        if name in tensors and tensors[name].shape == tensor.shape:
            tensor.copy_(tensors[name])
        elif name in tensors and ".graph.settings." in name and shares_channels:
            # The straight edges come first, and lambda_2 last.
            for rows in slice(2 * CELL_AREA), slice(-CELL_AREA, None):
                tensor[rows] = tensors[name][rows]
        elif old.architecture.frugal and (".read_offsets." in name or ".nudge." in name):
            tensor.zero_()


def deepened(loop: Trained, stages: int) -> Trained:
    """A copy with more stages, which begins by giving nearly the same output."""
    old = loop.architecture
    if stages < old.stages:
        raise ValueError(f"has {old.stages} stages, and cannot be cut to {stages}")
    deeper = type(loop)(old.with_stages(stages), loop.guided)
    deeper.load_state_dict(loop.state_dict(), strict=False)
    for stage in deeper.stages[old.stages :]:
        # A late stage may go without the block context that its source has.
        stage.load_state_dict(loop.stages[-1].state_dict(), strict=False)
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
    for layer in ("context", "similar"):
        widths = getattr(old, layer), getattr(shape, layer)
        if all(widths) and widths[0] != widths[1]:
            raise ValueError(
                f"has a {layer} layer of size {widths[0]}, which cannot be {widths[1]}"
            )
    if shape.rank not in (0, old.rank):
        loop = factored(loop, shape.rank, samples())
    new = type(loop)(shape, loop.guided)
    load_what_fits(new, deepened(loop, max(shape.stages, old.stages)))
    return new
