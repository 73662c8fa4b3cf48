"""The decoder as a layer, a transform and an `ImageFolder` loader."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from PIL import ExifTags, Image
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten
from torch.utils.data._utils import collate as collation

from ..history.record import History, check_percentages
from ..jpeg.coefficients import JpegCoefficients
from ..jpeg.orientation import orient, unorient
from ..jpeg.recovery import from_pixels, likeliest_subsamplings
from ..model.decoder import LERaG
from ..model.storage.files import preset_like
from ..picture import to_unit_range
from ..pipeline.single import Pipeline, Settings
from ..reading.signatures import SOI
from ..reading.source import Limits
from ..restorer import Restorer
from ..support.devices import Device, resolve_device
from ..support.files import PathLike
from ..support.images import load_image


class Restore(nn.Module):
    """`restore` as a differentiable layer. It works out each image's history, and does not tile.

    It follows the rule of `torchvision.transforms.v2`, so that labels, boxes and masks pass
    unchanged: it restores the tensors that are marked as images, or else only the first plain one.
    For a list of images, or to train every part, use `Restorer`.

    Args:
        model: a `LERaG`, which may be trained, or a preset's name. All else is frozen.
        preset, weights: as in `restore`.
        quality, tables: take it on trust that the pixels are as a decoder left this JPEG; see
            `from_pixels`.
        subsampling: the same, for a JPEG that was saved once.
        strength, texture: see `restore`.

    Shape:
        - Input: (C, H, W) or (B, C, H, W); uint8, or floating point in [0, 1].
        - Output: the same shape and dtype.
    """

    def __init__(
        self,
        model: str | LERaG | None = None,
        *,
        preset: str | None = None,
        weights: PathLike | None = None,
        quality: int | None = None,
        tables: Tensor | None = None,
        subsampling: str | None = None,
        strength: float | None = None,
        texture: float = 0,
    ) -> None:
        super().__init__()
        check_percentages(strength=strength, texture=texture)
        if strength is not None and (quality is not None or tables is not None):
            raise ValueError("strength is for an unknown history, so not with quality or tables")
        if isinstance(model, str) and preset is not None:
            raise ValueError("name the preset once, as `model` or as `preset`")
        preset, decoder = (model, None) if isinstance(model, str) else (preset, model)
        if decoder is not None:
            preset = preset or preset_like(decoder.children())
        parts = (
            Restorer.from_weights(weights, preset)
            if weights
            else Restorer.from_preset(preset or "balanced")
        )
        self.model = decoder or parts.decoder
        parts.requires_grad_(False)
        # Not submodules, so that a `state_dict` holds only what can be trained.
        frozen = (parts.grid_free, parts.estimator, parts.solver)
        self._frozen = {(torch.device("cpu"), torch.float32): frozen}
        self.quality, self.tables, self.subsampling = quality, tables, subsampling
        self.strength, self.texture = strength, texture

    def forward(self, *inputs: Any) -> Any:
        sample = inputs[0] if len(inputs) == 1 else inputs
        leaves, structure = tree_flatten(sample)
        # As in torchvision: the tensors marked as images, or else the first plain one.
        chosen = [n for n, leaf in enumerate(leaves) if _is_marked_image(leaf)] or [
            n
            for n, leaf in enumerate(leaves)
            if type(leaf) in (Tensor, nn.Parameter) and leaf.ndim >= 3
        ][:1]
        if not chosen:
            raise TypeError("Restore takes image tensors; put v2.ToImage() before it")
        for number in chosen:
            leaves[number] = self._restore(leaves[number])
        return tree_unflatten(leaves, structure)

    def _restore(self, images: Tensor) -> Tensor:
        batch = images.as_subclass(Tensor).reshape(-1, *images.shape[-3:])
        is_told = self.quality is not None or self.tables is not None
        restored = self._as_told(batch) if is_told else self._by_history(batch)
        if not images.is_floating_point():
            restored = (restored * torch.iinfo(images.dtype).max).round()
        restored = restored.to(images.dtype).reshape(images.shape)
        return restored.as_subclass(type(images)) if _is_marked_image(images) else restored

    def _as_told(self, batch: Tensor) -> Tensor:
        batch, layouts = to_unit_range(batch), [self.subsampling] * len(batch)
        if self.subsampling is None and batch.shape[1] == 3:
            layouts = list(likeliest_subsamplings(batch, self.quality, self.tables))
        restored = batch
        for layout in dict.fromkeys(layouts):
            numbers = [number for number, each in enumerate(layouts) if each == layout]
            has_own = self.tables is not None and self.tables.ndim == 4 and len(self.tables) > 1
            tables = self.tables[numbers] if has_own else self.tables  # type: ignore[index]
            jpeg = from_pixels(batch[numbers], self.quality, subsampling=layout, tables=tables)
            places = torch.tensor(numbers, device=batch.device)
            restored = restored.index_copy(
                0, places, self.model(jpeg, self.texture).to(batch.dtype)
            )
        return restored

    def _by_history(self, batch: Tensor) -> Tensor:
        if (key := (batch.device, self.model.luma.dtype)) not in self._frozen:
            with torch.inference_mode(False):
                grid_free, estimator, solver = copy.deepcopy(next(iter(self._frozen.values())))
                self._frozen[key] = grid_free.to(*key), estimator.to(*key), solver.to(*key)
        restorer = Restorer(self.model, *self._frozen[key])
        histories = list(map(self._told, restorer.analyse(batch))) if self.subsampling else None
        return restorer(batch, histories, self.strength, self.texture)

    def _told(self, history: History) -> History:
        save = history._last_save
        if history.route != "once" or save is None or not save.subsampling:
            return history
        told = replace(save, subsampling=self.subsampling)
        regions = tuple(replace(each, compressions=(told,)) for each in history.regions[:1])
        return replace(history, compressions=(told,), regions=regions, _last_save=told)


def _is_marked_image(value: object) -> bool:
    # By name, since importing torchvision takes seconds.
    return isinstance(value, Tensor) and type(value).__name__ in ("Image", "Video")


def collate(samples: Sequence[Any]) -> Any:
    """A `collate_fn` for a `DataLoader` whose images differ in size or layout.

    `JpegCoefficients` and tensors of three axes stay a list, which `Restorer` takes. All else is
    collated as usual.
    """

    def tensors(batch: Sequence[Tensor], **options: Any) -> Any:
        return list(batch) if batch[0].ndim == 3 else collation.collate_tensor_fn(batch, **options)

    ways = {Tensor: tensors, JpegCoefficients: lambda batch, **_: list(batch)}
    return collation.collate(samples, collate_fn_map=collation.default_collate_fn_map | ways)


@dataclass(frozen=True)
class ImageLoader:
    """A `loader` for `torchvision.datasets.ImageFolder`: float32 RGB (3, H, W) in [0, 1].

    It decodes JPEG files, whatever their name, and leaves others to Pillow. The default device is
    the CPU, because forked DataLoader workers cannot use CUDA.

    Attributes:
        allow_damaged: see `read_jpeg`.
        upright: apply the EXIF orientation. Turn it off where boxes or masks belong to the pixels
            as they are stored.
        restore: use `restore` in place of `decode`, for every file.
    """

    preset: str | None = None
    device: Device = "cpu"
    weights: PathLike | None = None
    allow_damaged: bool = False
    upright: bool = True
    restore: bool = False

    def __call__(self, path: PathLike) -> Tensor:
        with open(path, "rb") as file:
            is_jpeg = file.read(len(SOI)) == SOI
        if is_jpeg or self.restore:
            limits = Limits(self.allow_damaged)
            settings = Settings(self.restore, self.preset, self.weights, self.device, limits=limits)
            image = Pipeline(settings).to_tensor(path, self.upright)
            image = image[: 3 if len(image) > 2 else 1]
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
