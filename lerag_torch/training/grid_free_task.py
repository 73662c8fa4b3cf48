"""Training the grid-free restorer, on what the soft decoder leaves of a history."""

import random
from typing import NamedTuple

import torch
from torch import Tensor

from ..jpeg.colour import to_components
from ..jpeg.dct import BLOCK
from ..jpeg.encoder import compress
from ..jpeg.hard_decoder import hard_decode
from ..jpeg.tables import damage_level
from ..model.decoder import LERaG
from ..model.grid_free import Damage, GridFree
from .crops import Crops
from .encoders import log_uniform
from .histories import GENERATIONS, Aged, cropped_once, last_tables, weathered

_ALIGNED_SHARE = 0.2
# The spread of the logarithm of a told level, like that of the estimator's errors.
_LEVEL_NOISE = 0.22
_VALIDATION_BATCHES, _VALIDATION_COUNT, _VALIDATION_SIDE = 12, 12, 96


class _Batch(NamedTuple):
    decoded: Tensor
    plain: Tensor
    truth: Tensor
    damage: Damage


class GridFreeTask:
    """The loss and the validation score. `decoder` is frozen, and undoes each last save."""

    score_format = "gain {:.3f} dB"

    def __init__(self, model: GridFree, decoder: LERaG) -> None:
        self.model, self.decoder = model, decoder

    def loss(self, crops: Crops, count: int, side: int, rng: random.Random) -> Tensor:
        """Squared error on a fresh batch, each crop's relative to that of its plain picture."""
        batch = self._batch(crops, count, side, rng)
        error, plain_error = self._errors(batch)
        tables = batch.damage.steps.hypot(batch.damage.last_steps)[:, int(crops.colour)]
        coarseness = tables.unflatten(1, (BLOCK, BLOCK))[:, :3, :3].mean((1, 2))
        # Without a floor near the typical error, flat crops would drown out the rest.
        return (error / (plain_error + coarseness**0.85 * (0.3 if crops.colour else 1.0))).mean()

    @torch.no_grad()
    def score(self, images: list[Tensor]) -> float:
        """The gain in dB over the plain picture, on a fixed set of histories."""
        crops, rng, ratios = Crops(images, 0, graphics_share=0), random.Random(0), []
        for _ in range(_VALIDATION_BATCHES):
            side = _VALIDATION_SIDE // (1 + crops.colour)
            error, plain_error = self._errors(self._batch(crops, _VALIDATION_COUNT, side, rng))
            ratios.append((plain_error + 1) / (error + 1))
        return float(10 * torch.cat(ratios).log10().mean())

    def _errors(self, batch: _Batch) -> tuple[Tensor, Tensor]:
        part = slice(1, 3) if batch.truth.shape[1] == 3 else slice(0, 1)
        truth = to_components(batch.truth)[:, part]

        def error(images: Tensor) -> Tensor:
            return (to_components(images)[:, part] - truth).square().mean((1, 2, 3))

        return error(self.model(batch.decoded, batch.plain, batch.damage)), error(batch.plain)

    @torch.no_grad()
    def _batch(self, crops: Crops, count: int, side: int, rng: random.Random) -> _Batch:
        """`side` is in samples of the part being trained, so that its loop sees one shape."""
        side *= 1 + crops.colour
        device = next(self.model.parameters()).device
        # Chroma's loop is never told a grid. Luma's crops get room to move onto theirs.
        known = 0 if crops.colour else round(count * _ALIGNED_SHARE + rng.uniform(-0.5, 0.5))
        generations = rng.choices(*zip(*GENERATIONS.items(), strict=True), k=count - known)  # type: ignore[call-overload]
        groups = [
            [cropped_once(crops, side + BLOCK, rng) for _ in range(known)],
            [weathered(crops, side, each, rng) for each in generations],
        ]
        rows = [row for group in groups if group for row in self._saved(group, side, device, rng)]
        decoded, plain, truth, *damage = (torch.cat(each) for each in zip(*rows, strict=True))
        return _Batch(decoded, plain, truth, Damage(*damage))

    def _saved(
        self, group: list[Aged], side: int, device: torch.device, rng: random.Random
    ) -> list[tuple[Tensor, ...]]:
        """Give each picture its last save, decode that, and say what the restorer is told."""
        tables = [_last_tables(each, rng) for each in group]
        plain = torch.stack([each.image for each in group]).to(device) / 255
        decoded = plain.clone()
        if lossy := [number for number, each in enumerate(tables) if each is not None]:
            jpeg = compress(
                plain[lossy],
                subsampling=rng.choice(("4:2:0", "4:2:0", "4:2:0", "4:4:4")),
                tables=torch.stack([each for each in tables if each is not None]),
            )
            plain[lossy], decoded[lossy] = hard_decode(jpeg), self.decoder(jpeg)
        rows = []
        for aged, last, *images in zip(group, tables, decoded, plain, strict=True):
            told = (aged.level or log_uniform(rng, 0.05, 0.4)) * rng.lognormvariate(0, _LEVEL_NOISE)
            steps, last_steps, aligned = Damage.of_level(plain.new_tensor([told]))
            if aged.tables is not None:
                steps, aligned = aged.tables.to(steps).view_as(steps), aligned + 1
            if last is not None:
                last_steps = last.to(steps).view_as(steps)
            top, left = aged.origin
            images = [*images, aged.truth.to(device) / 255]
            crops = (each[None, :, top : top + side, left : left + side] for each in images)
            rows.append((*crops, steps, last_steps, aligned))
        return rows


def _last_tables(aged: Aged, rng: random.Random) -> Tensor | None:
    if aged.tables is None:
        return last_tables(rng)
    # Under a much finer save, rounding recovers the earlier indices, and no restorer is needed.
    level = damage_level(aged.tables[0]) * log_uniform(rng, 0.35, 1.6)
    return Damage.of_level(torch.tensor([level])).steps.round().clamp(min=1).view(2, BLOCK, BLOCK)
