"""The model that a recipe starts from, and what it is to learn."""

import random
from dataclasses import replace

import torch
from torch import nn

from ..jpeg.coefficients import bins_of
from ..jpeg.colour import to_components
from ..model.compilation import compile_loop
from ..model.decoder import LERaG
from ..model.estimator import Estimator
from ..model.grid_free import GridFree
from ..model.presets import PRESETS
from ..model.presets.architecture import ARCHITECTURES, GRID_FREE_ARCHITECTURES, Architecture
from ..model.presets.paper import PaperLoop
from ..model.presets.paper_fit import PaperFit
from ..model.presets.soft_limits import SoftLimitLoop
from ..model.presets.trained import TrainedLoop
from ..model.solver import Solver
from ..model.storage import files
from ..model.texture import Texture
from ..model.views import View
from .crops import Crops
from .decoder_task import DecoderTask
from .encoders import random_compress
from .estimator_task import EstimatorTask
from .factoring import Samples
from .grid_free_task import GridFreeTask
from .lessons import Task
from .locator_task import LocatorTask
from .recipe import PARTS, Recipe
from .reshaping import deepened, load_what_fits, reshaped
from .solver_task import SolverTask
from .texture_task import PRESET_SHARES, TextureTask

_SAMPLE_CROPS, _SAMPLE_SIDE = 192, 64
# One set of atoms serves all tables, and suits the coarsest the least.
_PAPER_COARSE_SHARE = 0.25


def prepare(
    recipe: Recipe, crops: dict[str, Crops], device: torch.device, compiled: bool, mixed: bool
) -> tuple[Task, nn.Module]:
    """The task before its first step, and the modules that it trains."""
    torch.manual_seed(recipe.seed)
    if recipe.model == "estimator":
        estimator = Estimator.from_weights(recipe.init) if recipe.init else Estimator()
        return EstimatorTask(estimator.to(device), mixed), estimator
    if recipe.model == "locator":
        estimator = Estimator.from_weights(recipe.init) if recipe.init else Estimator.from_weights()
        return LocatorTask(estimator.to(device)), estimator.locator
    if recipe.model == "solver":
        solver = Solver.from_weights(recipe.init) if recipe.init else Solver()
        return SolverTask(solver.to(device)), solver
    if recipe.model == "texture":
        texture = Texture.from_weights(recipe.init) if recipe.init else Texture()
        decoders = {preset: _decoder(preset).to(device) for preset in PRESET_SHARES}
        return TextureTask(texture.to(device), decoders), texture
    if recipe.model == "paper":
        return _paper_task(recipe, device)
    luma, chroma = (_initial_loop(recipe, part, crops) for part in PARTS)
    teacher = _teacher(recipe, device)
    task: Task
    if isinstance(luma, SoftLimitLoop) and isinstance(chroma, SoftLimitLoop):
        # Last saves are mostly fine, and there the small decoder leaves about what any other does.
        decoder = (teacher or LERaG.from_preset("fast")).requires_grad_(False).to(device)
        guide = Estimator.from_weights(recipe.estimator).to(device) if recipe.estimator else None
        task = GridFreeTask(GridFree(luma, chroma), decoder, recipe.part == "joint", guide, teacher)
    else:
        if teacher is not None and "luma" not in recipe.loops:
            teacher.luma = luma  # As a mere guide, the pupil's serves as well and costs less.
        task = DecoderTask(LERaG(luma, chroma), recipe.encoders, teacher, recipe.part == "joint")
    task.model.requires_grad_(False).to(device)
    for part, loop in zip(PARTS, (luma, chroma), strict=True):
        loop.checkpointing, loop.mixed = False, mixed
        if not (recipe.all_views and part in recipe.loops):
            loop.views = (View(),)
        if compiled:
            compile_loop(loop, any_size=False)
    names = PARTS if "joint" in crops else crops
    return task, nn.ModuleList(getattr(task.model, name) for name in names).requires_grad_(True)


def _paper_task(recipe: Recipe, device: torch.device) -> tuple[Task, nn.Module]:
    model = (
        LERaG.from_preset("paper", fitted=False) if recipe.init is None else _decoder(recipe.init)
    )
    luma = model.luma
    if not isinstance(luma, PaperLoop):
        raise ValueError(f"{recipe.init}: is neither a dictionary nor like the preset paper")
    luma.fit, luma.settings = luma.fit or PaperFit(), replace(luma.settings, fitted=True)
    assert luma.dictionary is not None
    luma.fit.hold_atoms(luma.dictionary.shape[1])
    luma.checkpointing = False
    model.requires_grad_(False).to(device)
    trained = nn.Module()
    trained.dictionary, trained.fit = luma.dictionary, luma.fit
    task = DecoderTask(model, teacher=_teacher(recipe, device), coarse_share=_PAPER_COARSE_SHARE)
    return task, trained.requires_grad_(True)


def _initial_loop(recipe: Recipe, part: str, crops: dict[str, Crops]) -> TrainedLoop:
    stages = recipe.stages if part in recipe.loops else None
    source = (part == "luma" and recipe.luma) or recipe.init
    shapes = GRID_FREE_ARCHITECTURES if recipe.model == "grid-free" else ARCHITECTURES
    shape = shapes[recipe.preset][PARTS.index(part)]
    if recipe.model == "grid-free" and source:
        loop: object = files.load_grid_free(source)[PARTS.index(part)]
    elif recipe.model == "grid-free":
        # The decoder already knows what JPEG does to a picture, and most layers are shared.
        loop = fresh = SoftLimitLoop(shape, guided=part == "chroma")
        load_what_fits(fresh, getattr(_decoder(recipe.preset), part))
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
            shape = shapes[recipe.reshape][PARTS.index(part)]
            if part not in recipe.loops:  # Views are all that can change without training.
                shape = replace(loop.architecture, views=shape.views, turned=shape.turned)
            loop = reshaped(loop, shape, lambda: _samples(crops.get(part) or crops["joint"], part))
        return deepened(loop, stages) if stages else loop
    except ValueError as error:
        raise ValueError(f"{name}: its {part} {error}") from None


def _samples(crops: Crops, part: str) -> Samples:
    rng = random.Random(crops.seed)
    images = crops.batch(_SAMPLE_CROPS, _SAMPLE_SIDE, _SAMPLE_SIDE, rng)
    jpeg = random_compress(images, "4:4:4", rng)
    if part == "luma":
        return bins_of(jpeg, [0], images.dtype), None
    return bins_of(jpeg, [1, 2], images.dtype), to_components(images)[:, :1]


def _teacher(recipe: Recipe, device: torch.device) -> LERaG | None:
    return _decoder(recipe.teacher).to(device) if recipe.teacher else None


def _decoder(source: str) -> LERaG:
    return LERaG.from_preset(source) if source in PRESETS else LERaG.from_weights(source)


def _without(shape: Architecture, step: str | None) -> Architecture:
    graph_stages = 0 if step == "graph" else shape.graph_stages
    return replace(shape, graph_stages=graph_stages, sparse=step != "sparse")
