"""A picture that was saved, cropped or resized, and saved again.

Apart from clipping, the last save's coefficients are then a linear function of the first's, plus
the rounding of the last. That function works on rows and on columns separately.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ..history.record import Compression, Corner
from ..support.buffers import constant
from .bands import Band
from .dct import BLOCK, block_dct, dct_matrix, exact_matmul, from_blocks, to_blocks
from .encoder import SUBSAMPLINGS
from .recovery import chroma_samples
from .resizing import Axis
from .sampling import downsample, upsample
from .tables import LOW_STEPS

Factors = tuple[int, int]
# A whole number of units of either save.
UNIT = 2 * BLOCK
# In samples or pixels, whichever are larger: the widest kernel, with chroma's two resamplings.
_KERNEL_REACH = 9
# A block's error over the plain picture's. Decoding the first save then wins more than that back.
_FITTING, _UNFITTING = 1.5, 3.0
_FINE = 0.25
# From here down, errors no longer shrink with the last save's steps.
LEAST_FINENESS = _FINE / 2


class TwoSaves(NamedTuple):
    """J pictures. The grids of both saves begin with a whole minimum coded unit.

    Attributes:
        planes: Y or YCbCr (J, C, H, W) in gray levels, at the centres of the last save's bins.
        axes: from the first save's pixels to those, for rows and for columns.
        scales: the least and the greatest of theirs.
        size: of the first save, in whole units.
        tables: (J, 2, C, 64), of the first save and of the last.
        factors: by how much each of the two subsampled its chroma: 1 or 2 along each axis.
    """

    planes: Tensor
    axes: Sequence[Axis]
    scales: tuple[float, float]
    size: tuple[int, int]
    tables: Tensor
    factors: tuple[Factors, Factors]

    def fineness(self) -> Tensor:
        """(J,): `tables.fineness`, with a floor. The saves' errors have about that ratio."""
        low = self.tables[:, :, 0].unflatten(2, (BLOCK, BLOCK))[LOW_STEPS].sum((2, 3))
        return (low[:, 1] / low[:, 0]).clamp(min=LEAST_FINENESS)


class Solution(NamedTuple):
    """What is believed of the first save. Each field has an entry for luma, and one for any chroma.

    Attributes:
        indices: (J, P, rows, columns, 64), their expected values.
        errors: (J, P, rows, columns, 2), the squared error to be expected in each block's pixels as
            they were before the last save: of those indices, and of the plain picture.
    """

    indices: list[Tensor]
    errors: list[Tensor]

    def trust(self, saves: TwoSaves) -> list[Tensor]:
        """(J, 1, rows, columns) each: 0 for the blocks that do not fit, as under a caption."""
        sums = (each.sum(1, keepdim=True) + 1 for each in self.errors)
        # Under a fine last save, far more is to be won from the first than the last could cost.
        allowance = (_FINE / saves.fineness()).clamp(min=1)[:, None, None, None]
        ratios = (each[..., 0] / (each[..., 1] * allowance) for each in sums)
        return [((_UNFITTING - each) / (_UNFITTING - _FITTING)).clamp(0, 1) for each in ratios]


def factors_of(save: Compression) -> Factors:
    """By how much it subsampled its chroma, as far as that is known."""
    return SUBSAMPLINGS[save.subsampling or "4:4:4"]


def unit_of(save: Compression) -> Corner:
    """The size of its minimum coded unit."""
    rows, columns = factors_of(save)
    return BLOCK * rows, BLOCK * columns


def tables_of(pairs: Sequence[tuple[Compression, Compression]], like: Tensor) -> Tensor:
    """Those of `TwoSaves`, for as many components as the first saves have."""
    listed = [(first.tables, last.tables[: len(first.tables)]) for first, last in pairs]
    return like.new_tensor(listed).flatten(3)


def as_centres(planes: Tensor, last: Compression) -> Tensor:
    """The `planes` of `TwoSaves`, from components that are as a decoder left this save."""
    if planes.shape[1] == 1:
        return planes
    samples = chroma_samples(planes[:, 1:], factors_of(last), last._upsampler)
    return torch.cat([planes[:, :1], upsample(samples, factors_of(last))], 1)


