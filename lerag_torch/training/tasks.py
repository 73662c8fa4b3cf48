"""The model that a recipe starts from, and what it is to learn."""

import random
from dataclasses import replace
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from ..history.estimator import Estimator
from ..jpeg.bins import Bins
from ..jpeg.coefficients import bins_of
from ..model.compilation import compile_loop
from ..model.decoder import LERaG
from ..model.grid_free import GridFree
from ..model.loop import VIEWS
from ..model.presets import PRESETS, storage
from ..model.presets.architecture import ARCHITECTURES, Architecture
from ..model.presets.paper import PaperLoop
from ..model.presets.paper_fit import PaperFit
from ..model.presets.soft_limits import SoftLimitLoop
from ..model.presets.trained import TrainedLoop
from .crops import Crops
from .decoder_task import DecoderTask
from .encoders import random_compress
from .estimator_task import EstimatorTask
from .grid_free_task import GridFreeTask
from .recipe import PARTS, Recipe
from .reshaping import deepened, reshaped

_SAMPLE_CROPS, _SAMPLE_SIDE = 192, 64


class Task(Protocol):
    """What the trainer needs to know of a model, which has `save_weights`."""

    model: Any
    score_format: str

    def loss(self, crops: Crops, count: int, side: int, rng: random.Random) -> Tensor:
        """The loss on a fresh batch."""

    def score(self, images: list[Tensor]) -> float:
        """How well it does on held-out images, all gray or all colour; higher is better."""


def prepare(
    recipe: Recipe, crops: dict[str, Crops], device: torch.device, compiled: bool
) -> tuple[Task, nn.Module]:
    """The task before its first step, and the modules that it trains."""
    torch.manual_seed(recipe.seed)
    if recipe.model == "estimator":
        estimator = Estimator.from_weights(recipe.init) if recipe.init else Estimator()
        return EstimatorTask(estimator.to(device)), estimator
    if recipe.model == "paper":
        return _paper_task(recipe, device)
    luma, chroma = (_initial_loop(recipe, part, crops) for part in PARTS)
    task: Task
    if isinstance(luma, SoftLimitLoop) and isinstance(chroma, SoftLimitLoop):
        decoder = LERaG(_decoder_like(luma, "luma"), _decoder_like(chroma, "chroma"))
        task = GridFreeTask(GridFree(luma, chroma), decoder.requires_grad_(False).to(device))
    else:
        teacher = _decoder(recipe.teacher).to(device) if recipe.teacher else None
        if teacher is not None and "luma" not in crops:
            teacher.luma = luma  # As a mere guide, the pupil's serves as well and costs less.
        task = DecoderTask(LERaG(luma, chroma), recipe.encoders, teacher)
    task.model.requires_grad_(False).to(device)
    for loop in (luma, chroma):
        loop.checkpointing, loop.views = False, VIEWS[:1]
        if compiled:
            compile_loop(loop, any_size=False)
    return task, nn.ModuleList(getattr(task.model, part) for part in crops).requires_grad_(True)


def _paper_task(recipe: Recipe, device: torch.device) -> tuple[Task, nn.Module]:
    model = (
        LERaG.from_preset("paper", fitted=False) if recipe.init is None else _decoder(recipe.init)
    )
    luma = model.luma
    if not isinstance(luma, PaperLoop):
        raise ValueError(f"{recipe.init}: is neither a dictionary nor like the preset paper")
    luma.fit, luma.settings = luma.fit or PaperFit(), replace(luma.settings, fitted=True)
    luma.checkpointing = False
    model.requires_grad_(False).to(device)
    trained = nn.ParameterList([luma.dictionary, *luma.fit.parameters()])
    return DecoderTask(model), trained.requires_grad_(True)


def _initial_loop(recipe: Recipe, part: str, crops: dict[str, Crops]) -> TrainedLoop:
    stages = recipe.stages if part in recipe.parts else None
    source = (part == "luma" and recipe.luma) or recipe.init
    shape = ARCHITECTURES[recipe.preset][PARTS.index(part)]
    if recipe.model == "grid-free" and source:
        loop: object = storage.load_grid_free(source)[PARTS.index(part)]
    elif recipe.model == "grid-free":
        # The decoder already knows what JPEG does to a picture, and most layers are shared.
        loop = fresh = SoftLimitLoop(replace(shape, views=1, ramps=True), guided=part == "chroma")
        fresh.load_state_dict(getattr(_decoder(recipe.preset), part).state_dict(), strict=False)
    elif source:
        loop = getattr(_decoder(source), part)
    else:
        shape = _without(shape.with_stages(stages or shape.stages), recipe.without)
        return TrainedLoop(shape, guided=part == "chroma")
    name = source or recipe.preset
    if not isinstance(loop, TrainedLoop):
        raise ValueError(f"{name}: weights like those of paper need --model paper")
    try:
        if recipe.reshape:
            shape = ARCHITECTURES[recipe.reshape][PARTS.index(part)]
            if part not in recipe.parts:  # Views are all that can change without training.
                shape = replace(loop.architecture, views=shape.views)
            loop = reshaped(loop, shape, lambda: _luma_samples(crops["luma"]))
        return deepened(loop, stages) if stages else loop
    except ValueError as error:
        raise ValueError(f"{name}: its {part} {error}") from None


def _luma_samples(crops: Crops) -> Bins:
    rng = random.Random(crops.seed)
    images = crops.batch(_SAMPLE_CROPS, _SAMPLE_SIDE, _SAMPLE_SIDE, rng)
    return bins_of(random_compress(images, "4:4:4", rng), [0], images.dtype)


def _decoder(source: str) -> LERaG:
    return LERaG.from_preset(source) if source in PRESETS else LERaG.from_weights(source)


def _decoder_like(loop: TrainedLoop, part: str) -> TrainedLoop:
    """The part of the decoder that will run before a grid-free loop of this size."""
    is_fast = loop.architecture.channels == ARCHITECTURES["fast"][PARTS.index(part)].channels
    return getattr(LERaG.from_preset("fast" if is_fast else "balanced"), part)


def _without(shape: Architecture, step: str | None) -> Architecture:
    graph_stages = 0 if step == "graph" else shape.graph_stages
    return replace(shape, graph_stages=graph_stages, sparse=step != "sparse")
