"""Export to ONNX, for any image size. Needs the `onnx` extra."""

import logging
import warnings
from typing import Any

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

_UNIT = 2 * BLOCK
_OPSET = 18


class PixelGraph(nn.Module):
    """The grid-free route alone: (N, 3, H, W) in [0, 1], in and out.

    With an estimator in place of a strength, it leaves images that look clean as they are.
    """

    def __init__(self, restorer: GridFree, strength: float | Estimator) -> None:
        super().__init__()
        self.restorer, self.strength = restorer, strength

    def forward(self, images: Tensor) -> Tensor:
        count, _, height, width = images.shape
        # Padded by indexing, to sizes that the tracer knows to divide by the unit.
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
    any_size = torch.export.Dim.DYNAMIC
    shapes = ({0: any_size, 2: any_size, 3: any_size},)
    names = {"input": ["batch", 3, "height", "width"], "output": ["batch", 3, "height", "width"]}
    return _export(PixelGraph(restorer, strength), (torch.zeros(2, 3, 83, 117),), shapes, names)


def export_decoder(decoder: LERaG, layout: str) -> bytes:
    """The ONNX file of a `CoefficientGraph`, for "gray" or one subsampling."""
    if not isinstance(decoder.luma, TrainedLoop):
        raise ValueError(
            "the paper preset cannot be exported, since OMP's work depends on the data"
        )
    graph = CoefficientGraph(decoder, layout)
    batch, rows, columns = torch.export.dims("batch", "rows", "columns")
    inputs, shapes = [], []
    names: dict[str, list[str | int] | None] = {}
    for name, (down, across) in zip(("y", "cb", "cr"), graph.sampling, strict=False):
        inputs.append(torch.zeros(2, 5 * down, 7 * across, BLOCK, BLOCK))
        shapes.append(
            {
                0: batch,
                1: rows if down == 1 else down * rows,
                2: columns if across == 1 else across * columns,
            }
        )
        names[name] = None
    inputs.append(torch.ones(2, len(graph.sampling), BLOCK, BLOCK))
    names |= {"tables": None, "output": ["batch", len(graph.sampling), "height", "width"]}
    return _export(graph, tuple(inputs), ((*shapes, {0: batch}),), names)


def _export(
    graph: nn.Module, inputs: tuple[Tensor, ...], shapes: Any, names: dict[str, Any]
) -> bytes:
    """`names` has the inputs and then the output, each with any names for its axes."""
    logging.disable(logging.WARNING)  # The exporter reports on many things that we do not use.
    try:
        with torch.no_grad(), warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                graph.eval(),
                inputs,
                input_names=list(names)[:-1],
                output_names=list(names)[-1:],
                dynamic_shapes=shapes,
                opset_version=_OPSET,
                dynamo=True,
                verbose=False,
            )
    finally:
        logging.disable(logging.NOTSET)
    assert program is not None
    model = program.model_proto
    for value in (*model.graph.input, *model.graph.output):
        for axis, name in zip(
            value.type.tensor_type.shape.dim, names[value.name] or (), strict=False
        ):
            if isinstance(name, str):
                axis.dim_param = name
    # Stack traces hold the exporting machine's paths, and most of the bytes.
    for node in model.graph.node:
        node.ClearField("metadata_props")
    model.graph.ClearField("value_info")
    return model.SerializeToString()
