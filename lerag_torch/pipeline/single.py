"""One image's way through: read, analyse, restore, write. Every entry point goes through here."""

import os
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from PIL import Image
from torch import Tensor

from ..history.analysis import analyse_stored
from ..history.record import History, check_strength, level_of
from ..jpeg.orientation import orient
from ..jpeg.source import Limits, source_name
from ..jpeg.tables import damage_level
from ..model.routes import Restorers
from ..model.tiling import Progress, restore_routed, restore_tiled
from ..output import saving
from ..output.comparison import before_and_after
from ..output.formats import Encoding
from ..output.inks import to_display
from ..output.jpeg import default_quality
from ..reading.picture import Picture, size_of, to_unit_range
from ..reading.sources import AnySource, read_jpeg_picture, read_picture
from ..support.devices import Device, resolve_device
from ..support.files import PathLike
from .models import shared_estimator, shared_model, shared_restorers


@dataclass(frozen=True)
class Settings:
    """The arguments of `restore`, or of `decode` if `restoring` is off."""

    restoring: bool = False
    preset: str = "balanced"
    weights: PathLike | None = None
    device: Device = None
    compile: bool = False
    tile_size: int | None = None
    strength: float | None = None
    limits: Limits = field(default_factory=Limits)


class Rendered(NamedTuple):
    """A file that is ready to be written, what `restore` found, and a before/after picture."""

    output: saving.Output
    history: History | None
    comparison: Image.Image | None


class Pipeline:
    """Holds the models. Its steps are apart, so that a batch can overlap them."""

    def __init__(self, settings: Settings) -> None:
        check_strength(settings.strength)
        self.settings, self.device = settings, resolve_device(settings.device)
        load = shared_restorers if settings.restoring else shared_model
        self.models = load(settings.preset, settings.weights, self.device, settings.compile)

    def read(self, source: AnySource) -> Picture:
        """The first step."""
        reader = read_picture if self.settings.restoring else read_jpeg_picture
        return reader(source, self.settings.limits)  # type: ignore[arg-type]

    def restore(
        self, picture: Picture, device: torch.device, progress: Progress = iter
    ) -> tuple[Tensor, History | None]:
        """Gray, RGB or CMYK (C, H, W) on `device`, before orientation; and any history."""
        stored, side = picture.stored, self.settings.tile_size
        if not isinstance(self.models, Restorers):
            assert not isinstance(stored, Tensor)
            return restore_tiled(self.models, stored, device, side, progress)[0], None
        history = analyse_stored(stored, shared_estimator())
        strength = self.settings.strength
        return restore_routed(self.models, stored, history, strength, device, side, progress)[
            0
        ], history

    def render(
        self, picture: Picture, encoding: Encoding, compare: bool = False, progress: Progress = iter
    ) -> Rendered:
        """Restore, and do all but encode the file."""
        encoding = encoding.for_image(size_of(picture.stored), picture.bits)
        image, history = self.restore(picture, torch.device("cpu"), progress)
        if encoding.format == "jpeg" and encoding.quality is None:
            encoding = encoding._replace(quality=default_quality(_level(picture, history)))
        comparison = before_and_after(picture, image) if compare else None
        output = saving.prepare(image, picture.alpha, picture.metadata, encoding, picture.name)
        return Rendered(output, history, comparison)

    def to_tensor(self, source: AnySource, upright: bool = True) -> Tensor:
        """The whole way, to gray or RGB and any alpha: float32 (C, H, W)."""
        picture = self.read(source)
        image = to_display(self.restore(picture, self.device)[0], picture.metadata.icc)
        if picture.alpha is not None:
            image = torch.cat([image, to_unit_range(picture.alpha).to(image)])
        return orient(image, picture.metadata.orientation if upright else 1).contiguous()

    def to_file(
        self,
        source: AnySource,
        destination: saving.Destination,
        encoding: Encoding,
        overwrite: bool = False,
    ) -> History | None:
        """The whole way, to a file."""
        saving.check_target(destination, source_name(source), overwrite)
        rendered = self.render(self.read(source), encoding)
        saving.write(rendered.output, destination, overwrite, modified_ns(source, encoding))
        return rendered.history


def _level(picture: Picture, history: History | None) -> float:
    if history is not None:
        return level_of(history.strength)
    assert not isinstance(picture.stored, Tensor)
    return damage_level(picture.stored.tables[0])


def modified_ns(source: object, encoding: Encoding) -> int | None:
    """The modification time that an output inherits, since photo libraries sort by it."""
    is_kept = isinstance(source, str | os.PathLike) and not encoding.strip
    return os.stat(source).st_mtime_ns if is_kept else None  # type: ignore[arg-type]
