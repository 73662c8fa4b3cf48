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
from .lessons import Lesson, Task
from .teaching import TEACHER_SHARE, one_view, with_views

_SUBSAMPLING_SHARES = {"4:2:0": 0.7, "4:4:4": 0.2, "4:2:2": 0.05, "4:4:0": 0.05}
_VALIDATION_QUALITIES = (10, 40)
_VALIDATION_SIDE = 256
# A pixel whose colour is this many gray levels worse than the plain one is seen as a speck.
_SPECK, _SPECK_WEIGHT = 20.0, 4.0
# Colour that is worse than the plain decode costs more than a missed gain.
_REGRET_WEIGHT = 10.0
# Luma learns little under the fine tables that chroma needs, so together they meet fewer.
_JOINT_FINE_FACTOR = 0.4


class DecoderTask(Task):
    """The loss and the validation score.

    Gray crops train luma, and colour crops chroma or, if `joint`, both.
    """

    score_format = "gain {:.3f} dB"

    def __init__(
        self,
        model: LERaG,
        real_share: float = 0,
        teacher: LERaG | None = None,
        joint: bool = False,
        coarse_share: float = 0,
    ) -> None:
        self.model, self.real_share, self.teacher, self.joint = model, real_share, teacher, joint
        self.coarse_share = coarse_share

    def lesson(self, crops: Crops, count: int, side: int, rng: random.Random) -> Lesson:
        """Squared error on a fresh batch, each crop's relative to that of its plain decode.

        `side` is in samples of the first part being trained, so that its loop sees one shape.
        """
        subsampling = "4:4:4"
        if crops.colour:
            subsampling = rng.choices(*zip(*_SUBSAMPLING_SHARES.items(), strict=True))[0]  # type: ignore[call-overload]
        rows, columns = (1, 1) if self.joint else SUBSAMPLINGS[subsampling]
        images = crops.batch(count, side * rows, side * columns, rng)
        images = images.to(next(self.model.parameters()).device)
        fine_factor = _JOINT_FINE_FACTOR if self.joint else 1
        jpeg = random_compress(images, subsampling, rng, fine_factor, self.coarse_share)
        jpeg = with_real_encoders(jpeg, images, self.real_share, rng)
        with_luma = self.joint or not crops.colour
        plain, taught = _planes(None, jpeg, with_luma), None
        if self.teacher is not None:
            with one_view(self.teacher, rng):
                taught = _planes(self.teacher, jpeg, False)
        parts = [0] * with_luma + [1] * crops.colour

        def loss(axes: tuple[int, ...]) -> Tensor:
            with with_views(self.model, lambda views: (view.after_flip(axes) for view in views)):
                restored = _planes(self.model, jpeg, with_luma)
            costs = [_cost(part, jpeg, images, restored, plain, taught) for part in parts]
            return torch.stack(costs).sum()

        return loss

    @torch.no_grad()
    def score(self, images: list[Tensor]) -> float:
        """The mean PSNR gain in dB over a plain decode, of the parts being trained."""
        gains = []
        for image in images:
            top, left = (max(extent - _VALIDATION_SIDE, 0) // 2 for extent in image.shape[1:])
            centre = image[:, top : top + _VALIDATION_SIDE, left : left + _VALIDATION_SIDE] / 255
            batch = centre.expand(len(_VALIDATION_QUALITIES), -1, -1, -1)
            batch = batch.to(next(self.model.parameters()).device)
            jpeg = compress(batch, _VALIDATION_QUALITIES)
            part = None if self.joint else int(len(image) == 3)
            error, plain = (
                _mean_square(_errors(_planes(each, jpeg, False), batch, part))
                for each in (self.model, None)
            )
            gains.append(10 * ((plain + 1e-3) / (error + 1e-3)).log10())
        return float(torch.cat(gains).mean())


def _cost(
    part: int,
    jpeg: JpegCoefficients,
    images: Tensor,
    restored: Tensor,
    plain: Tensor,
    taught: Tensor | None,
) -> Tensor:
    """Of luma, part 0, or of chroma."""
    errors, plain_errors = _errors(restored, images, part), _errors(plain, images, part)
    cost, plain_cost = _mean_square(errors), _mean_square(plain_errors)
    regret = (cost - plain_cost).relu()
    if taught is not None:
        cost = _mean_square(errors - TEACHER_SHARE * _errors(taught, images, part))
    if part:
        excess = errors.abs().amax(1, True) - plain_errors.abs().amax(1, True)
        cost = cost + _SPECK_WEIGHT * _mean_square((excess - _SPECK).relu())
        cost = cost + _REGRET_WEIGHT * regret
    # Without a floor near the table's typical error, flat crops would drown out the rest.
    coarseness = bins_of(jpeg, [part], images.dtype).coarseness().flatten()
    return (cost / (plain_cost + coarseness**0.85 * (0.6 if part else 1.5))).mean()


def _planes(model: LERaG | None, jpeg: JpegCoefficients, luma_learns: bool) -> Tensor:
    """Full-size components in gray levels, from a model or the plain decode."""
    if model is None:
        planes = [
            interpolate(bins_of(jpeg, [each], torch.float32).pixels(), ratio_of(jpeg, each))
            for each in range(len(jpeg.indices))
        ]
    else:
        planes = [
            each.full for each in restore_components(model, jpeg, frozen_luma=not luma_learns)
        ]
    return torch.cat([fit(plane, *jpeg.size) for plane in planes], 1)


def _errors(planes: Tensor, images: Tensor, part: int | None) -> Tensor:
    """In gray levels: of luma for part 0, of RGB under the true luma for 1, and else of RGB."""
    truth = to_components(images)
    if part == 0:
        return planes[:, :1].clamp(-128, 127) - truth[:, :1]
    if part == 1:
        planes = torch.cat([truth[:, :1], planes[:, 1:]], 1)
    return (from_components(planes, "YCbCr").clamp(0, 1) - images) * 255


def _mean_square(errors: Tensor) -> Tensor:
    return errors.square().mean((1, 2, 3))
