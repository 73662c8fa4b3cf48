"""`restore` as an `nn.Module`, which holds every trained part."""

import os
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any, overload

import torch
from torch import Tensor, nn

from .analysis.search import Networks, find_facts
from .analysis.survey import map_damage
from .history.damage_map import DamageMap
from .history.plan import Plan
from .history.record import History, check_percentages
from .jpeg.coefficients import JpegCoefficients
from .jpeg.colour import inks_to_rgb
from .jpeg.orientation import orient
from .model.decoder import LERaG, with_idle_parameters
from .model.estimator import Estimator
from .model.execution import Models, carry_out
from .model.grid_free import GridFree
from .model.solver import Solver
from .model.storage import files
from .picture import Picture, check_layout, check_range, to_unit_range
from .planner import judge, plan

Batch = Tensor | JpegCoefficients
Images = Batch | Sequence[Batch]


class Restorer(nn.Module):
    """Undoes the JPEG damage in a batch, picture by picture. Build one with `from_preset`.

    It is differentiable, and does not tile. Images with the same kind of plan run together.

    Shape:
        - Input: (B, C, H, W) in [0, 1] or as unsigned integers, where 2 or 4 channels end with
          alpha; or `JpegCoefficients`; or a list of single images of either kind and of any sizes.
        - Output: floats in [0, 1], as a batch or a list. That of coefficients is upright.

    Example:
        >>> restorer = Restorer.from_preset("fast")
        >>> [image.shape for image in restorer([torch.rand(3, 20, 30), torch.rand(1, 9, 9)])]
        [torch.Size([3, 20, 30]), torch.Size([1, 9, 9])]
    """

    def __init__(
        self, decoder: LERaG, grid_free: GridFree, estimator: Estimator, solver: Solver
    ) -> None:
        super().__init__()
        self.decoder, self.grid_free = decoder, grid_free
        self.estimator, self.solver = estimator, solver

    @classmethod
    def from_preset(cls, preset: str = "balanced") -> "Restorer":
        """A new "balanced", "best", "fast" or "paper" restorer."""
        decoder, grid_free = LERaG.from_preset(preset), GridFree(*files.load_grid_free(preset))
        return cls(decoder, grid_free, Estimator.from_weights(), Solver.from_weights())

    @classmethod
    def from_weights(cls, path: str | os.PathLike[str], preset: str | None = None) -> "Restorer":
        """The parts in a weights file of any kind.

        `preset` supplies those that it lacks; by default, the preset of the same size does.
        """
        parts = files.parts_in(path)
        decoder = LERaG.from_weights(path) if "decoder" in parts else None
        grid_free = GridFree(*files.load_grid_free(path)) if "grid_free" in parts else None
        preset = preset or files.preset_like((decoder or grid_free or nn.Module()).children())
        return cls(
            decoder or LERaG.from_preset(preset),
            grid_free or GridFree(*files.load_grid_free(preset)),
            Estimator.from_weights(path) if "estimator" in parts else Estimator.from_weights(),
            Solver.from_weights(path) if "solver" in parts else Solver.from_weights(),
        )

    def save_weights(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write every trained part to one safetensors file."""
        parts = {
            "decoder": files.described(self.decoder.luma, self.decoder.chroma),
            "grid_free": files.described(self.grid_free.luma, self.grid_free.chroma),
            "estimator": self.estimator.described(),
            "solver": self.solver.described(),
        }
        files.write_parts(path, parts, overwrite)

    def analyse(self, images: Images) -> list[History]:
        """What each image has been through. The work is done where the module is."""
        found: dict[int, History] = {}
        for numbers, picture in _grouped(images, check_values=True):
            found |= zip(numbers, self._analysed(picture)[0], strict=True)
        return [found[number] for number in range(len(found))]

    @overload
    def forward(
        self,
        images: Batch,
        histories: Sequence[History] | None = ...,
        strength: float | None = ...,
        texture: float = ...,
    ) -> Tensor: ...

    @overload
    def forward(
        self,
        images: Sequence[Batch],
        histories: Sequence[History] | None = ...,
        strength: float | None = ...,
        texture: float = ...,
    ) -> list[Tensor]: ...

    def forward(
        self,
        images: Images,
        histories: Sequence[History] | None = None,
        strength: float | None = None,
        texture: float = 0,
    ) -> Any:
        """With `histories` from `analyse`, no tensor's values are read on the host."""
        check_percentages(strength=strength, texture=texture)
        if histories is not None and len(histories) != len(images):
            raise ValueError(f"got {len(histories)} histories for {len(images)} images")
        results: dict[int, Tensor] = {}
        for numbers, picture in _grouped(images, check_values=histories is None):
            own, found = (
                self._analysed(picture)
                if histories is None
                else ([histories[n] for n in numbers], None)
            )
            plans = [plan(each, picture.size, picture.channels, strength, texture) for each in own]
            # The analysis has made a map, but not one that passes gradients.
            restored = self._carried_out(picture, plans, None if torch.is_grad_enabled() else found)
            restored = _finished(picture, with_idle_parameters(restored, self))
            if isinstance(images, Batch):
                return restored
            results |= zip(numbers, restored.unbind(), strict=True)
        return [results[number] for number in range(len(results))]

    def _analysed(self, picture: Picture) -> tuple[list[History], DamageMap]:
        networks = Networks(self.estimator, self.estimator.locator, self.solver)
        facts, found = find_facts(picture, networks, self.estimator.atoms.detach())
        return list(map(judge, facts)), found

    @property
    def _models(self) -> Models:
        return Models(self.decoder, self.grid_free, self.solver)

    def _carried_out(
        self, picture: Picture, plans: Sequence[Plan], found: DamageMap | None
    ) -> Tensor:
        if picture.jpeg is None and any(each.decodes_file for each in plans):
            raise ValueError("this history is of a JPEG file, so pass that file's coefficients")
        if found is None and any(each.reads_map for each in plans):
            last_saves = [each.last_save for each in plans]
            found = map_damage(self.estimator, picture, last_saves, self.estimator.atoms.detach())
        return carry_out(self._models, picture, plans, found)


def _finished(picture: Picture, restored: Tensor) -> Tensor:
    if picture.jpeg is not None:
        return inks_to_rgb(orient(restored, picture.jpeg.orientation))
    assert picture.samples is not None
    if picture.alpha is not None:
        restored = torch.cat([restored, to_unit_range(picture.alpha).to(restored.dtype)], 1)
    return restored.to(picture.samples.dtype) if picture.samples.is_floating_point() else restored


def _grouped(images: Images, check_values: bool) -> list[tuple[list[int], Picture]]:
    """The images as batches of one layout, each with their places in the input."""
    if isinstance(images, Batch):
        return [(list(range(len(images))), _checked(_picture(images), check_values))]
    pictures = [_picture(each[None] if isinstance(each, Tensor) else each) for each in images]
    if any(len(each) != 1 for each in pictures):
        raise ValueError("each item of a list must be a single image")
    groups: dict[Hashable, list[int]] = defaultdict(list)
    for number, picture in enumerate(pictures):
        groups[picture.kind, picture.size].append(number)
    return [
        (numbers, _checked(Picture.stacked([pictures[n] for n in numbers]), check_values))
        for numbers in groups.values()
    ]


def _picture(batch: Batch) -> Picture:
    if isinstance(batch, JpegCoefficients):
        return Picture(jpeg=batch)
    if not isinstance(batch, Tensor):
        raise TypeError(f"expected tensors or JpegCoefficients, not {type(batch).__name__}")
    if batch.ndim != 4 or not len(batch):
        raise ValueError(
            f"expected a batch (B, C, H, W) or a list of (C, H, W), not {tuple(batch.shape)}"
        )
    check_layout(batch)
    return Picture.of_channels(batch if type(batch) is not nn.Parameter else batch.view_as(batch))


def _checked(picture: Picture, check_values: bool) -> Picture:
    if check_values and picture.samples is not None:
        check_range(picture.samples)
    return picture
