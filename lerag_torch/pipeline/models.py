"""Frozen models that all callers share, each loaded once."""

import os
from functools import lru_cache
from typing import TypeVar

import torch
from torch import nn

from ..model.compilation import compile_loop
from ..model.decoder import LERaG
from ..model.presets.trained import TrainedLoop
from ..restorer import Restorer
from ..support.derived import promise_fixed_weights
from ..support.files import PathLike
from ..support.heap import keep_freed_memory

Model = TypeVar("Model", LERaG, Restorer)
# A file's name and version.
_File = tuple[str, object]


def shared_model(
    preset: str | None, weights: PathLike | None, device: torch.device, compiled: bool = False
) -> LERaG:
    """The soft decoder. A weights file is read again once it changes."""
    return _shared(LERaG, None if weights else preset, _file(weights), device, compiled)


def shared_restorer(
    preset: str | None, weights: PathLike | None, device: torch.device, compiled: bool = False
) -> Restorer:
    """All parts of `restore`. `weights` replaces those of the preset that it holds."""
    return _shared(Restorer, preset, _file(weights), device, compiled)


def _file(weights: PathLike | None) -> _File | None:
    if weights is None:
        return None
    status = os.stat(weights)
    return os.path.abspath(weights), (status.st_ino, status.st_mtime_ns, status.st_size)


# Tensors that were made in inference mode could never pass a later caller's gradient on.
@lru_cache(maxsize=12)
@torch.inference_mode(False)
def _shared(
    kind: type[Model], preset: str | None, file: _File | None, device: torch.device, compiled: bool
) -> Model:
    model: nn.Module
    if file is None:
        model = kind.from_preset(preset or "balanced")
    elif kind is Restorer:
        model = Restorer.from_weights(file[0], preset)
    else:
        model = LERaG.from_weights(file[0])
    keep_freed_memory()
    promise_fixed_weights(model)
    for loop in model.modules():
        if compiled and isinstance(loop, TrainedLoop):
            compile_loop(loop, any_size=True)
    return model.to(device, torch.float32).requires_grad_(False).eval()  # type: ignore[return-value]
