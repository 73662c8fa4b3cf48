"""Export to ONNX, for any image size. Needs the `onnx` extra."""

import torch
from torch import Tensor, nn

from ..history.damage_map import CELL, DamageMap
from ..history.record import level_of
from ..jpeg.coefficients import JpegCoefficients
from ..jpeg.colour import to_components
from ..jpeg.dct import BLOCK
from ..jpeg.encoder import SUBSAMPLINGS
from ..jpeg.sampling import interpolate
from ..model.decoder import LERaG
from ..model.grid_free import Damage
from ..model.presets.trained import TrainedLoop
from ..planner import DAMAGED_ODDS, PART_ODDS
from ..restorer import Restorer
from .onnx_tracing import to_onnx


class PixelGraph(nn.Module):
    """The grid-free route alone: (N, 3, H, W) in [0, 1], in and out.

    Without a strength, it follows the damage map, and leaves what looks clean as it is.
    """

    def __init__(self, restorer: Restorer, strength: float | None) -> None:
        super().__init__()
        self.grid_free, self.estimator = restorer.grid_free, restorer.estimator
        self.strength = strength

    def forward(self, images: Tensor) -> Tensor:
        count, _, height, width = images.shape
        padded = _padded(images, 2 * BLOCK)
        if self.strength is None:
            level, hints, gate = self._estimate(padded)
        else:
            level = images.new_full((count,), level_of(self.strength))
            gate = images.new_tensor(float(self.strength > 0))
            hints = torch.zeros_like(padded[:, :2, ::CELL, ::CELL])
        restored = padded + gate * (self.grid_free(padded, Damage.of_level(level), hints) - padded)
        return _cropped(restored, height, width)

    def _estimate(self, images: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        no_table = images.new_zeros(images.shape[0], 64)
        found = DamageMap(*self.estimator.votes(to_components(images), no_table).unbind(1))
        # The damaged parts alone have a say, in place of the search for their rectangles.
        share = found.damaged_share()
        log_odds, log_level = found.pooled(share)
        # The smaller they are, the more it flatters their odds that they were picked for them.
        needed = PART_ODDS + (DAMAGED_ODDS - PART_ODDS) * share.mean((1, 2))
        gate = interpolate(found.gate(), (CELL, CELL))
        is_damaged = (log_odds > needed).to(images.dtype)[:, None, None, None]
        return log_level.exp(), found.hints(log_level), gate * is_damaged


def _padded(images: Tensor, unit: int) -> Tensor:
    """By indexing, since a trace would fix whether there is any padding."""
    for axis in (2, 3):
        side = images.shape[axis]
        places = torch.arange((side + unit - 1) // unit * unit).clamp(max=side - 1)
        images = images.index_select(axis, places)
    return images


def _cropped(images: Tensor, height: int, width: int) -> Tensor:
    return images.index_select(2, torch.arange(height)).index_select(3, torch.arange(width))


class CoefficientGraph(nn.Module):
    """The soft decoder: float indices for each component, then tables (N, C, 8, 8), to pixels."""

    def __init__(self, decoder: LERaG, layout: str) -> None:
        super().__init__()
        self.decoder = decoder
        self.sampling = ((1, 1),) if layout == "gray" else (SUBSAMPLINGS[layout], (1, 1), (1, 1))

    def forward(self, *inputs: Tensor) -> Tensor:
        *indices, tables = inputs
        size = (BLOCK * indices[0].shape[1], BLOCK * indices[0].shape[2])
        space = "gray" if len(indices) == 1 else "YCbCr"
        return self.decoder(
            JpegCoefficients(tuple(indices), tables.unbind(1), self.sampling, size, space)
        )


def export_restorer(restorer: Restorer, strength: float | None) -> bytes:
    """The ONNX file of a `PixelGraph`."""
    shape = ("batch", 3, "height", "width")
    example = (torch.zeros(2, 3, 35, 53),)
    return to_onnx(PixelGraph(restorer, strength), example, {"input": shape, "output": shape})


def export_decoder(decoder: LERaG, layout: str) -> bytes:
    """The ONNX file of a `CoefficientGraph`, for "gray" or one subsampling."""
    if not isinstance(decoder.luma, TrainedLoop):
        raise ValueError(
            "the paper preset cannot be exported, since OMP's work depends on the data"
        )
    graph = CoefficientGraph(decoder, layout)
    count = len(graph.sampling)
    example = [
        torch.zeros(2, 3 * down, 5 * across, BLOCK, BLOCK) for down, across in graph.sampling
    ]
    signature: dict[str, tuple[int | str, ...]] = {
        name: ("batch", f"{name}_rows", f"{name}_columns", BLOCK, BLOCK)
        for name in ("y", "cb", "cr")[:count]
    }
    signature |= {
        "tables": ("batch", count, BLOCK, BLOCK),
        "output": ("batch", count, "height", "width"),
    }
    return to_onnx(graph, (*example, torch.ones(2, count, BLOCK, BLOCK)), signature)
