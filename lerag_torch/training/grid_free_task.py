"""Training the grid-free restorer, on what the soft decoder leaves of a history."""

import math
import random
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..history.damage_map import CELL, DamageMap
from ..history.record import level_with_loss
from ..jpeg.colour import to_components
from ..jpeg.dct import BLOCK
from ..jpeg.encoder import compress
from ..jpeg.hard_decoder import hard_decode
from ..jpeg.warping import Warp
from ..model.decoder import LERaG
from ..model.estimator import Estimator
from ..model.grid_free import Damage, GridFree
from ..support.images import from_pillow
from .crops import Crops
from .encoders import log_uniform
from .histories import Aged, clean, original, travelled, web_once
from .known_grids import OnGrid, cropped_once, warped_once
from .lessons import Lesson, Task
from .saves import last_tables

_CROPPED_SHARE, _WARPED_SHARE = 0.23, 0.28
_CLEAN_SHARE, _COMPOSITE_SHARE, _UNMAPPED_SHARE = 0.015, 0.16, 0.15
# The spread of the logarithm of a told level, like that of the estimator's errors.
_LEVEL_NOISE, _ESTIMATED_SHARE = 0.25, 0.7
_WEB_SHARE, _WEB_FILE_SHARE = 0.34, 0.85
# These many more are only that. Cheap to make, and never mirrored, they are new in every step.
_WEB_ONCE_SHARE = 1 / 8
# Of joint batches. Else luma comes to rely on the last step at full size, which gray never gets.
_GRAY_SHARE = 0.35
# Under a fine save, soft colours look much like sharp ones. Harm must cost more than a missed gain.
_REGRET_WEIGHT = 6.0
_VALIDATION_BATCHES, _VALIDATION_COUNT, _VALIDATION_SIDE = 16, 12, 128


class _Batch(NamedTuple):
    decoded: Tensor
    plain: Tensor
    truth: Tensor
    target: Tensor
    hints: Tensor
    damage: Damage

    @classmethod
    def of(cls, rows: Sequence["_Row"]) -> "_Batch":
        images, hints, damage = zip(*rows, strict=True)
        fields = map(torch.cat, zip(*damage, strict=True))
        decoded, plain, truth, target = torch.stack(images, 1)
        return cls(decoded, plain, truth, target, torch.cat(hints), Damage(*fields))


# One crop's four images, (4, C, H, W), and what the restorer is told of it.
_Row = tuple[Tensor, Tensor, Damage]


def _flipped(row: _Row, axes: tuple[int, ...]) -> _Row:
    """But not if that would move the grid, or turn the way in which WebP predicts."""
    images, hints, damage = row
    is_fixed = images.shape[2] % (2 * BLOCK) or damage.is_web
    return row if is_fixed else (images.flip(axes), hints.flip(axes), damage)


