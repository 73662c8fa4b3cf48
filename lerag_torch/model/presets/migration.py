"""Opening a bare `state_dict` of format 1, whose presets had other shapes than today's."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count

import torch
from torch import Tensor

from ..loop import Loop
from .architecture import Architecture
from .paper import PaperLoop
from .trained import TrainedLoop


def adopt_format_1(luma: Loop, chroma: Loop, state: Mapping[str, Tensor], prefix: str) -> None:
    """If `state` is of a whole decoder of format 1, give the loops its shape."""
    if isinstance(luma, PaperLoop):
        if f"{prefix}chroma.sigma_1" in state and f"{prefix}luma.fit.bins" not in state:
            luma.fit, luma.settings = None, replace(luma.settings, fitted=False)
        return
    if not (isinstance(luma, TrainedLoop) and isinstance(chroma, TrainedLoop)):
        return
    has_ramps = f"{prefix}chroma.restraint.weight" not in state
    is_whole = all(
        f"{prefix}{name}.weight" in state for name in ("luma.log_rates", "chroma.slopes")
    )
    if has_ramps and is_whole and not chroma.architecture.ramps:
        for name, loop in (("luma", luma), ("chroma", chroma)):
            _rebuild(loop, _architecture_in(state, f"{prefix}{name}.", loop))


def _architecture_in(state: Mapping[str, Tensor], prefix: str, loop: TrainedLoop) -> Architecture:
    stages = next(n for n in count() if f"{prefix}stages.{n}.mix.weight" not in state)
    atoms = state.get(f"{prefix}stages.0.sparse.synthesis")
    return Architecture(
        stages=stages,
        channels=len(state[f"{prefix}read_levels.weight"]),
        atoms=loop.architecture.atoms if atoms is None else len(atoms) // (1 + loop.guided),
        patch=loop.architecture.patch,
        graph_stages=sum(f"{prefix}stages.{n}.graph.log_precision" in state for n in range(stages)),
        sparse=atoms is not None,
    )


def _rebuild(loop: TrainedLoop, shape: Architecture) -> None:
    """In place. Parameters that still fit stay the same objects: an optimizer may hold them."""
    old, sample = dict(loop.named_parameters()), loop.log_rates.weight
    with torch.random.fork_rng(devices=[]):
        new = TrainedLoop(shape, loop.guided).to(sample).requires_grad_(sample.requires_grad)
    for name, parameter in list(new.named_parameters()):
        if name in old and old[name].shape == parameter.shape:
            owner, _, attribute = name.rpartition(".")
            setattr(new.get_submodule(owner), attribute, old[name])
    loop.architecture, loop.views, loop.reach, loop.restraint = shape, new.views, new.reach, None
    for name, child in new.train(loop.training).named_children():
        setattr(loop, name, child)
