"""The steps of an image's way: read, analyse, plan, restore, write. Every entry point uses them."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from ..history.damage_map import DamageMap
from ..history.plan import Plan
from ..history.record import History, check_percentages, level_of
from ..jpeg.orientation import orient
from ..jpeg.tables import damage_level
from ..model.execution import Models
from ..model.tiling import Work, restore_all
from ..output import saving
from ..output.display import to_display
from ..output.formats import Encoding
from ..output.jpeg import default_quality
from ..picture import Picture, to_unit_range
from ..planner import plan
from ..reading.pictures import AnySource, read_jpeg_picture, read_picture
from ..reading.source import Limits, source_name
from ..support.devices import Device, resolve_device
from ..support.files import PathLike
from ..support.tiles import Progress
from .models import shared_model, shared_restorer

CPU = torch.device("cpu")


@dataclass(frozen=True)
class Settings:
    """The arguments of `restore`, or of `decode` if `restoring` is off."""

    restoring: bool = False
    preset: str | None = None
    weights: PathLike | None = None
    device: Device = None
    compile: bool = False
    tile_size: int | None = None
    strength: float | None = None
    limits: Limits = field(default_factory=Limits)
    texture: float = 0


class Examined(NamedTuple):
    """An image that was read, and what `restore` found in it."""

    picture: Picture
    history: History | None = None
    found: DamageMap | None = None


class Pipeline:
    """Holds the models. Its steps are apart, so that a stream can overlap them."""

    def __init__(self, settings: Settings) -> None:
        check_percentages(strength=settings.strength, texture=settings.texture)
        self.settings, self.device = settings, resolve_device(settings.device)
        choice = (settings.preset, settings.weights, self.device, settings.compile)
        self.restorer = shared_restorer(*choice) if settings.restoring else None
        self.models = self.restorer._models if self.restorer else Models(shared_model(*choice))

    def read(self, source: AnySource) -> Picture:
        """The first step."""
        reader = read_picture if self.settings.restoring else read_jpeg_picture
        return reader(source, self.settings.limits)

    def examine(self, picture: Picture) -> Examined:
        """The second, which `decode` does without."""
        if self.restorer is None:
            return Examined(picture)
        (history,), found = self.restorer._analysed(picture)
        return Examined(picture, history, found)

    def work_on(self, examined: Examined) -> Work:
        """The third."""
        picture, history, found = examined
        strength, texture = self.settings.strength, self.settings.texture
        steps = Plan(decodes_file=True, texture=texture)
        if history is not None:
            steps = plan(history, picture.size, picture.channels, strength, texture)
        return Work(picture, steps, found if steps.reads_map else None)

    def restore(
        self, images: Sequence[Examined], device: torch.device, progress: Progress = iter
    ) -> list[Tensor]:
        """Gray, RGB or CMYK (C, H, W) on `device`, before orientation."""
        works = list(map(self.work_on, images))
        return restore_all(self.models, works, device, self.settings.tile_size, progress)

    def to_tensor(self, source: AnySource, upright: bool = True) -> Tensor:
        """The whole way, to gray or RGB and any alpha: float32 (C, H, W)."""
        examined = self.examine(self.read(source))
        return displayed(examined.picture, self.restore([examined], self.device)[0], upright)

    def to_file(
        self,
        source: AnySource,
        destination: saving.Destination,
        encoding: Encoding,
        overwrite: bool = False,
    ) -> History | None:
        """The whole way, to a file."""
        saving.check_target(destination, source_name(source), overwrite)
        picture = self.read(source)
        encoding.for_image(picture.size, picture.bits)
        examined = self.examine(picture)
        output = prepared(examined, self.restore([examined], CPU)[0], encoding)
        saving.write(output, destination, overwrite, modified_ns(source, encoding))
        return examined.history


def displayed(picture: Picture, image: Tensor, upright: bool = True) -> Tensor:
    """A restored image as gray or RGB, and then any alpha."""
    image = to_display(image, picture.metadata.icc)
    if picture.alpha is not None:
        image = torch.cat([image, to_unit_range(picture.alpha[0]).to(image)])
    return orient(image, picture.metadata.orientation if upright else 1).contiguous()


def prepared(examined: Examined, image: Tensor, encoding: Encoding) -> saving.Output:
    """All that the file of a restored image will hold."""
    picture = examined.picture
    encoding = encoding.for_image(picture.size, picture.bits)
    if encoding.format == "jpeg" and encoding.quality is None:
        encoding = encoding._replace(quality=default_quality(_level(examined)))
    alpha = None if picture.alpha is None else picture.alpha[0]
    return saving.prepare(image, alpha, picture.metadata, encoding, picture.name)


def _level(examined: Examined) -> float:
    if examined.history is not None:
        return level_of(examined.history.strength)
    assert examined.picture.jpeg is not None
    return damage_level(examined.picture.jpeg.tables[0])


def modified_ns(source: object, encoding: Encoding) -> int | None:
    """The modification time that an output inherits, since photo libraries sort by it."""
    is_kept = isinstance(source, str | os.PathLike) and not encoding.strip
    return os.stat(source).st_mtime_ns if is_kept else None  # type: ignore[arg-type]
