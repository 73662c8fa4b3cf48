"""Training the grid-free restorer, on what the soft decoder leaves of a history."""

import math
import random
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..history.damage_map import CELL, DamageMap
from ..jpeg.colour import to_components
from ..jpeg.dct import BLOCK
from ..jpeg.encoder import compress
from ..jpeg.hard_decoder import hard_decode
from ..jpeg.tables import damage_level
from ..model.decoder import LERaG
from ..model.estimator import Estimator
from ..model.grid_free import Damage, GridFree
from ..support.images import from_pillow
from .crops import Crops
from .encoders import log_uniform
from .histories import Aged, clean, cropped_once, original, travelled
from .saves import last_tables

_ALIGNED_SHARE, _CLEAN_SHARE, _COMPOSITE_SHARE, _UNMAPPED_SHARE = 0.14, 0.015, 0.16, 0.15
# The spread of the logarithm of a told level, like that of the estimator's errors.
_LEVEL_NOISE, _ESTIMATED_SHARE = 0.25, 0.7
_VALIDATION_BATCHES, _VALIDATION_COUNT, _VALIDATION_SIDE = 16, 12, 128


class _Batch(NamedTuple):
    decoded: Tensor
    plain: Tensor
    truth: Tensor
    hints: Tensor
    damage: Damage


class GridFreeTask:
    """The loss and the validation score. `decoder` is frozen, and undoes each last save.

    Gray crops train luma, and colour crops chroma or, if `joint`, both. With an `estimator`, the
    restorer is mostly told what that finds, and else a blurred copy of the truth.
    """

    score_format = "gain {:.3f} dB"

    def __init__(
        self,
        model: GridFree,
        decoder: LERaG,
        joint: bool = False,
        estimator: Estimator | None = None,
    ) -> None:
        self.model, self.decoder, self.joint, self.estimator = model, decoder, joint, estimator

    def loss(self, crops: Crops, count: int, side: int, rng: random.Random) -> Tensor:
        """Squared error on a fresh batch, each crop's relative to that of its plain picture.

        `side` is in samples of the first part being trained, so that its loop sees one shape.
        """
        is_chroma = crops.colour and not self.joint
        batch = self._batch(crops, count, side * (1 + is_chroma), rng)
        error, plain_error = self._errors(batch)
        tables = batch.damage.steps.hypot(batch.damage.last_steps)[:, int(is_chroma)]
        coarseness = tables.unflatten(1, (BLOCK, BLOCK))[:, :3, :3].mean((1, 2))
        # Without a floor near the typical error, flat crops would drown out the rest.
        return (error / (plain_error + coarseness**0.85 * (0.3 if is_chroma else 1.0))).mean()

    @torch.no_grad()
    def score(self, images: list[Tensor]) -> float:
        """The gain in dB over the plain picture, on a fixed set of histories."""
        crops, rng, ratios = Crops(images, 0, graphics_share=0), random.Random(0), []
        for _ in range(_VALIDATION_BATCHES):
            batch = self._batch(crops, _VALIDATION_COUNT, _VALIDATION_SIDE, rng)
            error, plain_error = self._errors(batch)
            ratios.append((plain_error + 1) / (error + 1))
        return float(10 * torch.cat(ratios).log10().mean())

    def _errors(self, batch: _Batch) -> tuple[Tensor, Tensor]:
        def error(images: Tensor) -> Tensor:
            errors = (images - batch.truth) * 255
            if images.shape[1] == 3 and not self.joint:
                errors = (to_components(images) - to_components(batch.truth))[:, 1:]
            return errors.square().mean((1, 2, 3))

        return error(self.model(batch.decoded, batch.damage, batch.hints)), error(batch.plain)

    @torch.no_grad()
    def _batch(self, crops: Crops, count: int, side: int, rng: random.Random) -> _Batch:
        known = round(count * _ALIGNED_SHARE + rng.uniform(-0.5, 0.5))
        unknown = [
            travelled(crops, side, _COMPOSITE_SHARE, rng)
            if rng.random() > _CLEAN_SHARE
            else clean(original(crops, side, rng))
            for _ in range(count - known)
        ]
        # Crops on a known grid get room to move onto it.
        groups = [[cropped_once(crops, side + BLOCK, rng) for _ in range(known)], unknown]
        rows = [
            row for each in groups if each for row in self._saved(each, side, crops.colour, rng)
        ]
        decoded, plain, truth, hints, *damage = (
            torch.cat(each) for each in zip(*rows, strict=True)
        )
        return _Batch(decoded, plain, truth, hints, Damage(*damage))

    def _saved(
        self, group: list[Aged], side: int, colour: bool, rng: random.Random
    ) -> list[tuple[Tensor, ...]]:
        """Give each picture its last save, decode that, and say what the restorer is told."""
        device, mode = next(self.model.parameters()).device, "RGB" if colour else "L"
        tables = [_last_tables(each, rng) for each in group]
        plain, truth = (
            torch.stack([from_pillow(each.convert(mode)) for each in images]).to(device) / 255
            for images in ([each.image for each in group], [each.truth for each in group])
        )
        decoded = plain.clone()
        if lossy := [number for number, each in enumerate(tables) if each is not None]:
            jpeg = compress(
                plain[lossy],
                subsampling=rng.choice(("4:2:0", "4:2:0", "4:2:0", "4:4:4")),
                tables=torch.stack([each for each in tables if each is not None]),
            )
            plain[lossy], decoded[lossy] = hard_decode(jpeg), self.decoder(jpeg)
        rows = []
        maps = self._estimates(group, plain, tables)
        for aged, last, found, *images in zip(
            group, tables, maps, decoded, plain, truth, strict=True
        ):
            told = (aged.level or log_uniform(rng, 0.05, 0.4)) * rng.lognormvariate(0, _LEVEL_NOISE)
            hints = _hints(aged, side, rng).to(device)
            if found is not None and rng.random() < _ESTIMATED_SHARE:
                log_level = found.pooled(found.damaged_share())[1]
                told = float(log_level.exp()) * rng.lognormvariate(0, _LEVEL_NOISE / 3)
                hints = found.hints(log_level)
            steps, last_steps, aligned = Damage.of_level(plain.new_tensor([told]))
            if aged.tables is not None:
                steps, aligned = aged.tables.to(steps).view_as(steps), aligned + 1
            if last is not None:
                last_steps = last.to(steps).view_as(steps)
            top, left = aged.origin
            crops = (each[None, :, top : top + side, left : left + side] for each in images)
            rows.append((*crops, hints, steps, last_steps, aligned))
        return rows

    def _estimates(
        self, group: list[Aged], plain: Tensor, tables: list[Tensor | None]
    ) -> list[DamageMap | None]:
        """Pictures on a known grid need none."""
        if self.estimator is None or group[0].tables is not None:
            return [None] * len(group)
        last = torch.stack([torch.zeros(64) if t is None else t[0].flatten() for t in tables])
        found = self.estimator(to_components((plain * 255).round() / 255), last.to(plain))
        return [DamageMap(*fields) for fields in zip(*(f.split(1) for f in found), strict=True)]


