"""What a training run is asked to do: its starting model and its learning rates."""

from dataclasses import dataclass, replace

import torch

from ..model import LERaG
from ..presets import PRESETS
from ..presets.storage import trained_loops
from ..presets.trained import ARCHITECTURES, TrainedLoop
from ..presets.trained_stage import Architecture

_PARTS = ("luma", "chroma")
_WARMUP_STEPS = 60
_DECAY_SHARE = 0.7


@dataclass(frozen=True)
class Recipe:
    """All that decides the result, beside the images. See `lerag train --help`."""

    part: str
    preset: str
    init: str | None
    luma: str | None
    without: str | None
    stages: int | None
    steps: int
    batch: int
    crop: int
    learning_rate: float
    seed: int

    @property
    def parts(self) -> tuple[str, ...]:
        """The names of the loops to train."""
        return _PARTS if self.part == "both" else (self.part,)

    def rate_at(self, step: int) -> float:
        """Warm-up, a plateau, then linear decay."""
        remaining = (self.steps - step + 1) / (self.steps * _DECAY_SHARE)
        return self.learning_rate * min(step / _WARMUP_STEPS, 1, remaining)


def initial_model(recipe: Recipe) -> LERaG:
    """The model before the first step."""
    torch.manual_seed(recipe.seed)
    stages = dict.fromkeys(recipe.parts, recipe.stages) if recipe.stages else {}
    if recipe.init is None:
        shapes = zip(_PARTS, ARCHITECTURES[recipe.preset], strict=True)
        resized = (shape.with_stages(stages.get(part, shape.stages)) for part, shape in shapes)
        model = LERaG(*trained_loops(*(_without(shape, recipe.without) for shape in resized)))
    else:
        model = _load(recipe.init)
    if recipe.luma is not None:
        model.luma = _load(recipe.luma).luma
    for part, count in stages.items():
        try:
            setattr(model, part, getattr(model, part).deepened(count))
        except ValueError as error:
            source = (part == "luma" and recipe.luma) or recipe.init
            raise ValueError(f"{source}: its {part} {error}") from None
    return model


def _without(shape: Architecture, step: str | None) -> Architecture:
    graph_stages = 0 if step == "graph" else shape.graph_stages
    return replace(shape, graph_stages=graph_stages, sparse=step != "sparse")


def _load(name: str) -> LERaG:
    model = LERaG.from_preset(name) if name in PRESETS else LERaG.from_weights(name)
    if not isinstance(model.luma, TrainedLoop):
        raise ValueError(f"{name}: only weights like those of balanced and fast can be trained")
    return model
