"""Cutting windows out of a batch and pasting them back, in a fixed number of operator calls."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from ..history.record import Box, Corner

Item = TypeVar("Item")

# A batch may be padded to this many times its own pixels, and by what a further batch would cost.
_MOST_WASTE, _PIXELS_A_BATCH_COSTS = 1.3, 20_000


class Window(NamedTuple):
    """A view of one image from `corner` on. Beyond `box`, it repeats the box's edges."""

    number: int
    corner: Corner
    box: Box

    @classmethod
    def on_grid(cls, number: int, box: Box, offset: Corner, unit: Corner) -> "Window":
        """From the last corner of a unit before the box. One such corner lies at `offset`."""
        top, left = (
            at - (at - own) % side for at, own, side in zip(box[:2], offset, unit, strict=True)
        )
        return cls(number, (top, left), box)

    @property
    def size(self) -> Corner:
        """From its corner to the end of its box."""
        return self.box.bottom - self.corner[0], self.box.right - self.corner[1]


def cut(planes: Tensor, windows: Sequence[Window], size: Sequence[int]) -> Tensor:
    """From (B, C, H, W) to (len(windows), C, *size)."""
    if len(windows) == 1 and (seen := _seen(windows[0], size)) and planes.is_floating_point():
        (number, (top, left), _), (rows, columns) = windows[0], seen.spans
        margins = (seen.left - left, left + size[1] - seen.right)
        margins += (seen.top - top, top + size[0] - seen.bottom)  # type: ignore[assignment]
        part = planes[number : number + 1, :, rows, columns]
        return F.pad(part, margins, mode="replicate") if any(margins) else part
    numbers, rows_at, columns_at, *_ = _places(windows, size, planes.device)
    if planes.is_floating_point():
        return planes[numbers, :, rows_at, columns_at].permute(0, 3, 1, 2).contiguous()
    # Twice as fast, but its gradient would not be deterministic on CUDA.
    _, count, height, width = planes.shape
    planes_at = numbers * count + torch.arange(count, device=planes.device)[:, None]
    return planes.take(((planes_at * height + rows_at.mT) * width)[..., None] + columns_at[:, None])


def inside(windows: Sequence[Window], size: Sequence[int], device: torch.device) -> Tensor:
    """(len(windows), 1, *size): whether each place lies in its window's box."""
    *_, in_rows, in_columns = _places(windows, size, device)
    return (in_rows & in_columns)[:, None]


def paste(planes: Tensor, parts: Tensor, windows: Sequence[Window]) -> Tensor:
    """A copy of `planes`, with the windows' boxes taken from `parts`. Boxes must not overlap."""
    size = parts.shape[2:]
    if len(windows) == 1 and (seen := _seen(windows[0], size)):
        (number, (top, left), _), result = windows[0], planes.clone()
        result[number, :, *seen.spans] = parts[0, :, *seen.moved(-top, -left).spans]
        return result
    numbers, rows, columns, in_rows, in_columns = _places(windows, size, planes.device)
    # What lies outside a box goes to a spare image, and is dropped with it.
    result = torch.cat([planes, planes[:1]]).permute(0, 2, 3, 1)
    places = (numbers.where(in_rows & in_columns, len(planes)), rows, columns)
    return result.index_put(places, parts.permute(0, 2, 3, 1))[:-1].permute(0, 3, 1, 2)


def _seen(window: Window, size: Sequence[int]) -> Box | None:
    return window.box.overlap(Box(*window.corner, size[0], size[1]))


def _places(windows: Sequence[Window], size: Sequence[int], device: torch.device) -> list[Tensor]:
    listed = [(n, *at, box.top, box.left, box.bottom - 1, box.right - 1) for n, at, box in windows]
    number, top, left, *limits = torch.tensor(listed, device=device).T[..., None, None]
    rows = top + torch.arange(size[0], device=device)[:, None]
    columns = left + torch.arange(size[1], device=device)
    rows_at, columns_at = rows.clamp(*limits[::2]), columns.clamp(*limits[1::2])
    return [number, rows_at, columns_at, rows == rows_at, columns == columns_at]


def in_batches(
    items: Iterable[Item], size_of: Callable[[Item], Corner], most_pixels: float = math.inf
) -> Iterator[list[Item]]:
    """Groups of like sizes, which padding does not swell by much."""
    batch: list[Item] = []
    padded, own = (0, 0), 0
    for item in sorted(items, key=lambda item: [-side for side in size_of(item)]):
        size = size_of(item)
        padded, own = largest([padded, size]), own + math.prod(size)
        allowed = min(_MOST_WASTE * own + _PIXELS_A_BATCH_COSTS, most_pixels)
        if batch and math.prod(padded) * (len(batch) + 1) > allowed:
            yield batch
            batch, padded, own = [], size, math.prod(size)
        batch.append(item)
    if batch:
        yield batch


def largest(sizes: Sequence[Corner]) -> Corner:
    """The size that holds each of these."""
    return max(rows for rows, _ in sizes), max(columns for _, columns in sizes)
