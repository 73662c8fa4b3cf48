"""Training the soft decoder, on crops that were compressed once."""

import random

import torch
from torch import Tensor

from ..jpeg.coefficients import JpegCoefficients, bins_of, ratio_of
from ..jpeg.colour import from_components, to_components
from ..jpeg.encoder import SUBSAMPLINGS, compress
from ..jpeg.sampling import fit, interpolate
from ..model.components import restore_components
from ..model.decoder import LERaG
from .crops import Crops
from .encoders import random_compress, with_real_encoders

_SUBSAMPLING_SHARES = {"4:2:0": 0.7, "4:4:4": 0.2, "4:2:2": 0.05, "4:4:0": 0.05}
_VALIDATION_QUALITIES = (10, 40)
_VALIDATION_SIDE = 256
# A pixel whose colour is this many gray levels worse than the plain one is seen as a speck.
_SPECK, _SPECK_WEIGHT = 20.0, 4.0
# Colour that is worse than the plain decode costs more than a missed gain.
_REGRET_WEIGHT = 10.0
# Of the target. The rest is the original, whose lost detail is mostly noise to the gradient.
_TEACHER_SHARE = 0.8


class DecoderTask:
    """The loss and the validation score. Gray crops train luma, and colour crops chroma."""

    score_format = "gain {:.3f} dB"

    def __init__(self, model: LERaG, real_share: float = 0, teacher: LERaG | None = None) -> None:
        self.model, self.real_share, self.teacher = model, real_share, teacher

    def loss(self, crops: Crops, count: int, side: int, rng: random.Random) -> Tensor:
        """Squared error on a fresh batch, each crop's relative to that of its plain decode.

        `side` is in samples of the part being trained, so that its loop always sees one shape.
        """
        subsampling = "4:4:4"
        if crops.colour:
            subsampling = rng.choices(*zip(*_SUBSAMPLING_SHARES.items(), strict=True))[0]  # type: ignore[call-overload]
        rows, columns = SUBSAMPLINGS[subsampling]
        images = crops.batch(count, side * rows, side * columns, rng)
        images = images.to(next(self.model.parameters()).device)
        jpeg = random_compress(images, subsampling, rng)
        jpeg = with_real_encoders(jpeg, images, self.real_share, rng)
        errors, plain_errors = _errors(self.model, jpeg, images), _errors(None, jpeg, images)
        cost, plain_cost = _mean_square(errors), _mean_square(plain_errors)
        regret = (cost - plain_cost).relu()
        if self.teacher is not None:
            taught = _teacher_errors(self.teacher, jpeg, images, rng)
            cost = _mean_square(errors - _TEACHER_SHARE * taught)
        if crops.colour:
            excess = errors.abs().amax(1, True) - plain_errors.abs().amax(1, True)
            cost = cost + _SPECK_WEIGHT * _mean_square((excess - _SPECK).relu())
            cost = cost + _REGRET_WEIGHT * regret
        # Without a floor near the table's typical error, flat crops would drown out the rest.
        coarseness = bins_of(jpeg, [int(crops.colour)], images.dtype).coarseness().flatten()
        floor = coarseness**0.85 * (0.6 if crops.colour else 1.5)
        return (cost / (plain_cost + floor)).mean()

    @torch.no_grad()
    def score(self, images: list[Tensor]) -> float:
        """The mean PSNR gain in dB over a plain decode: of luma on gray images, else of chroma."""
        gains = []
        for image in images:
            top, left = (max(extent - _VALIDATION_SIDE, 0) // 2 for extent in image.shape[1:])
            centre = image[:, top : top + _VALIDATION_SIDE, left : left + _VALIDATION_SIDE] / 255
            batch = centre.expand(len(_VALIDATION_QUALITIES), -1, -1, -1)
            batch = batch.to(next(self.model.parameters()).device)
            jpeg = compress(batch, _VALIDATION_QUALITIES)
            error, plain = (_mean_square(_errors(each, jpeg, batch)) for each in (self.model, None))
            gains.append(10 * ((plain + 1e-3) / (error + 1e-3)).log10())
        return float(torch.cat(gains).mean())


@torch.no_grad()
def _teacher_errors(
    teacher: LERaG, jpeg: JpegCoefficients, images: Tensor, rng: random.Random
) -> Tensor:
    """Of one random view: on average it gives the gradient of their mean, at far less cost."""
    loop = teacher.luma if images.shape[1] == 1 else teacher.chroma
    views, loop.views = loop.views, (rng.choice(loop.views),)
    errors = _errors(teacher, jpeg, images)
    loop.views = views
    return errors


def _errors(model: LERaG | None, jpeg: JpegCoefficients, images: Tensor) -> Tensor:
    """In gray levels, of a model or the plain decode: gray, or RGB under the true luma."""
    part = [0] if images.shape[1] == 1 else [1, 2]
    if model is None:
        planes = interpolate(bins_of(jpeg, part, images.dtype).pixels(), ratio_of(jpeg, part[0]))
    else:
        # As a mere guide, luma learns nothing from chroma's error.
        components = restore_components(model, jpeg, frozen_luma=part != [0])
        planes = torch.cat([components[each].full for each in part], 1)
    planes = torch.cat([to_components(images)[:, : part[0]], fit(planes, *jpeg.size)], 1)
    return (from_components(planes, jpeg.colour_space).clamp(0, 1) - images) * 255


def _mean_square(errors: Tensor) -> Tensor:
    return errors.square().mean((1, 2, 3))
