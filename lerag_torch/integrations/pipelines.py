"""The decoder as a layer, a transform and an `ImageFolder` loader."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from PIL import ExifTags, Image
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from ..history.analysis import analyse_stored
from ..history.record import History, check_strength
from ..jpeg.orientation import orient, unorient
from ..jpeg.recovery import from_pixels
from ..jpeg.signatures import SOI
from ..jpeg.source import Limits
from ..model.decoder import LERaG
from ..model.routes import Restorers, restore_part
from ..pipeline.models import shared_estimator, shared_grid_free
from ..pipeline.single import Pipeline, Settings
from ..reading.picture import to_unit_range
from ..reading.raster import split_alpha
from ..reading.sources import check_pixels
from ..support.devices import Device, resolve_device
from ..support.files import PathLike
from ..support.images import load_image


class Restore(nn.Module):
    """`restore` as a differentiable layer. It works out each image's history, and does not tile.

    Labels, boxes and masks that travel with an image through `torchvision.transforms.v2` pass
    unchanged.

    Args:
        model: a preset's name, or a `LERaG`. One built from a name is frozen, as the grid-free
            restorer always is.
        quality, tables: take it on trust that the pixels are as a decoder left this JPEG; see
            `from_pixels`.
        subsampling: the same, for a JPEG that was saved once.
        strength: see `restore`.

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
        strength: float | None = None,
    ) -> None:
        super().__init__()
        check_strength(strength)
        if strength is not None and (quality is not None or tables is not None):
            raise ValueError("strength is for an unknown history, so not with quality or tables")
        self.model = (
            LERaG.from_preset(model).requires_grad_(False) if isinstance(model, str) else model
        )
        self.preset = model if isinstance(model, str) else "balanced"
        self.quality, self.tables, self.subsampling = quality, tables, subsampling
        self.strength = strength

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
        if self.quality is None and self.tables is None:
            restored = torch.stack([self._by_history(image) for image in batch])
        else:
            # Images whose subsampling is unknown may differ in it, and so cannot share a batch.
            parts = batch.split(1) if self.subsampling is None and batch.shape[1] == 3 else [batch]
            known = {
                "quality": self.quality,
                "tables": self.tables,
                "subsampling": self.subsampling,
            }
            restored = torch.cat([self.model(from_pixels(part, **known)) for part in parts])  # type: ignore[arg-type]
        if not images.is_floating_point():
            restored = (restored * torch.iinfo(images.dtype).max).round()
        return restored.to(images.dtype).reshape(images.shape).as_subclass(type(images))

    def _by_history(self, image: Tensor) -> Tensor:
        check_pixels(image)
        pixels, alpha = split_alpha(to_unit_range(image))
        history = self._told(analyse_stored(pixels, shared_estimator()))
        # Not a submodule, so that a `state_dict` holds only what can be trained.
        grid_free = shared_grid_free(self.preset, None, image.device, dtype=self.model.luma.dtype)
        restored = restore_part(Restorers(self.model, grid_free), pixels, history, self.strength)[0]
        restored = restored.to(pixels.dtype)
        return restored if alpha is None else torch.cat([restored, alpha])

    def _told(self, history: History) -> History:
        if history.route != "once" or not (
            self.subsampling and history.compressions[0].subsampling
        ):
            return history
        told = replace(history.compressions[0], subsampling=self.subsampling)
        return replace(history, compressions=(told,))


def _is_marked_image(value: object) -> bool:
    # By name, since importing torchvision takes seconds.
    return isinstance(value, Tensor) and type(value).__name__ in ("Image", "Video")


@dataclass(frozen=True)
class ImageLoader:
    """A `loader` for `torchvision.datasets.ImageFolder`: float32 RGB (3, H, W) in [0, 1].

    Files that are not JPEG, whatever their name, are read by Pillow. The default device is the
    CPU, because forked DataLoader workers cannot use CUDA.

    Attributes:
        allow_damaged: see `read_jpeg`.
        upright: apply the EXIF orientation. Turn it off where boxes or masks belong to the pixels
            as they are stored.
    """

    preset: str = "balanced"
    device: Device = "cpu"
    weights: PathLike | None = None
    allow_damaged: bool = False
    upright: bool = True

    def __call__(self, path: PathLike) -> Tensor:
        with open(path, "rb") as file:
            is_jpeg = file.read(len(SOI)) == SOI
        if is_jpeg:
            limits = Limits(self.allow_damaged)
            settings = Settings(False, self.preset, self.weights, self.device, limits=limits)
            image = Pipeline(settings).to_tensor(path, self.upright)
        else:
            image = _with_pillow(Path(path), self.upright)
        image = image.to(resolve_device(self.device))
        return image.expand(3, -1, -1).contiguous()


def _with_pillow(path: Path, upright: bool) -> Tensor:
    """Unlike `restore`, this takes whatever Pillow can, and of an animation the first frame."""
    pixels = load_image(path) / 255
    with Image.open(path) as image:
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        # Pillow turns a TIFF upright as it loads it.
        stored = unorient(pixels, orientation) if image.format == "TIFF" else pixels
    return orient(stored, orientation) if upright else stored