class Passage:
    """From the first save's coefficients to the last's, for luma or for Cb and Cr.

    Coefficients are (N, rows, columns, 64), with the planes of one picture next to each other.
    """

    def __init__(self, saves: TwoSaves, is_chroma: bool) -> None:
        self.components, count = slice(1, 3) if is_chroma else slice(1), 1 + is_chroma
        first, self.last = saves.factors if is_chroma else ((1, 1), (1, 1))
        tables = saves.tables[:, :, self.components, None, None]
        self.steps, self.last_steps = tables.movedim(1, 0).flatten(1, 2)
        self.forwards, self.backwards, self.interpolations, shown = [], [], [], []
        for side, axis in enumerate(saves.axes):
            pixels, samples = saves.planes.shape[2 + side], saves.size[side]
            resize = axis.forward(pixels, samples)
            shown.append(resize.sum(2))
            matrix = _in_blocks(_pooled(_spread(resize, axis, first[side]), self.last[side]))
            least, most = (each * first[side] for each in saves.scales)
            self.forwards.append(_band(matrix, count, self.last[side] / least))
            self.backwards.append(_band(matrix.mT, count, most / self.last[side]))
            back = _pooled(axis.backward(pixels, samples), first[side])
            self.interpolations.append(_band(back, count, most))
        self.shown = (shown[0][:, :, None] * shown[1][:, None])[:, None]
        self.centres = self.coefficients_of(saves.planes)

    def coefficients_of(self, planes: Tensor) -> Tensor:
        """The last save's, before rounding. Pixels that do not show the first save count as 0."""
        visible = planes[:, self.components] * self.shown
        return block_dct(downsample(visible, self.last).flatten(0, 1))

    def forward(self, blocks: Tensor, squared: bool = False) -> Tensor:
        """The last save's coefficients. With `squared`, variances from variances."""
        return to_blocks(_both(self.forwards, from_blocks(blocks), squared))

    def backward(self, blocks: Tensor, squared: bool = False) -> Tensor:
        """The transpose of `forward`."""
        return to_blocks(_both(self.backwards, from_blocks(blocks), squared))

    def interpolated(self, planes: Tensor) -> Tensor:
        """The first save's coefficients, roughly: those of the pixels, resampled onto its grid."""
        return block_dct(_both(self.interpolations, planes[:, self.components].flatten(0, 1)))


def resized(saves: TwoSaves, images: Tensor) -> Tensor:
    """From the first save's pixels, (J, C, h, w), to the last's."""
    sides = zip(saves.axes, saves.planes.shape[2:], images.shape[2:], strict=True)
    matrices = (axis.forward(pixels, samples) for axis, pixels, samples in sides)
    bands = [_band(each, images.shape[1], 1 / saves.scales[0]) for each in matrices]
    return _both(bands, images.flatten(0, 1)).unflatten(0, images.shape[:2])


def _band(matrices: Tensor, planes: int, slope: float) -> Band:
    matrices = matrices if planes == 1 else matrices.repeat_interleave(planes, 0)
    return Band(matrices, slope, _KERNEL_REACH * max(slope, 1))


def _both(bands: Sequence[Band], planes: Tensor, squared: bool = False) -> Tensor:
    return bands[1].transposed_product(bands[0].transposed_product(planes, squared), squared)


def _spread(matrix: Tensor, axis: Axis, factor: int) -> Tensor:
    """`matrix` times libjpeg's upsampling, which repeats the end of each picture's last unit."""
    if factor == 1:
        return matrix
    framed = F.pad(matrix, (1, 1), mode="replicate")
    near, far = framed[..., 1:-1:2] + framed[..., 2::2], framed[..., :-2:2] + framed[..., 3::2]
    spread, samples = far.lerp(near, 0.75), ((axis.stop - axis.phase) / axis.scale).round()
    ends = (samples / UNIT).ceil().clamp(min=1).long() * (UNIT // 2) - 1
    places = torch.arange(spread.shape[2], device=ends.device).minimum(ends[:, None, None])
    return torch.zeros_like(spread).scatter_add_(2, places.expand_as(spread), spread)


def _pooled(matrix: Tensor, factor: int) -> Tensor:
    """libjpeg's downsampling times `matrix`."""
    return matrix if factor == 1 else (matrix[:, ::2] + matrix[:, 1::2]) / 2


def _in_blocks(matrix: Tensor) -> Tensor:
    """The matrix between coefficients, from that between samples."""
    waves = constant(dct_matrix, BLOCK, matrix)[:BLOCK, :BLOCK] * math.sqrt(BLOCK)
    across = exact_matmul(matrix.reshape(-1, BLOCK), waves.T).view(-1, BLOCK, matrix.shape[2])
    return exact_matmul(waves.expand(len(across), -1, -1), across).view(matrix.shape)
