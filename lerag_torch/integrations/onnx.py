"""Export to ONNX, for any image size. Needs the `onnx` extra."""

import torch
from torch import Tensor, nn

from ..history.estimator import DAMAGED_ODDS, Estimator
from ..history.record import level_of
from ..jpeg.coefficients import JpegCoefficients
from ..jpeg.colour import to_components
from ..jpeg.dct import BLOCK
from ..jpeg.encoder import SUBSAMPLINGS
from ..model.decoder import LERaG
from ..model.grid_free import Damage, GridFree
from ..model.presets.trained import TrainedLoop
from .onnx_tracing import to_onnx

_UNIT = 2 * BLOCK


class PixelGraph(nn.Module):
    """The grid-free route alone: (N, 3, H, W) in [0, 1], in and out.

    With an estimator in place of a strength, it leaves images that look clean as they are.
    """

    def __init__(self, restorer: GridFree, strength: float | Estimator) -> None:
        super().__init__()
        self.restorer, self.strength = restorer, strength

    def forward(self, images: Tensor) -> Tensor:
        count, _, height, width = images.shape
        # Padded by indexing, since a trace would fix whether there is any padding.
        rows, columns = (
            torch.arange((side + _UNIT - 1) // _UNIT * _UNIT).clamp(max=side - 1)
            for side in (height, width)
        )
        padded = images.index_select(2, rows).index_select(3, columns)
        if isinstance(self.strength, Estimator):
            verdict = self.strength(to_components(padded)[:, :1], images.new_zeros(count, 64))
            level = verdict.log_level.exp() * (verdict.log_odds > DAMAGED_ODDS)
        else:
            level = images.new_full((count,), level_of(self.strength))
        restored = self.restorer(padded, padded, Damage.of_level(level))
        restored = restored.index_select(2, torch.arange(height)).index_select(
            3, torch.arange(width)
        )
        return torch.where(level[:, None, None, None] > 0, restored, images)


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


def export_restorer(restorer: GridFree, strength: float | Estimator) -> bytes:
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
