"""Taking patches of a resized picture back to its source, to see how well a guess explains them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..history.record import Corner
from ..jpeg.colour import pixel_changes
from ..jpeg.dct import BLOCK, block_dct, block_idct
from ..jpeg.resizing import KERNELS, SMOOTH_KERNELS, Axis, apply
from ..jpeg.steps import off_lattice
from ..support.windows import Window, cut
from .survey import Survey
from .windows import Probe

_SMOOTHING, _RIM = 0.003, 1.8
# In pixels: the shift by which slopes are measured, and the most that one step may move a patch.
_NUDGE, _LONGEST_STEP = 0.05, 0.6
_CLIPPED, _LEAST_UNCLIPPED, _TYPICAL_ERROR = 125.5, 0.25, 4.0
_BUSY = 8.0
_LUMA = slice(1)


class Geometry(NamedTuple):
    """P guesses, as in `Resize`: scales and phases (P, 2), and kernels (P,)."""

    scales: Tensor
    phases: Tensor
    kernel: Tensor

    def chosen(self, numbers: Tensor | list[int]) -> "Geometry":
        """Some of them."""
        return Geometry(*(each[numbers] for each in self))

    def snapped(self, boxes: Tensor, slack: float) -> "Geometry":
        """With samples' edges right on both ends of a box, (P, 2, 2), if within `slack`."""
        corner, extent = boxes.unbind(1)
        start, stop = ((each - self.phases) / self.scales for each in (corner, corner + extent))
        is_near = ((start - start.round()).abs() < slack) & ((stop - stop.round()).abs() < slack)
        scales = extent / (stop.round() - start.round())
        phases = (corner - start.round() * scales).where(is_near, self.phases)
        return Geometry(scales.where(is_near, self.scales), phases, self.kernel)


