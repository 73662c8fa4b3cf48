"""Soft decoding through the bins of a save that is known only from its pixels."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..history.record import Compression
from ..jpeg.colour import from_components, to_components
from ..jpeg.dct import BLOCK
from ..jpeg.encoder import SUBSAMPLINGS
from ..jpeg.hard_decoder import bin_centres, hard_decode
from ..jpeg.recovery import from_noisy_pixels, from_pixels
from ..jpeg.sampling import downsample, fit, interpolate
from ..reading.picture import Stored
from .decoder import LERaG

Corner = tuple[int, int]


class Undone(NamedTuple):
    """A picture, what it was before its latest decoding, and the save that this undid."""

    image: Tensor
    before: Tensor
    save: Compression | None


def through_bins(
    decoder: LERaG, stored: Stored, done: Undone, save: Compression, corner: Corner
) -> Undone:
    """Recover a save's indices from the pixels, and soft-decode those."""
    source = to_components(done.image)
    if not isinstance(stored, Tensor) and not (save.offset[0] % BLOCK or save.offset[1] % BLOCK):
        # On the same grid, the bin centres lie nearest to the earlier save's values.
        source = bin_centres(stored, source.dtype)
    planes = len(save.tables)
    images = from_components(source[:, :planes], "YCbCr" if planes == 3 else "gray").clamp(0, 1)
    factors = SUBSAMPLINGS[save.subsampling or "4:4:4"]
    lead = lead_of(save.offset, corner, (BLOCK * factors[0], BLOCK * factors[1]))
    tables = torch.tensor(save.tables, dtype=torch.float32)
    if save.tolerance == math.inf and not any(lead):
        jpeg = from_pixels(images, tables=tables, subsampling=save.subsampling)
    else:
        jpeg = from_noisy_pixels(images, lead, tables, save.subsampling or "4:4:4")
    centres, restored = (
        each[..., lead[0] :, lead[1] :] for each in (hard_decode(jpeg), decoder(jpeg))
    )
    trust = None
    if save.tolerance < math.inf or any(lead):
        misfit = (to_components(centres) - to_components(images)).detach()
        trust = _trust(misfit, (lead[0] % BLOCK, lead[1] % BLOCK), save.tolerance)

    def merged(new: Tensor, old: Tensor) -> Tensor:
        if planes < old.shape[1]:  # Chroma showed no grid, and stays as it is.
            new = (old + (new - (to_components(old)[:, :1] + 128) / 255)).clamp(0, 1)
        return new if trust is None else old.lerp(new, trust)

    return Undone(merged(restored, done.image), merged(centres, done.before), save)


def _trust(misfit: Tensor, lead: Corner, tolerance: float) -> Tensor:
    """For each pixel, how far its block lies on the grid. Captions added later do not."""
    height, width = misfit.shape[2:]
    margins = (lead[1], -(width + lead[1]) % BLOCK, lead[0], -(height + lead[0]) % BLOCK)
    errors, seen = (
        downsample(F.pad(each, margins), (BLOCK, BLOCK))
        for each in (misfit.square(), torch.ones_like(misfit[:, :1]))
    )
    # Chroma is resampled on its way, and so never fits as closely.
    errors = torch.cat([errors[:, :1], errors[:, 1:] / 4], 1).amax(1, keepdim=True)
    # A block that the crop cut has lost the pixels that would fix its indices.
    trust = (2 - errors / seen / tolerance).clamp(0, 1) * (1 + seen.floor()) / 2
    return fit(
        interpolate(trust, (BLOCK, BLOCK), "nearest")[..., lead[0] :, lead[1] :], height, width
    )


def lead_of(offset: Corner, corner: Corner, unit: Corner) -> Corner:
    """How many rows and columns before a part's corner a unit of the grid begins."""
    return (corner[0] - offset[0]) % unit[0], (corner[1] - offset[1]) % unit[1]
