"""Training the estimator to tell earlier damage from a clean picture under the same last save."""

import random

import torch
import torch.nn.functional as F
from torch import Tensor

from ..history.estimator import Estimator
from ..jpeg.dct import BLOCK
from ..jpeg.tables import damage_level
from ..support.images import from_pillow, to_pillow
from .crops import Crops
from .encoders import log_uniform, random_tables
from .histories import GENERATIONS, last_tables, saved_with, through_mozjpeg, weathered
from .lookalikes import draw_lookalike

# Fainter damage, alone or beside the last save's, is neither asked for nor denied.
_FAINT_LEVEL, _FAINT_SHARE = 0.2, 0.7
_VALIDATION_BATCHES, _VALIDATION_COUNT, _VALIDATION_SIDE = 10, 50, 128

# Luma in gray levels, the last save's table, and the level of earlier damage.
_Sample = tuple[Tensor, Tensor, float]


class EstimatorTask:
    """The loss and the validation score."""

    score_format = "score {:.4f}"

    def __init__(self, model: Estimator) -> None:
        self.model = model

    def loss(self, crops: Crops, count: int, side: int, rng: random.Random) -> Tensor:
        """Cross-entropy of the decision, plus the error of the level where there is damage."""
        samples: list[_Sample] = []
        while len(samples) < count:
            samples += _samples(crops, side + -side % BLOCK, rng)
        planes, tables, levels = zip(*samples[:count], strict=True)
        device = self.model.atoms.device
        level = torch.tensor(levels, device=device)
        verdict = self.model(torch.stack(planes).to(device), torch.stack(tables).to(device))
        last_level = level.new_tensor([damage_level(table) for table in tables])
        damaged = level > (_FAINT_SHARE * last_level).clamp(min=_FAINT_LEVEL)
        decision = F.binary_cross_entropy_with_logits(
            verdict.log_odds, damaged.float(), weight=(damaged | (level == 0)).float()
        )
        target = level.clamp(min=_FAINT_LEVEL).log()
        errors = F.smooth_l1_loss(verdict.log_level, target, reduction="none", beta=0.3)
        return decision + (errors * (level > 0)).mean()

    @torch.no_grad()
    def score(self, images: list[Tensor]) -> float:
        """Minus the loss on a fixed set of histories."""
        crops, rng = Crops(images, 0, graphics_share=0.1), random.Random(0)
        losses = [
            self.loss(crops, _VALIDATION_COUNT, _VALIDATION_SIDE, rng)
            for _ in range(_VALIDATION_BATCHES)
        ]
        return -float(torch.stack(losses).mean())


def _samples(crops: Crops, side: int, rng: random.Random) -> list[_Sample]:
    """A damaged picture and its clean twin, or an original that was never edited."""
    if rng.random() < 0.4:
        original = crops.crop(side, rng).round().clamp(0, 255).to(torch.uint8)
        tables = rng.choice((random_tables, last_tables))(rng)
        if rng.random() < 0.4:
            original = from_pillow(draw_lookalike(to_pillow(original), rng))
            tables = rng.choice((tables, None))
        pictures = [(original, 0.0)]
    else:
        generations = rng.choices(*zip(*GENERATIONS.items(), strict=True))[0]  # type: ignore[call-overload]
        aged = weathered(crops, side, generations, rng)
        pictures, tables = [(aged.image, aged.level), (aged.truth, 0.0)], last_tables(rng)
    if tables is None:
        return [(picture - 128.0, torch.zeros(64), level) for picture, level in pictures]
    trellis_quality = round(log_uniform(rng, 30, 96)) if rng.random() < 0.12 else None
    samples = []
    for picture, level in pictures:
        image = to_pillow(picture)
        saved = (
            through_mozjpeg(image, trellis_quality)
            if trellis_quality
            else saved_with(image, tables)
        )
        table = torch.tensor(saved.quantization[0], dtype=torch.float32)  # type: ignore[attr-defined]
        samples.append((from_pillow(saved) - 128.0, table, level))
    return samples
