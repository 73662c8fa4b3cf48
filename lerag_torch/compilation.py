"""Opt-in `torch.compile`, which falls back to eager execution where it cannot work."""

import warnings

import torch

from .loop import Estimate, Loop, Stage, iterate

# Stages differ in their patch alignment and parts, and each variant is a graph of its own.
_MOST_GRAPHS = 64


def _sparse_step(stage: Stage, estimate: Estimate) -> Estimate:
    return stage.sparse_step(estimate)


def _graph_step(stage: Stage, estimate: Estimate) -> Estimate:
    return stage.graph_step(estimate)


class _CompiledIteration:
    def __init__(self, dynamic: bool) -> None:
        self.sparse_step = torch.compile(_sparse_step, dynamic=dynamic)
        self.graph_step = torch.compile(_graph_step, dynamic=dynamic)
        self.failed = False

    def __call__(self, stage: Stage, estimate: Estimate) -> Estimate:
        if not self.failed:
            try:
                with torch._dynamo.config.patch(recompile_limit=_MOST_GRAPHS):
                    return self.graph_step(stage, self.sparse_step(stage, estimate))
            except torch._dynamo.exc.TorchDynamoException as error:
                self.failed = True
                reason = str(error).strip().splitlines()[0]
                warnings.warn(
                    f"running without compilation: {reason}", RuntimeWarning, stacklevel=2
                )
        return iterate(stage, estimate)


def compile_loop(loop: Loop, dynamic: bool) -> None:
    """Compile step by step, so that steps of the same form share their code."""
    loop.iterate = _CompiledIteration(dynamic)
