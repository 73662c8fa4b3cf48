"""The batch of quantized coefficients that the model restores."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree
from torch.utils.data._utils.collate import default_collate_fn_map

from .bins import Bins
from .dct import BLOCK
from .sampling import Ratio


@dataclass(frozen=True, eq=False)
class JpegCoefficients:
    """A batch of JPEG images that share a size and layout; each has its own tables.

    Attributes:
        indices: per component, the quantization indices as (B, block rows, block columns, 8, 8).
        tables: per component, the quantization steps as (B, 8, 8).
        sampling: per component, the (vertical, horizontal) sampling factors.
        size: (height, width) as stored, before orientation.
        colour_space: "gray", "YCbCr", "RGB", "CMYK" or "YCCK".
        orientation: the EXIF orientation, 1 to 8.
    """

    indices: tuple[Tensor, ...]
    tables: tuple[Tensor, ...]
    sampling: tuple[tuple[int, int], ...]
    size: tuple[int, int]
    colour_space: str
    orientation: int = 1
    # For rows and columns; only `decode` and `restore` look for it. See siting.py.
    _cosited: tuple[bool, bool] = field(default=(False, False), repr=False)

    def __len__(self) -> int:
        return self.indices[0].shape[0]

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "JpegCoefficients":
        """The same batch on another device."""
        return _map(self, lambda tensor: tensor.to(device, non_blocking=non_blocking))

    def as_dict(self) -> dict[str, Any]:
        """The form that `DataParallel` and `DistributedDataParallel` can split and move.

        They look inside dicts and tuples only. `LERaG` takes it as well.
        """
        return dict(vars(self))

    def pin_memory(self) -> "JpegCoefficients":
        """The same batch in page-locked memory; `DataLoader(pin_memory=True)` calls this."""
        return _map(self, lambda tensor: tensor.pin_memory())


def _map(jpeg: JpegCoefficients, change: Callable[[Tensor], Tensor]) -> JpegCoefficients:
    return replace(
        jpeg, indices=tuple(map(change, jpeg.indices)), tables=tuple(map(change, jpeg.tables))
    )


def _layout(jpeg: JpegCoefficients) -> tuple[Any, ...]:
    return jpeg.sampling, jpeg.size, jpeg.colour_space, jpeg.orientation


def cositing_of(jpeg: JpegCoefficients) -> tuple[bool, bool]:
    """For rows and columns, whether chroma lies on the first pixel of each pair."""
    return jpeg._cosited


def with_cositing(jpeg: JpegCoefficients, axes: tuple[bool, bool]) -> JpegCoefficients:
    """The same JPEG, with its chroma sited so."""
    return replace(jpeg, _cosited=axes)


def largest_factors(jpeg: JpegCoefficients) -> tuple[int, int]:
    """The (rows, columns) of full-size blocks in one minimum coded unit."""
    return max(rows for rows, _ in jpeg.sampling), max(columns for _, columns in jpeg.sampling)


def ratio_of(jpeg: JpegCoefficients, component: int) -> Ratio:
    """How many pixels one sample of a component spans."""
    (most_rows, most_columns), (rows, columns) = largest_factors(jpeg), jpeg.sampling[component]
    return most_rows / rows, most_columns / columns


def bins_of(jpeg: JpegCoefficients, components: Sequence[int], dtype: torch.dtype) -> Bins:
    """The bins of some equally sampled components."""
    indices = torch.stack([jpeg.indices[each] for each in components], 1).flatten(-2)
    steps = torch.stack([jpeg.tables[each] for each in components], 1).flatten(-2)
    return Bins(indices.to(dtype), steps[:, :, None, None].to(dtype))


def crop(jpeg: JpegCoefficients, rows: slice, columns: slice) -> JpegCoefficients:
    """The part that covers some pixels. The slices must start on a minimum coded unit."""

    def blocks(pixels: slice, factor: int, most: int) -> slice:
        unit = BLOCK * most
        return slice(pixels.start * factor // unit, -(-pixels.stop * factor // unit))

    most = largest_factors(jpeg)
    indices = tuple(
        plane[:, blocks(rows, factors[0], most[0]), blocks(columns, factors[1], most[1])]
        for plane, factors in zip(jpeg.indices, jpeg.sampling, strict=True)
    )
    size = (rows.stop - rows.start, columns.stop - columns.start)
    return replace(jpeg, indices=indices, size=size)


def concatenate(batch: Sequence[JpegCoefficients], **_: object) -> JpegCoefficients:
    """Join batches into one."""
    first = batch[0]
    for other in batch:
        if _layout(other) != _layout(first):
            raise ValueError(
                "JPEGs in one batch must share their sampling, size, colour space and "
                f"orientation, but got {_layout(first)} and {_layout(other)}"
            )
    return replace(
        first,
        indices=tuple(map(torch.cat, zip(*(jpeg.indices for jpeg in batch), strict=True))),
        tables=tuple(map(torch.cat, zip(*(jpeg.tables for jpeg in batch), strict=True))),
    )


default_collate_fn_map[JpegCoefficients] = concatenate
# Lets torch.export and DistributedDataParallel see the tensors inside.
_pytree.register_pytree_node(
    JpegCoefficients,
    lambda jpeg: ([jpeg.indices, jpeg.tables], _layout(jpeg)),
    lambda tensors, layout: JpegCoefficients(*tensors, *layout),
    serialized_type_name="lerag_torch.JpegCoefficients",
    to_dumpable_context=list,
    from_dumpable_context=lambda saved: (tuple(map(tuple, saved[0])), tuple(saved[1]), *saved[2:]),
    flatten_with_keys_fn=lambda jpeg: (
        [(_pytree.GetAttrKey(name), getattr(jpeg, name)) for name in ("indices", "tables")],
        _layout(jpeg),
    ),
)
