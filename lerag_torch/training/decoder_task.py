"""Training the soft decoder, on crops that were compressed once."""

import random

import torch
from torch import Tensor

from ..jpeg.coefficients import JpegCoefficients, bins_of, ratio_of
from ..jpeg.colour import to_components
from ..jpeg.encoder import SUBSAMPLINGS, compress
from ..jpeg.sampling import fit, upsample
from ..model.components import restore_components
from ..model.decoder import LERaG
from .crops import Crops
from .encoders import random_compress

_SUBSAMPLING_SHARES = {"4:2:0": 0.65, "4:4:4": 0.23, "4:2:2": 0.06, "4:4:0": 0.06}
_VALIDATION_QUALITIES = (10, 40)
_VALIDATION_SIDE = 256


class DecoderTask:
    """The loss and the validation score."""

    score_format = "gain {:.3f} dB"

    def __init__(self, model: LERaG) -> None:
        self.model = model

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
        error, plain_error = _errors(self.model, jpeg, images)
        # Without a floor near the table's typical error, flat crops would drown out the rest.
        coarseness = bins_of(jpeg, [int(crops.colour)], images.dtype).coarseness().flatten()
        floor = coarseness**0.85 * (0.4 if crops.colour else 1.5)
        return (error / (plain_error + floor)).mean()

    @torch.no_grad()
    def score(self, images: list[Tensor]) -> float:
        """The mean PSNR gain in dB over a plain decode: of luma on gray images, else of chroma."""
        gains = []
        for image in images:
            top, left = (max(extent - _VALIDATION_SIDE, 0) // 2 for extent in image.shape[1:])
            centre = image[:, top : top + _VALIDATION_SIDE, left : left + _VALIDATION_SIDE] / 255
            batch = centre.expand(len(_VALIDATION_QUALITIES), -1, -1, -1)
            batch = batch.to(next(self.model.parameters()).device)
            error, plain_error = _errors(self.model, compress(batch, _VALIDATION_QUALITIES), batch)
            gains.append(10 * ((plain_error + 1e-3) / (error + 1e-3)).log10())
        return float(torch.cat(gains).mean())


def _errors(model: LERaG, jpeg: JpegCoefficients, images: Tensor) -> tuple[Tensor, Tensor]:
    part = [0] if images.shape[1] == 1 else [1, 2]
    truth = to_components(images)[:, part]
    # As a mere guide, luma learns nothing from chroma's error.
    components = restore_components(model, jpeg, frozen_luma=part != [0])
    restored = torch.cat([components[each].full for each in part], 1)
    plain = upsample(bins_of(jpeg, part, images.dtype).pixels(), ratio_of(jpeg, part[0]))

    def error(planes: Tensor) -> Tensor:
        return (fit(planes, *jpeg.size).clamp(-128, 127) - truth).square().mean((1, 2, 3))

    return error(restored), error(plain)
