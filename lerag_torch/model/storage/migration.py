"""Opening what earlier releases stored, when the presets had other shapes."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import Any

import torch
from torch import Tensor

from ..layers.cells import CELL_AREA
from ..loop import Loop
from ..presets.architecture import Architecture
from ..presets.paper import PaperLoop
from ..presets.trained import TrainedLoop

# Every release's trained loops have these. A state without them is partial.
_CORE_LAYERS = "luma.log_rates", "luma.read_indices", "chroma.read_indices", "chroma.slopes"


def adopt_shapes(luma: Loop, chroma: Loop, state: Mapping[str, Tensor], prefix: str) -> None:
    """If `state` holds both loops whole, give them its shape."""
    if isinstance(luma, PaperLoop):
        if f"{prefix}chroma.sigma_1" in state and f"{prefix}luma.fit.bins" not in state:
            luma.fit, luma.settings = None, replace(luma.settings, fitted=False)
        return
    if not (isinstance(luma, TrainedLoop) and isinstance(chroma, TrainedLoop)):
        return
    if not all(f"{prefix}{name}.weight" in state for name in _CORE_LAYERS):
        return
    is_format_1 = f"{prefix}chroma.restraint.weight" not in state and chroma.restraint is not None
    for name, loop in (("luma.", luma), ("chroma.", chroma)):
        start = prefix + name
        own = {key[len(start) :]: each for key, each in state.items() if key.startswith(start)}
        shape = _architecture_in(own, loop)
        if is_format_1:
            shape = replace(shape, views=1)
        if _layers(shape) != _layers(loop.architecture):
            _rebuild(loop, shape)


def stored_architecture(config: Mapping[str, Any]) -> Architecture:
    """From a file's configuration. Format 2 told a chroma loop's last layer by its `ramps`."""
    fields = {"restrained": not config.get("ramps", True)} | dict(config)
    return Architecture(**{name: value for name, value in fields.items() if name != "ramps"})


def _layers(shape: Architecture) -> object:
    parts = [(shape.has_graph(stage), shape.has_context(stage)) for stage in range(shape.stages)]
    return parts, replace(shape, graph_stages=0, graph_gap=None, context_stages=None)


def _architecture_in(state: Mapping[str, Tensor], loop: TrainedLoop) -> Architecture:
    def length(name: str) -> int:
        return len(state.get(name, ()))

    stages = next(n for n in count() if f"stages.{n}.mix.weight" not in state)
    graphs = [n for n in range(stages) if f"stages.{n}.graph.log_precision" in state]
    contexts = next(n for n in count() if f"stages.{n}.context.mix.weight" not in state)
    first_graph, atoms = min(graphs, default=stages), length("stages.0.sparse.synthesis")
    # A plane for each direction, and one for lambda_2.
    directions = length(f"stages.{first_graph}.graph.settings.bias") // CELL_AREA - 1
    return replace(
        loop.architecture,
        stages=stages,
        channels=length("read_levels.weight"),
        atoms=atoms // (1 + loop.guided) or loop.architecture.atoms,
        graph_stages=stages - first_graph,
        graph_gap=next((n for n in range(first_graph, stages) if n not in graphs), None),
        neighbours=2 * directions if graphs else loop.architecture.neighbours,
        sparse=atoms > 0,
        context=length("stages.0.context.mix.weight"),
        context_stages=contexts if 0 < contexts < stages else None,
        similar=length("stages.0.similar.log_falloff"),
        # Loops from before those graphs have never met a transposed table.
        turned=loop.architecture.turned and "stages.0.similar.log_falloff" in state,
        restrained="restraint.weight" in state,
        mapped="read_map.weight" in state,
        polish=length("polish.read.weight"),
        rank=length("stages.0.mix.columns.weight"),
        frugal="stages.0.nudge.weight" not in state,
        reads_signs=state["read_indices.weight"].shape[1] > length("log_rates.weight"),
    )


def _rebuild(loop: TrainedLoop, shape: Architecture) -> None:
    """In place. Parameters that still fit stay the same objects: an optimizer may hold them."""
    old, sample = dict(loop.named_parameters()), loop.log_rates.weight
    with torch.random.fork_rng(devices=[]):
        new = type(loop)(shape, loop.guided).to(sample).requires_grad_(sample.requires_grad)
    for name, parameter in list(new.named_parameters()):
        if name in old and old[name].shape == parameter.shape:
            owner, _, attribute = name.rpartition(".")
            setattr(new.get_submodule(owner), attribute, old[name])
    if (shape.views, shape.turned) != (loop.architecture.views, loop.architecture.turned):
        loop.views = new.views
    loop.architecture, loop.reach, loop.period = shape, new.reach, new.period
    children = dict(new.train(loop.training).named_children())
    for name in [*dict(loop.named_children()), *children]:
        setattr(loop, name, children.get(name))
