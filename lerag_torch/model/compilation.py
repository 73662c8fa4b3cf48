"""Opt-in `torch.compile`, which falls back to eager execution where it cannot work."""

import threading
import warnings
from collections import Counter
from typing import Any

import torch
from torch.utils._pytree import tree_map_only

from .layers.trained_stage import grids
from .loop import Estimate, Loop, Stage, iterate

# Stages differ in their patch alignment and parts, and each variant is a graph of its own.
_MOST_GRAPHS = 64
# Smaller planes select other kernels and so would compile again, with little to gain.
_FEWEST_BLOCKS, _FEWEST_BLOCKS_A_SIDE = 512, 4
# A CUDA graph keeps memory for its shape, so only a few shapes that keep coming back get one.
_MOST_SHAPES, _ITERATIONS_BEFORE_A_GRAPH = 8, 16
# Features already go last. The compiler would take rows for channels, and move those last.
_OPTIONS: dict[str, Any] = {"layout_optimization": False}


def _with_linked_sizes(estimate: Estimate) -> Estimate:
    """Tell the compiler that two numbers decide every size, which simplifies all its indexing."""
    for tensor, axis, per_block in grids(estimate):
        for side in (0, 1):
            torch._check(
                tensor.shape[axis + side] == per_block * estimate.bins.indices.shape[2 + side]
            )
    return estimate


def _sparse_step(stage: Stage, estimate: Estimate) -> Estimate:
    return stage.sparse_step(_with_linked_sizes(estimate))


def _graph_step(stage: Stage, estimate: Estimate) -> Estimate:
    return stage.graph_step(_with_linked_sizes(estimate))


def _iteration(stage: Stage, estimate: Estimate) -> Estimate:
    return iterate(stage, _with_linked_sizes(estimate))


def _can_replay(estimate: Estimate) -> bool:
    """Torch keeps its CUDA graphs for the main thread."""
    is_main = threading.current_thread() is threading.main_thread()
    return estimate.planes.is_cuda and is_main and not torch.is_grad_enabled()


class _CompiledIteration:
    def __init__(self, any_size: bool) -> None:
        self.steps = [
            torch.compile(step, dynamic=False, options=_OPTIONS)
            for step in (_sparse_step, _graph_step)
        ]
        with_graphs = _OPTIONS | {"triton.cudagraphs": True}
        self.replayed = torch.compile(_iteration, dynamic=False, options=with_graphs)
        self.any_size, self.failed = any_size, False
        self.met: Counter[torch.Size] = Counter()
        self.recorded: set[torch.Size] = set()

    def __call__(self, stage: Stage, estimate: Estimate) -> Estimate:
        rows, columns = estimate.bins.indices.shape[2:4]
        is_small = rows * columns < _FEWEST_BLOCKS or min(rows, columns) < _FEWEST_BLOCKS_A_SIDE
        # Training seldom meets an oblong, which is not worth a graph of its own.
        is_odd = estimate.bins.extent is not None or (
            is_small if self.any_size else rows != columns
        )
        if not (self.failed or is_odd):
            try:
                return self._run(stage, estimate)
            except torch._dynamo.exc.TorchDynamoException as error:
                self.failed = True
                reason = str(error).strip().splitlines()[0]
                warnings.warn(
                    f"running without compilation: {reason}", RuntimeWarning, stacklevel=2
                )
        return iterate(stage, estimate)

    def _run(self, stage: Stage, estimate: Estimate) -> Estimate:
        with torch._dynamo.config.patch(recompile_limit=_MOST_GRAPHS):
            if _can_replay(estimate) and self._recurs(estimate.planes.shape):
                result = self.replayed(stage, self._marked(estimate))
                # The next replay of any graph may overwrite what this one gave.
                fresh = tree_map_only(torch.Tensor, torch.clone, (result.planes, result.memory))
                return estimate.advance(*fresh)
            # On a CPU, the graph step's compiled backward pass takes twice as long as its own.
            is_slower = torch.is_grad_enabled() and estimate.planes.is_cpu
            for step in (self.steps[0], _graph_step) if is_slower else self.steps:
                estimate = step(stage, self._marked(estimate))
        return estimate

    def _marked(self, estimate: Estimate) -> Estimate:
        for tensor, axis, _ in grids(estimate) if self.any_size else ():
            torch._dynamo.maybe_mark_dynamic(tensor, [axis, axis + 1])
        return estimate

    def _recurs(self, shape: torch.Size) -> bool:
        if len(self.recorded) < _MOST_SHAPES:
            self.met[shape] += 1
            if self.met[shape] > _ITERATIONS_BEFORE_A_GRAPH:
                self.recorded.add(shape)
        return shape in self.recorded


def compile_loop(loop: Loop, any_size: bool) -> None:
    """Compile a trained loop step by step, so that steps of the same form share their code."""
    loop.iterate = _CompiledIteration(any_size)
