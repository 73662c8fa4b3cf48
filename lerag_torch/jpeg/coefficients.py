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
from .extent import Extent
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
    # (B, 2): each image's own size, where they differ and `size` is that of the padded batch.
    _sizes: Tensor | None = field(default=None, repr=False)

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
    indices, tables = (tuple(map(change, each)) for each in (jpeg.indices, jpeg.tables))
    sizes = None if jpeg._sizes is None else change(jpeg._sizes)
    return replace(jpeg, indices=indices, tables=tables, _sizes=sizes)


def kind_of(jpeg: JpegCoefficients) -> tuple[Any, ...]:
    """What the images of one batch have in common, beside their size."""
    return jpeg.sampling, jpeg.colour_space, jpeg.orientation, jpeg._cosited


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
    extent = None
    if jpeg._sizes is not None:
        pixels = jpeg._sizes.new_tensor([int(BLOCK * n) for n in ratio_of(jpeg, components[0])])
        extent = Extent(-(-jpeg._sizes // pixels), indices.shape[2:4])
    return Bins(indices.to(dtype), steps[:, :, None, None].to(dtype), extent)


def with_sizes(jpeg: JpegCoefficients, sizes: Sequence[tuple[int, int]]) -> JpegCoefficients:
    """The same batch, of which each image fills only so many pixels."""
    if set(sizes) == {jpeg.size}:
        return jpeg
    return replace(jpeg, _sizes=torch.tensor(sizes, device=jpeg.indices[0].device))


def padded(batch: Sequence[JpegCoefficients]) -> JpegCoefficients:
    """Join single images that differ in their size alone, with whole subsampling ratios."""
    size = (max(jpeg.size[0] for jpeg in batch), max(jpeg.size[1] for jpeg in batch))
    indices = []
    for planes in zip(*(jpeg.indices for jpeg in batch), strict=True):
        rows, columns = (max(plane.shape[axis] for plane in planes) for axis in (1, 2))
        indices.append(whole := planes[0].new_zeros(len(planes), rows, columns, BLOCK, BLOCK))
        for number, plane in enumerate(planes):
            whole[number : number + 1, : plane.shape[1], : plane.shape[2]] = plane
    tables = tuple(map(torch.cat, zip(*(jpeg.tables for jpeg in batch), strict=True)))
    joined = replace(batch[0], indices=tuple(indices), tables=tables, size=size)
    return with_sizes(joined, [jpeg.size for jpeg in batch])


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
                f"orientation, but got {_layout(first)} and {_layout(other)}; "
                "lerag_torch.collate gives a list of them, which Restorer takes"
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
