"""What a training run is asked to do: its starting model and its learning rates."""

from dataclasses import dataclass, replace

import torch

from ..model.decoder import LERaG
from ..model.presets import PRESETS
from ..model.presets.trained import ARCHITECTURES, TrainedLoop
from ..model.presets.trained_stage import Architecture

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
    sources = {"luma": recipe.luma or recipe.init, "chroma": recipe.init}
    loops = []
    for part, shape in zip(_PARTS, ARCHITECTURES[recipe.preset], strict=True):
        stages = recipe.stages if part in recipe.parts else None
        if source := sources[part]:
            loops.append(_load(source, part, stages))
        else:
            shape = _without(shape.with_stages(stages or shape.stages), recipe.without)
            loops.append(TrainedLoop(shape, guided=part == "chroma"))
    return LERaG(*loops)


def _without(shape: Architecture, step: str | None) -> Architecture:
    graph_stages = 0 if step == "graph" else shape.graph_stages
    return replace(shape, graph_stages=graph_stages, sparse=step != "sparse")


def _load(name: str, part: str, stages: int | None) -> TrainedLoop:
    loop = getattr(LERaG.from_preset(name) if name in PRESETS else LERaG.from_weights(name), part)
    if not isinstance(loop, TrainedLoop):
        raise ValueError(f"{name}: only weights like those of balanced and fast can be trained")
    try:
        return loop.deepened(stages) if stages else loop
    except ValueError as error:
        raise ValueError(f"{name}: its {part} {error}") from None
