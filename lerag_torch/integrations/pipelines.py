"""The decoder as a layer, a transform and an `ImageFolder` loader."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from ..pipeline.decoding import decode
from ..support.devices import Device, resolve_device
from ..support.files import PathLike
from ..support.images import load_image, to_8_bits
from ..jpeg.markers import SOI
from ..jpeg.recovery import from_pixels
from ..model.decoder import LERaG


class Restore(nn.Module):
    """Restores pixels that another JPEG decoder produced: `from_pixels`, then a `LERaG`.

    It must come before any crop, resize or flip, which would move the block grid. Labels, boxes
    and masks that travel with an image through `torchvision.transforms.v2` pass unchanged.

    Args:
        model: a preset's name, or a `LERaG`. One built from a name is frozen.
        quality, tables, subsampling: see `from_pixels`. What is not given is estimated per image.

    Shape:
        - Input: (C, H, W) or (B, C, H, W); uint8, or floating point in [0, 1].
        - Output: the same shape and dtype.
    """

    def __init__(
        self,
        model: str | LERaG = "balanced",
        *,
        quality: int | None = None,
        tables: Tensor | None = None,
        subsampling: str | None = None,
    ) -> None:
        super().__init__()
        self.model = (
            LERaG.from_preset(model).requires_grad_(False) if isinstance(model, str) else model
        )
        self.quality, self.tables, self.subsampling = quality, tables, subsampling

    def forward(self, *inputs: Any) -> Any:
        sample = inputs[0] if len(inputs) == 1 else inputs
        leaves, structure = tree_flatten(sample)
        # As in torchvision: the tensors marked as images, or else the first plain one.
        chosen = [n for n, leaf in enumerate(leaves) if _is_marked_image(leaf)] or [
            n for n, leaf in enumerate(leaves) if type(leaf) is Tensor and leaf.ndim >= 3
        ][:1]
        if not chosen:
            raise TypeError("Restore takes image tensors; put v2.ToImage() before it")
        for number in chosen:
            leaves[number] = self._restore(leaves[number])
        return tree_unflatten(leaves, structure)

    def _restore(self, images: Tensor) -> Tensor:
        batch = images.as_subclass(Tensor).reshape(-1, *images.shape[-3:])
        # Images whose subsampling is unknown may differ in it, and so cannot share a batch.
        parts = batch.split(1) if self.subsampling is None and batch.shape[1] == 3 else [batch]
        known = {"quality": self.quality, "tables": self.tables, "subsampling": self.subsampling}
        restored = torch.cat([self.model(from_pixels(part, **known)) for part in parts])  # type: ignore[arg-type]
        restored = to_8_bits(restored) if images.dtype == torch.uint8 else restored.to(images.dtype)
        return restored.reshape(images.shape).as_subclass(type(images))


def _is_marked_image(value: object) -> bool:
    # By name, since importing torchvision takes seconds.
    return isinstance(value, Tensor) and type(value).__name__ in ("Image", "Video")


@dataclass(frozen=True)
class ImageLoader:
    """A `loader` for `torchvision.datasets.ImageFolder`: float32 RGB (3, H, W) in [0, 1].

    Files that are not JPEG, whatever their name, are read by Pillow. The default device is the
    CPU, because forked DataLoader workers cannot use CUDA.
    """

    preset: str = "balanced"
    device: Device = "cpu"
    weights: PathLike | None = None

    def __call__(self, path: PathLike) -> Tensor:
        with open(path, "rb") as file:
            is_jpeg = file.read(len(SOI)) == SOI
        if is_jpeg:
            image = decode(path, self.preset, self.device, weights=self.weights)
        else:
            image = load_image(Path(path)).to(resolve_device(self.device)) / 255
        return image.expand(3, -1, -1).contiguous()
