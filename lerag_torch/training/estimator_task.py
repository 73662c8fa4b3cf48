"""Training the estimator to tell earlier damage from a clean picture under the same last save."""

import random
from typing import NamedTuple

import torch
import torch.nn.functional as F
from PIL import Image
from torch import Tensor

from ..history.damage_map import CELL
from ..jpeg.colour import to_components
from ..jpeg.tables import damage_level
from ..model.estimator import Estimator
from ..support.images import from_pillow
from .crops import Crops
from .encoders import log_uniform, random_tables
from .histories import Aged, clean, original, travelled
from .lessons import SingleUseTask, Validation
from .lookalikes import draw_lookalike
from .pages import page_crop
from .retouching import retouched, thumbnail
from .saves import LEAST_LEVEL, last_tables, saved_with, through_mozjpeg
from .scanners import scanned

# Fainter damage, alone or beside the last save's, is neither asked for nor denied.
_FAINT_LEVEL, _FAINT_SHARE = 0.2, 0.7
_COMPOSITE_SHARE, _UNEDITED_SHARE, _GRAY_SHARE = 0.35, 0.38, 0.14
# Under a last save, dither is hard to tell from a photo's grain.
_PALETTE_SHARE = 0.24


class _Sample(NamedTuple):
    pixels: Tensor
    last_steps: Tensor
    levels: Tensor
    faint_level: Tensor


class EstimatorTask(SingleUseTask):
    """The loss and the validation score."""

    validation = Validation(batches=12, crops=40, side=160, graphics_share=0.1)

    def __init__(self, model: Estimator, mixed: bool = False) -> None:
        self.model, self.mixed = model, mixed

    def loss(self, crops: Crops, count: int, side: int, rng: random.Random) -> Tensor:
        """Cross-entropy and the level's error: of each cell, and of each part's pooled votes."""
        samples: list[_Sample] = []
        while len(samples) < count:
            samples += _samples(crops, side + -side % CELL, rng)
        device = self.model.atoms.device
        pixels, tables, levels, faint = (
            torch.stack(each).to(device) for each in zip(*samples[:count], strict=True)
        )
        with torch.autocast(device.type, torch.bfloat16, self.mixed):
            found = self.model(to_components(pixels / 255), tables)
        damaged = F.avg_pool2d((levels > 0).float(), CELL)
        level = F.max_pool2d(levels, CELL)
        counts = ((level > faint[:, None, None]) | (level == 0)).float()
        target = level.clamp(min=LEAST_LEVEL).log()
        loss = F.binary_cross_entropy_with_logits(found.log_odds, damaged, counts)
        loss = loss + 0.5 * (_misses(found.log_level, target) * damaged).mean()
        for share, label in ((damaged * counts, 1.0), (1 - damaged, 0.0)):
            (odds, log_level), area = found.pooled(share), share.mean((1, 2))
            labels = torch.full_like(odds, label)
            loss = loss + F.binary_cross_entropy_with_logits(odds, labels, area)
            mean_target = (target * share).mean((1, 2)) / area.clamp(min=1e-6)
            loss = loss + label * (_misses(log_level, mean_target) * area).mean()
        return loss


def _misses(found: Tensor, target: Tensor) -> Tensor:
    return F.smooth_l1_loss(found, target, reduction="none", beta=0.3)


def _samples(crops: Crops, side: int, rng: random.Random) -> list[_Sample]:
    """A damaged picture and often its clean twin, or an original that was never edited."""
    tables, is_gray = last_tables(rng), rng.random() < _GRAY_SHARE
    if rng.random() < _UNEDITED_SHARE:
        pictures = [clean(_unedited(crops, side, rng))]
        tables = rng.choice((tables, tables, random_tables(rng), None))
    else:
        # Colour dither that was then made gray is rare, and looks just like a scanner's noise.
        palette_share = 0 if is_gray else _PALETTE_SHARE
        aged = travelled(crops, side, _COMPOSITE_SHARE, rng, palette_share=palette_share)
        pictures = [aged, clean(aged.truth)][: rng.choice((1, 2))]
        tables = None if aged.is_final else tables
    trellis = round(log_uniform(rng, 30, 96)) if rng.random() < 0.1 else None
    layout = rng.choices(("4:2:0", "4:4:4", "4:2:2"), (14, 5, 1))[0]
    return [_saved(each, tables, trellis, layout, is_gray) for each in pictures]


def _unedited(crops: Crops, side: int, rng: random.Random) -> Image.Image:
    """A clean picture; mostly of a kind that is easily taken for a damaged one."""
    kind = rng.random()
    if kind < 0.08:
        return page_crop(side, rng)
    if kind < 0.34:
        return thumbnail(crops, side, rng)
    image = original(crops, side, rng)
    if kind < 0.91:
        return rng.choices((scanned, draw_lookalike, retouched), (23, 17, 17))[0](image, rng)
    return image


def _saved(
    aged: Aged, tables: Tensor | None, trellis: int | None, layout: str, is_gray: bool
) -> _Sample:
    image, last = aged.image.convert("L").convert("RGB") if is_gray else aged.image, torch.zeros(64)
    if tables is not None:
        saved = through_mozjpeg(image, trellis) if trellis else saved_with(image, tables, layout)
        image = saved.image
        last = torch.tensor(image.quantization[0], dtype=torch.float32)  # type: ignore[attr-defined]
    faint = torch.tensor(max(_FAINT_SHARE * damage_level(last.numpy()), _FAINT_LEVEL))
    return _Sample(from_pillow(image), last, torch.from_numpy(aged.levels), faint)
