"""Cutting a trained luma loop down to fewer atoms, with little change in what it computes."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..jpeg.bins import Bins
from ..model.layers.sparse import TrainedSparseStep
from ..model.loop import Estimate
from ..model.presets.trained import TrainedLoop

_RIDGE = 1e-4


@torch.no_grad()
def pruned(loop: TrainedLoop, atoms: int, samples: Bins) -> TrainedLoop:
    """A copy whose stages keep the atoms that matter most on `samples`.

    The layers that read the atoms are refitted by least squares, to stand in for the lost ones.
    """
    smaller = TrainedLoop(replace(loop.architecture, atoms=atoms), guided=False)
    tensors, estimate = loop.state_dict(), loop.start(samples, None, None)
    for number, stage in enumerate(loop.schedule()):
        after = stage.sparse_step(estimate)
        step = loop.get_submodule(f"stages.{number}.sparse")
        assert isinstance(step, TrainedSparseStep)
        for name, tensor in _pruned_step(step, atoms, estimate, after.memory.active):
            tensors[f"stages.{number}.sparse.{name}"] = tensor
        estimate = stage.graph_step(after)
    smaller.load_state_dict(tensors)
    return smaller


def _pruned_step(
    step: TrainedSparseStep, atoms: int, estimate: Estimate, active: Tensor
) -> Iterator[tuple[str, Tensor]]:
    codes, energies = step.analyse(estimate.planes, None)
    rejected = step.rejected(codes, energies, active).flatten(0, -2)
    energies = energies.flatten(0, -2)
    means = energies.mean(0)
    grams = [ridged_gram(energies - means), ridged_gram(rejected)]
    weights = [step.read.weight.T.double(), step.synthesis.double()]
    kept = _most_useful(grams, weights, atoms)
    read, synthesis = (_refit(*each, kept).float() for each in zip(grams, weights, strict=True))
    yield "synthesis", synthesis
    yield "read.weight", read.T
    # The stage halves what it reads.
    yield "read.bias", step.read.bias + (step.read.weight @ means - means[kept] @ read) / 2
    for name in ("analysis", "gate.weight", "gate.bias", "gate_slope"):
        yield name, step.get_parameter(name)[kept]


def ridged_gram(rows: Tensor) -> Tensor:
    """`rows.T @ rows` in float64, with a ridge that keeps it invertible."""
    sums = rows.T.double() @ rows.double()
    return sums + _RIDGE * sums.diagonal().mean() * torch.eye(len(sums), device=sums.device)


def _refit(gram: Tensor, weight: Tensor, kept: Sequence[int]) -> Tensor:
    """The weight on the `kept` inputs whose output is nearest to that of `weight` on all."""
    return torch.linalg.solve(gram[kept][:, kept], gram[kept] @ weight)


def _most_useful(grams: Sequence[Tensor], weights: Sequence[Tensor], count: int) -> list[int]:
    """Drop inputs one by one, each time the one whose loss the others make up for best."""
    kept = list(range(len(grams[0])))
    while len(kept) > count:
        shares = [
            _refit(gram, weight, kept).square().sum(1)
            / gram[kept][:, kept].inverse().diagonal()
            / (weight * (gram @ weight)).sum()
            for gram, weight in zip(grams, weights, strict=True)
        ]
        del kept[int(torch.stack(shares).sum(0).argmin())]
    return kept
