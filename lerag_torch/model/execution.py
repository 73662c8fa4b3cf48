"""Carrying plans out on a batch. It decides nothing: it groups like steps, and runs them."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from ..history.damage_map import DamageMap
from ..history.plan import Plan, ThroughBins, ThroughBoth, UnderLimits, WithGrain
from ..picture import Picture
from ..support.windows import in_batches, paste
from . import through_bins, through_both, under_limits, with_grain
from .components import Rates, restore_components, to_image
from .decoder import LERaG
from .grid_free import GridFree
from .solver import Solver
from .texture import Grain

Job = TypeVar("Job", through_bins.Job, through_both.Job, under_limits.Job, with_grain.Job)

_RIM = 2


class Models(NamedTuple):
    """What carries plans out. Those of `decode` need the decoder alone."""

    decoder: LERaG
    grid_free: GridFree | None = None
    solver: Solver | None = None


def carry_out(
    models: Models,
    picture: Picture,
    plans: Sequence[Plan],
    found: DamageMap | None,
    rates: Rates | None = None,
) -> Tensor:
    """The restored batch, (B, C, H, W) in [0, 1]. Differentiable, and reads nothing on the host.

    `found` is needed if a plan `reads_map`. `rates` are the whole file's, when this is a tile.
    """
    decoder, grid_free, solver = models
    decodes = [plan.decodes_file for plan in plans]
    is_all = all(decodes) and not any(plan.steps or plan.share < 1 for plan in plans)
    if any(decodes):
        assert picture.jpeg is not None
        grain = _grain(plans, picture.device)
        images = to_image(picture.jpeg, restore_components(decoder, picture.jpeg, rates, grain))
        if is_all:
            return images
    plain = picture.shown().to(decoder.luma.dtype)
    images = images.where(_for_each(decodes, plain) > 0, plain) if any(decodes) else plain

    trust = plain.new_zeros(()).expand_as(plain)
    for rank in sorted({rank for plan in plans for rank, _ in plan.steps}):
        steps = [(n, step) for n, plan in enumerate(plans) for at, step in plan.steps if at == rank]
        on_grids = [through_bins.Job(n, s) for n, s in steps if isinstance(s, ThroughBins)]
        for jobs in _batches(on_grids, decoder.takes_mixed_sizes):
            parts, trusted = through_bins.through_bins(decoder, images, plain, jobs)
            windows = [job.window for job in jobs]
            images, trust = paste(images, parts, windows), paste(trust, trusted, windows)
        unsolved = [through_both.Job(n, s) for n, s in steps if isinstance(s, ThroughBoth)]
        for pairs in _batches(unsolved, decoder.takes_mixed_sizes):
            assert solver is not None
            parts, trusted = through_both.through_both(decoder, solver, images, picture, pairs)
            windows = [job.window for job in pairs]
            images, trust = paste(images, parts, windows), paste(trust, trusted, windows)
        off_grids = [under_limits.Job(n, s) for n, s in steps if isinstance(s, UnderLimits)]
        for others in _batches(off_grids, True):
            assert grid_free is not None
            parts = under_limits.under_limits(grid_free, images, trust, found, others)
            images = paste(images, parts, [job.window for job in others])
        grains = [with_grain.Job(n, s) for n, s in steps if isinstance(s, WithGrain)]
        for last in _batches(grains, True):
            parts = with_grain.with_grain(images, plain, last)
            images = paste(images, parts, [job.window for job in last])

    if any(plan.share < 1 for plan in plans):
        images = plain.lerp(images, _for_each([plan.share for plan in plans], plain))
    if (hidden := picture.hidden()) is None:
        return images
    # The gray that stood in for hidden pixels would show as specks beside them.
    near = F.max_pool2d(hidden.to(images.dtype), 2 * _RIM + 1, 1, _RIM)
    return picture.pixels().to(images.dtype).where(near > 0, images)


def _grain(plans: Sequence[Plan], device: torch.device) -> Grain | None:
    if not any(plan.texture for plan in plans):
        return None
    textures = torch.tensor([plan.texture for plan in plans], dtype=torch.float32, device=device)
    return Grain(textures, torch.tensor([plan.origin for plan in plans], device=device))


def _for_each(values: Sequence[float], like: Tensor) -> Tensor:
    return like.new_tensor(values)[:, None, None, None]


def _batches(jobs: Sequence[Job], mixes_sizes: bool) -> Iterator[list[Job]]:
    groups: dict[Hashable, list[Job]] = defaultdict(list)
    for job in jobs:
        own_size = (
            job.source_size if isinstance(job, through_bins.Job | through_both.Job) else job.size
        )
        groups[job.kind, None if mixes_sizes else own_size].append(job)
    for group in groups.values():
        yield from in_batches(group, lambda job: job.size)