class GridFreeTask(Task):
    """The loss and the validation score. `decoder` is frozen, and undoes each last save.

    Gray crops train luma, and colour crops chroma or, if `joint`, both. With an `estimator`, the
    restorer is mostly told what that finds, and else a blurred copy of the truth. A `teacher`
    decodes each picture's first file, which the restorer never sees.
    """

    score_format = "gain {:.3f} dB"

    def __init__(
        self,
        model: GridFree,
        decoder: LERaG,
        joint: bool = False,
        estimator: Estimator | None = None,
        teacher: LERaG | None = None,
    ) -> None:
        self.model, self.decoder, self.joint = model, decoder, joint
        self.estimator, self.teacher = estimator, teacher

    def lesson(self, crops: Crops, count: int, side: int, rng: random.Random) -> Lesson:
        """Squared error on a fresh batch, each crop's relative to that of its plain picture.

        `side` is in samples of the first part being trained, so that its loop sees one shape.
        """
        is_chroma = crops.colour and not self.joint
        colour = crops.colour and not (self.joint and rng.random() < _GRAY_SHARE)
        side, fresh = side * (1 + is_chroma), int(count * _WEB_ONCE_SHARE + rng.random())
        rows, seed = self._rows(crops, count - fresh, side, colour, rng, self.teacher), rng.random()

        def loss(axes: tuple[int, ...]) -> Tensor:
            own = random.Random(f"{seed} {axes}")
            web = self._off_grids(
                [web_once(crops, side, own) for _ in range(fresh)], side, colour, own
            )
            batch = _Batch.of([*(_flipped(row, axes) for row in rows), *web])
            error, true_error, plain_error = self._errors(batch)
            error = error + _REGRET_WEIGHT * (true_error - plain_error).relu()
            tables = batch.damage.steps.hypot(batch.damage.last_steps)[:, int(is_chroma)]
            coarseness = tables.unflatten(1, (BLOCK, BLOCK))[:, :3, :3].mean((1, 2))
            # Without a floor near the typical error, flat crops would drown out the rest.
            return (error / (plain_error + coarseness**0.85 * (0.3 if is_chroma else 1.0))).mean()

        return loss

    @torch.no_grad()
    def score(self, images: list[Tensor]) -> float:
        """The gain in dB over the plain picture, on a fixed set of histories."""
        crops, rng, ratios = Crops(images, 0, graphics_share=0), random.Random(0), []
        for _ in range(_VALIDATION_BATCHES):
            rows = self._rows(crops, _VALIDATION_COUNT, _VALIDATION_SIDE, crops.colour, rng, None)
            _, error, plain_error = self._errors(_Batch.of(rows))
            ratios.append((plain_error + 1) / (error + 1))
        return float(10 * torch.cat(ratios).log10().mean())

    def _errors(self, batch: _Batch) -> tuple[Tensor, ...]:
        """The result's from the target, its own from the truth, and the plain picture's."""

        def error(images: Tensor, wanted: Tensor) -> Tensor:
            errors = (images - wanted) * 255
            if images.shape[1] == 3 and not self.joint:
                errors = (to_components(images) - to_components(wanted))[:, 1:]
            return errors.square().mean((1, 2, 3))

        restored = self.model(batch.decoded, batch.damage, batch.hints)
        pairs = (restored, batch.target), (restored, batch.truth), (batch.plain, batch.truth)
        return tuple(error(*pair) for pair in pairs)

    @torch.no_grad()
    def _rows(
        self,
        crops: Crops,
        count: int,
        side: int,
        colour: bool,
        rng: random.Random,
        teacher: LERaG | None,
    ) -> list[_Row]:
        rows: list[_Row] = []
        warped = partial(warped_once, composite_share=_COMPOSITE_SHARE)
        for make, share in ((cropped_once, _CROPPED_SHARE), (warped, _WARPED_SHARE)):
            for _ in range(min(int(count * share + rng.random()), count - len(rows))):
                rows.append(self._on_grid(make(crops, side, rng, teacher), side, colour, rng))
        unknown = [
            travelled(crops, side, _COMPOSITE_SHARE, rng, teacher, _WEB_SHARE)
            if rng.random() > _CLEAN_SHARE
            else clean(original(crops, side, rng))
            for _ in range(count - len(rows))
        ]
        return rows + self._off_grids(unknown, side, colour, rng)

    def _on_grid(self, sample: OnGrid, side: int, colour: bool, rng: random.Random) -> _Row:
        images = self._saved([sample.aged], [sample.last], colour, rng)[:, 0]
        warp = Warp(*(each.to(images).repeat_interleave(len(images), 0) for each in sample.warp))
        damage = _told(_as_read(sample.aged, rng), 1.0, sample.last, images)._replace(
            steps=sample.tables.to(images).view(1, 2, 64),
            aligned=images.new_tensor([[1, sample.has_chroma]]),
            spacing=images.new_tensor([sample.spacing]),
        )
        cells = -(-side // CELL)
        hints = images.new_zeros(1, 2, cells, cells)
        is_mapped = sample.spacing or rng.random() < 0.5
        if is_mapped and (found := self._estimates(images[1:2], [sample.last])[0]):
            hints = found.hints(found.pooled(found.damaged_share())[1])
            hints = Warp(warp.matrix[:1], warp.shift[:1] / CELL).sample(hints, (cells, cells))
        return warp.sample(images, (side, side)).clamp(0, 1), hints, damage

    @torch.no_grad()
    def _off_grids(
        self, group: list[Aged], side: int, colour: bool, rng: random.Random
    ) -> list[_Row]:
        if not group:
            return []
        tables = [None if each.is_final else last_tables(rng) for each in group]
        images, rows = self._saved(group, tables, colour, rng), []
        maps = self._estimates(images[1], tables)
        for aged, last, found, own in zip(group, tables, maps, images.unbind(1), strict=True):
            told = (aged.level or log_uniform(rng, 0.05, 0.4)) * rng.lognormvariate(0, _LEVEL_NOISE)
            hints = _hints(aged, side, rng).to(own)
            aged = _as_read(aged, rng)
            if found is not None and rng.random() < _ESTIMATED_SHARE:
                log_level = found.pooled(found.damaged_share())[1]
                told = level_with_loss(float(log_level.exp()), aged.stated)
                log_level = log_level.new_tensor([math.log(told)])
                told *= rng.lognormvariate(0, _LEVEL_NOISE / 3)
                hints = found.hints(log_level)
            rows.append((own, hints, _told(aged, told, last, own)))
        return rows

    def _saved(
        self, group: list[Aged], tables: list[Tensor | None], colour: bool, rng: random.Random
    ) -> Tensor:
        """Give each picture its last save, and decode that: the four images of `_Batch`."""
        device, mode = next(self.model.parameters()).device, "RGB" if colour else "L"
        plain, truth, target = (
            torch.stack([from_pillow(each.convert(mode)) for each in images]).to(device) / 255
            for images in zip(*(aged[:3] for aged in group), strict=True)
        )
        decoded = plain.clone()
        if lossy := [number for number, each in enumerate(tables) if each is not None]:
            jpeg = compress(
                plain[lossy],
                subsampling=rng.choice(("4:2:0", "4:2:0", "4:2:0", "4:4:4")),
                tables=torch.stack([each for each in tables if each is not None]),
            )
            plain[lossy], decoded[lossy] = hard_decode(jpeg), self.decoder(jpeg)
        return torch.stack([decoded, plain, truth, target])

    def _estimates(self, plain: Tensor, tables: list[Tensor | None]) -> list[DamageMap | None]:
        if self.estimator is None:
            return [None] * len(plain)
        last = torch.stack([torch.zeros(64) if t is None else t[0].flatten() for t in tables])
        found = self.estimator(to_components((plain * 255).round() / 255), last.to(plain))
        return [DamageMap(*fields) for fields in zip(*(f.split(1) for f in found), strict=True)]


def _hints(aged: Aged, side: int, rng: random.Random) -> Tensor:
    """The true map, as blurred and as unsure as an estimator's."""
    cells = -(-side // CELL)
    if not aged.level or rng.random() < _UNMAPPED_SHARE:
        return torch.zeros(1, 2, cells, cells)
    levels = torch.from_numpy(aged.levels)[None, None]
    span = rng.choice((1, 3, 3, 5))
    damaged = F.adaptive_avg_pool2d((levels > 0).float(), cells)
    damaged = F.avg_pool2d(damaged, span, 1, span // 2, count_include_pad=False)
    log_level = F.adaptive_avg_pool2d(levels.where(levels > 0, aged.level).log(), cells)
    noise = torch.randn(1, 2, 5, 5, generator=torch.Generator().manual_seed(rng.getrandbits(32)))
    noise = F.interpolate(noise, (cells, cells), mode="bilinear")
    log_odds = (2 * damaged[0] - 1) * log_uniform(rng, 1.5, 8) + noise[:, 0] * 1.2
    found = DamageMap(log_odds, log_level[0] + noise[:, 1] * 0.25, log_odds, log_odds)
    return found.hints(torch.tensor([math.log(aged.level)]))


def _as_read(aged: Aged, rng: random.Random) -> Aged:
    """Pixels that come without their WebP or AVIF file say nothing of it."""
    has_file = aged.is_web and rng.random() < _WEB_FILE_SHARE
    return aged if has_file else aged._replace(is_web=False, stated=0.0)


def _told(aged: Aged, level: float, last: Tensor | None, like: Tensor) -> Damage:
    is_web = like.new_tensor([aged.is_web])
    damage = Damage.of_level(like.new_tensor([level]))._replace(is_web=is_web)
    return damage if last is None else damage._replace(last_steps=last.to(like).view(1, 2, 64))