def _hints(aged: Aged, side: int, rng: random.Random) -> Tensor:
    """The true map, as blurred and as unsure as an estimator's."""
    cells = -(-side // CELL)
    if not aged.level or rng.random() < (_UNMAPPED_SHARE if aged.tables is None else 0.5):
        return torch.zeros(1, 2, cells, cells)
    levels = torch.from_numpy(aged.levels[:side, :side])[None, None]
    span = rng.choice((1, 3, 3, 5))
    damaged = F.adaptive_avg_pool2d((levels > 0).float(), cells)
    damaged = F.avg_pool2d(damaged, span, 1, span // 2, count_include_pad=False)
    log_level = F.adaptive_avg_pool2d(levels.where(levels > 0, aged.level).log(), cells)
    noise = torch.randn(1, 2, 5, 5, generator=torch.Generator().manual_seed(rng.getrandbits(32)))
    noise = F.interpolate(noise, (cells, cells), mode="bilinear")
    log_odds = (2 * damaged[0] - 1) * log_uniform(rng, 1.5, 8) + noise[:, 0] * 1.2
    found = DamageMap(log_odds, log_level[0] + noise[:, 1] * 0.25, log_odds, log_odds)
    return found.hints(torch.tensor([math.log(aged.level)]))


def _last_tables(aged: Aged, rng: random.Random) -> Tensor | None:
    if aged.tables is None:
        return None if aged.is_final else last_tables(rng)
    # Under a much finer save, rounding recovers the earlier indices, and no restorer is needed.
    level = damage_level(aged.tables[0]) * log_uniform(rng, 0.35, 1.6)
    return Damage.of_level(torch.tensor([level])).steps.round().clamp(min=1).view(2, BLOCK, BLOCK)
