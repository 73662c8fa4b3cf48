"""Frozen models that all callers share, each loaded once."""

import os
from functools import cache, lru_cache
from typing import TypeVar

import torch
from torch import nn

from ..history.estimator import Estimator
from ..model.compilation import compile_loop
from ..model.decoder import LERaG
from ..model.grid_free import GridFree
from ..model.presets import storage
from ..model.presets.trained import TrainedLoop
from ..model.routes import Restorers
from ..support.buffers import keep_freed_memory
from ..support.files import PathLike

Model = TypeVar("Model", bound=nn.Module)


def shared_model(
    preset: str, weights: PathLike | None, device: torch.device, compiled: bool = False
) -> LERaG:
    """The soft decoder. A weights file is read again once it changes."""
    return _decoder(*_key(preset, weights), device, compiled)


def shared_grid_free(
    preset: str,
    weights: PathLike | None,
    device: torch.device,
    compiled: bool = False,
    dtype: torch.dtype = torch.float32,
) -> GridFree:
    """The grid-free restorer."""
    return _grid_free(*_key(preset, weights), device, compiled, dtype)


def shared_restorers(
    preset: str, weights: PathLike | None, device: torch.device, compiled: bool = False
) -> Restorers:
    """Both. `weights` replaces whichever of them it holds."""
    is_grid_free = weights is not None and storage.kind_of(weights) == storage.GRID_FREE
    return Restorers(
        shared_model(preset, None if is_grid_free else weights, device, compiled),
        shared_grid_free(preset, weights if is_grid_free else None, device, compiled),
    )


@cache
def shared_estimator() -> Estimator:
    """The estimator of strength, on the CPU."""
    with torch.inference_mode(False):
        return Estimator.from_weights().requires_grad_(False).eval()


def _key(preset: str, weights: PathLike | None) -> tuple[str, object]:
    """A preset and None, or a file and its version."""
    if weights is None:
        return preset, None
    status = os.stat(weights)
    return os.path.abspath(weights), (status.st_ino, status.st_mtime_ns, status.st_size)


# Tensors that were made in inference mode could never pass a later caller's gradient on.
@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _decoder(name: str, version: object, device: torch.device, compiled: bool) -> LERaG:
    model = LERaG.from_preset(name) if version is None else LERaG.from_weights(name)
    return _frozen(model, device, compiled, torch.float32)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def _grid_free(
    name: str, _version: object, device: torch.device, compiled: bool, dtype: torch.dtype
) -> GridFree:
    return _frozen(GridFree(*storage.load_grid_free(name)), device, compiled, dtype)


def _frozen(model: Model, device: torch.device, compiled: bool, dtype: torch.dtype) -> Model:
    keep_freed_memory()
    for loop in model.children():
        if compiled and isinstance(loop, TrainedLoop):
            compile_loop(loop, any_size=True)
    return model.to(device, dtype).requires_grad_(False).eval()
