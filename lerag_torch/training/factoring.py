"""Changing a trained loop's 3x3 convolutions to columns and rows, and back."""

from dataclasses import replace
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor

from ..jpeg.bins import Bins
from ..model.layers.cells import Mixer
from ..model.presets.trained import TrainedLoop
from ..model.storage.files import Trained
from .pruning import ridged_gram

# The bins, and for chroma the guide.
Samples = tuple[Bins, Tensor | None]


@torch.no_grad()
def merged(loop: Trained) -> Trained:
    """A copy with the same convolutions as whole 3x3 kernels. Its activation differs a little."""
    tensors = loop.state_dict()
    for name, mixer in _mixers(loop).items():
        if mixer.columns is not None:
            columns = tensors.pop(f"{name}.columns.weight")[..., 0]
            tensors[f"{name}.weight"] = torch.einsum(
                "orx,riy->oiyx", mixer.weight[:, :, 0], columns
            )
    return _rebuilt(loop, 0, tensors)


@torch.no_grad()
def factored(loop: TrainedLoop, rank: int, samples: Samples) -> TrainedLoop:
    """A copy whose columns and rows come nearest to its convolutions, on what those meet."""
    loop = merged(loop)
    tensors, inputs = loop.state_dict(), {}
    for mixer in _mixers(loop).values():
        mixer.register_forward_pre_hook(lambda layer, given: inputs.update({layer: given[0]}))
    loop(*samples)
    for name, mixer in _mixers(loop).items():
        factors = _factors(mixer, rank, mixer.activation(inputs[mixer]).movedim(3, 1))
        for key, factor in zip(("columns.weight", "weight", "bias"), factors, strict=True):
            tensors[f"{name}.{key}"] = factor.to(loop.dtype)
    return _rebuilt(loop, rank, tensors)


def _factors(mixer: Mixer, rank: int, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The columns are the main directions of the whitened kernel; the rows are a regression."""
    assert mixer.bias is not None
    kernel = mixer.weight.double()
    whitening = torch.linalg.cholesky(_moments(active, (3, 1))[1])
    by_column = kernel.permute(0, 3, 1, 2).flatten(2).flatten(0, 1)
    columns = torch.linalg.svd(by_column @ whitening).Vh[:rank] @ whitening.inverse()
    columns = F.normalize(columns, dim=1)
    each_column = torch.kron(columns, torch.eye(3).to(columns))
    (mean, spread), whole = _moments(active, (3, 3)), kernel.flatten(1)
    shared = each_column @ spread
    rows = torch.linalg.solve(shared @ each_column.T, shared @ whole.T).T
    bias = mixer.bias + (whole - rows @ each_column) @ mean
    return columns.view(rank, -1, 3, 1), rows.reshape(-1, rank, 1, 3), bias


def _moments(active: Tensor, window: tuple[int, int]) -> tuple[Tensor, Tensor]:
    patches = F.unfold(active, window).mT.flatten(0, 1)
    mean = patches.mean(0)
    return mean.double(), ridged_gram(patches - mean)


def _mixers(loop: TrainedLoop) -> dict[str, Mixer]:
    return {f"stages.{n}.mix": cast(Mixer, stage.mix) for n, stage in enumerate(loop.stages)}


def _rebuilt(loop: Trained, rank: int, tensors: dict[str, Tensor]) -> Trained:
    new = type(loop)(replace(loop.architecture, rank=rank), loop.guided)
    new.load_state_dict(tensors)
    return new