class Patches(NamedTuple):
    """N patches for each of P probes.

    Attributes:
        pixels: (P, N, C, side, side), in gray levels.
        clipped: (P, N, 1, side, side), 1 where a colour is at the edge of its range.
        corners: (P, N, 2), where they lie in their images.
        limits: (P, N, 2, 2), where their boxes start and stop, from those corners.
    """

    pixels: Tensor
    corners: Tensor
    limits: Tensor
    clipped: Tensor

    @classmethod
    def of(
        cls,
        survey: Survey,
        probes: Sequence[Probe],
        middles: Sequence[Sequence[Corner]],
        side: int,
        components: slice = _LUMA,
    ) -> "Patches":
        """Around some places in each probe's box."""
        windows = [
            Window(p.number, (top - side // 2, left - side // 2), p.box)
            for p, own in zip(probes, middles, strict=True)
            for top, left in own
        ]
        planes = colours = cut(survey.luma, windows, (side, side)).float()
        if survey.picture.channels == 3:
            planes = torch.cat([planes, cut(survey.chroma, windows, (side, side))], 1)
            colours = pixel_changes(planes)
        clipped = ((colours + 0.5).abs().amax(1, True) > _CLIPPED).float()
        pixels = planes[:, components]
        corners = pixels.new_tensor([window.corner for window in windows])
        sides = pixels.new_tensor([(w.box[:2], (w.box.bottom, w.box.right)) for w in windows])
        fields = (pixels, corners, sides - corners[:, None], clipped)
        return cls(*(each.unflatten(0, (len(probes), -1)) for each in fields))

    def chosen(self, numbers: list[int]) -> "Patches":
        """Those of some probes."""
        return Patches(*(each[numbers] for each in self))

    def repeated(self, count: int) -> "Patches":
        """Each probe's, for so many guesses."""
        return Patches(*(each.repeat_interleave(count, 0) for each in self))

    def inverted(self, geometry: Geometry, samples: int, unit: int = BLOCK) -> "Source":
        """The source that each guess implies: so many samples a side, from a corner of a unit."""
        count, side = self.pixels.shape[1], self.pixels.shape[-1]
        scales, phases, kernel = (each.repeat_interleave(count, 0) for each in geometry)
        lower, upper = self.limits.flatten(0, 1).unbind(1)
        # As much as the samples can hold, near the patch's middle and inside its box.
        span = (scales * samples).clamp(max=side)
        start = ((side - span) / 2).minimum(upper - span).maximum(lower).clamp(min=0) + 0.5
        phases = start - (start - phases + self.corners.flatten(0, 1)).remainder(unit * scales)
        start = phases.maximum(lower).clamp(min=0)
        stop = (phases + scales * samples).minimum(upper).clamp(max=side)
        axes = [Axis(scales[:, n], phases[:, n], start[:, n], stop[:, n], kernel) for n in (0, 1)]
        forwards = [axis.forward(side, samples) for axis in axes]
        down, across = (a.inverse(f, _SMOOTHING) for a, f in zip(axes, forwards, strict=True))

        places = torch.arange(0, samples + 1, BLOCK, device=start.device)
        edges = phases[..., None] + scales[..., None] * places
        # Where the picture goes on, the outer pixels also show samples that are not solved for.
        rim = _RIM * scales.clamp(min=1)
        first = torch.where(start < lower + 0.5, start - 0.5, start + rim)
        last = torch.where(stop > upper - 0.5, stop + 0.5, stop - rim)
        is_whole = (edges[..., :-1] > first[..., None]) & (edges[..., 1:] < last[..., None])
        by_block = [a.blocks(side, samples) * is_whole[:, n, :, None] for n, a in enumerate(axes)]
        planes = apply(down, self.pixels.flatten(0, 1), across)
        return Source(self, axes, forwards, by_block, planes)

    def refined(self, geometry: Geometry, table: Tensor, samples: int) -> Geometry:
        """One robust Gauss-Newton step on the scales and phases, towards the least residual."""
        # A kernel with steps has no slope, so its smooth twin stands in.
        smooth = geometry.kernel.where(geometry.kernel < SMOOTH_KERNELS, KERNELS.index("area"))
        source = self.inverted(geometry._replace(kernel=smooth), samples)
        return self.fitted_to(source.decoded(table), source, geometry)

    def fitted_to(self, decoded: Tensor, source: "Source", geometry: Geometry) -> Geometry:
        """The same step, for any guess at the first save's pixels."""
        (down, across), samples = source.forwards, decoded.shape[-1]
        side, count = self.pixels.shape[-1], len(self.pixels)
        slopes = [
            (axis._replace(phase=axis.phase + _NUDGE).forward(side, samples) - forward) / _NUDGE
            for axis, forward in zip(source.axes, source.forwards, strict=True)
        ]
        residual = source.residual(decoded)
        errors = source.block_sums(residual.square()) / source.areas().clamp(min=1)
        rows, columns = source.by_block
        weights = apply(rows.mT, source.usable() / (errors + _TYPICAL_ERROR), columns.mT)

        # Each axis moves by a + b * (position - middle) / reach.
        middle = self.corners.mean(1) + side / 2
        reach = (self.corners - self.corners.mean(1, keepdim=True)).abs().amax(1) + side / 4
        place = (
            torch.arange(side, device=decoded.device)
            + 0.5
            + (self.corners - middle[:, None])[..., None]
        )
        place = (place / reach[:, None, :, None]).flatten(0, 1)[:, None]
        by_row, by_column = apply(slopes[0], decoded, across), apply(down, decoded, slopes[1])
        terms = [
            by_row,
            by_row * place[:, :, 0, :, None],
            by_column,
            by_column * place[:, :, 1, None],
            residual,
        ]
        terms = (
            (torch.cat(terms, 1) * weights.sqrt())
            .unflatten(0, (count, -1))
            .transpose(1, 2)
            .flatten(2)
        )  # type: ignore[assignment]
        products = terms @ terms.mT  # type: ignore[attr-defined]
        normal = products[:, :4, :4]
        ridge = (1e-3 * normal.diagonal(0, 1, 2) + 1).diag_embed()
        step = torch.linalg.solve_ex(normal + ridge, products[:, :4, 4]).result
        shift, stretch = step.clamp(-_LONGEST_STEP, _LONGEST_STEP).view(count, 2, 2).unbind(2)
        phases = geometry.phases + shift + stretch * (geometry.phases - middle) / reach
        return Geometry(geometry.scales * (1 + stretch / reach), phases, geometry.kernel)


class Source(NamedTuple):
    """The planes (P * N, C, samples, samples) behind some patches.

    `by_block` has, for each axis, the pixels of each block that is wholly seen.
    """

    patches: Patches
    axes: list[Axis]
    forwards: list[Tensor]
    by_block: list[Tensor]
    planes: Tensor

    def areas(self) -> Tensor:
        """(P * N, 1, rows, columns): each block's pixels, or 0 if it is not wholly seen."""
        rows, columns = (each.sum(2) for each in self.by_block)
        return (rows[:, :, None] * columns[:, None])[:, None]

    def usable(self) -> Tensor:
        """Whether a block is wholly seen and, if enough busy ones remain, was never clipped."""
        whole = self.areas() > 0
        unmoved = whole & (self.block_sums(self.patches.clipped.flatten(0, 1)) < 2)
        is_busy = whole & (block_dct(self.planes[:, :1])[..., 1:].abs().amax(-1) > _BUSY)
        is_enough = (unmoved & is_busy).sum((2, 3), True) > _LEAST_UNCLIPPED * is_busy.sum(
            (2, 3), True
        )
        return unmoved.where(is_enough, whole)

    def blocks(self) -> Tensor:
        """Luma's coefficients, (P, n, 64); zeros for blocks that are of no use."""
        blocks = block_dct(self.planes) * self.usable()[..., None]
        return blocks.reshape(len(self.patches.pixels), -1, 64)

    def block_sums(self, pixels: Tensor) -> Tensor:
        """Over the pixels that show each block."""
        return apply(self.by_block[0], pixels, self.by_block[1])

    def decoded(self, table: Tensor) -> Tensor:
        """The plain decode of the nearest indices under the tables (P, 64)."""
        blocks = block_dct(self.planes)
        tables = table.repeat_interleave(len(blocks) // len(table), 0)[:, None, None, None]
        return block_idct(blocks - off_lattice(blocks, tables)).clamp(-128, 127)

    def residual(self, decoded: Tensor) -> Tensor:
        """What that leaves unexplained of the patches."""
        return self.patches.pixels.flatten(0, 1) - apply(
            self.forwards[0], decoded, self.forwards[1]
        )

    def block_errors(self, table: Tensor) -> Tensor:
        """(P, n): the mean squared error that each block's indices leave; NaN if it is not seen."""
        errors = self.block_sums(self.residual(self.decoded(table)).square())
        return (errors / self.areas()).view(len(table), -1)
