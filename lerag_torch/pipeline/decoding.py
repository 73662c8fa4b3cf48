"""`decode`: from a file to an image, with the model loaded once."""

import os
from functools import lru_cache

import torch
from torch import Tensor

from ..support.buffers import keep_freed_memory
from ..model.compilation import compile_loop
from ..support.devices import Device, resolve_device
from ..support.files import PathLike
from ..jpeg.colour import inks_to_rgb
from ..jpeg.orientation import orient
from ..jpeg.reader import read_jpeg
from ..jpeg.source import MAX_MEGAPIXELS, MAX_SCANS, Source
from ..model.decoder import LERaG
from ..model.presets.trained import TrainedLoop
from ..model.tiling import restore_tiled


def decode(
    source: Source,
    preset: str = "balanced",
    device: Device = None,
    *,
    weights: PathLike | None = None,
    compile: bool = False,
    tile_size: int | None = None,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> Tensor:
    """Soft-decode a JPEG to upright gray or RGB: float32 (C, H, W) in [0, 1], on `device`.

    Args:
        source: a path, bytes, a binary file, or a 1-D uint8 tensor.
        preset: "balanced", "fast" or "paper".
        device: None takes CUDA when there is one.
        weights: a weights or dictionary file to use in place of the preset.
        compile: use `torch.compile` for the trained presets; the first call is slow.
        tile_size: the side of a tile in pixels; by default it suits the device.
        allow_damaged, max_megapixels, max_scans: see `read_jpeg`.
    """
    device = resolve_device(device)
    model = shared_model(preset, weights, device, compile)
    jpeg = read_jpeg(
        source, allow_damaged=allow_damaged, max_megapixels=max_megapixels, max_scans=max_scans
    )
    image = restore_tiled(model, jpeg, device, tile_size)[0]
    return inks_to_rgb(orient(image, jpeg.orientation)).contiguous()


def shared_model(
    preset: str, weights: PathLike | None, device: torch.device, compiled: bool = False
) -> LERaG:
    """A frozen model that all callers share. A weights file is read again once it changes."""
    if weights is None:
        return _load(preset, None, device, compiled, None)
    status = os.stat(weights)
    version = (status.st_ino, status.st_mtime_ns, status.st_size)
    return _load("", os.fspath(weights), device, compiled, version)


@lru_cache(maxsize=8)
def _load(
    preset: str, weights: str | None, device: torch.device, compiled: bool, _version: object
) -> LERaG:
    keep_freed_memory()
    model = LERaG.from_preset(preset) if weights is None else LERaG.from_weights(weights)
    for loop in (model.luma, model.chroma):
        if compiled and isinstance(loop, TrainedLoop):
            compile_loop(loop, any_size=True)
    return model.to(device, torch.float32).requires_grad_(False).eval()
