"""A history in words that need no manual. Needs no torch."""

import math

from .record import Box, Compression, History, Region

_MOST_NAMED = 4


def in_words(history: History, orientation: int = 1) -> str:
    """One line. Places are counted from the top left of the upright image."""
    if not history.regions:
        return "no JPEG damage found"
    size, first = history._size or history.regions[0].box[2:], history.regions[0]
    if first.box[2:] == size:
        return _past(first)
    named = [
        f"{_place(upright_box(each.box, size, orientation))}, {_past(each)}"
        for each in history.regions[:_MOST_NAMED]
    ]
    others = len(history.regions) - len(named)
    return "; ".join(named) + f"; and {others} more" * bool(others)


def upright_box(box: Box, size: tuple[int, ...], orientation: int) -> Box:
    """Where a box of the stored image lies once its EXIF orientation has been applied."""
    if orientation in (3, 4, 6, 7):
        box = box._replace(top=size[0] - box.bottom)
    if orientation in (2, 3, 7, 8):
        box = box._replace(left=size[1] - box.right)
    return Box(box.left, box.top, box.width, box.height) if orientation >= 5 else box


def _place(box: Box) -> str:
    return f"a {box.width}x{box.height} picture at x {box.left}, y {box.top}"


def _past(region: Region) -> str:
    events = ["damaged by earlier compression"] * (region.route == "grid-free")
    later: tuple[Compression | None, ...] = (None, *region.compressions)
    for save, after in reversed(list(zip(region.compressions, later, strict=False))):
        events.append(f"saved as JPEG at quality {save.quality}")
        if save._resize is not None and region.scale is not None:
            resized = f"{'enlarged' if region.scale > 1 else 'shrunk'} to {region.scale:.0%}"
            turned = f"turned by {abs(math.degrees(save._resize.angle)):.1f} degrees"
            events += [resized] * (round(region.scale, 2) != 1) + [turned] * bool(
                save._resize.angle
            )
        elif after is not None and not save.shares_grid(after):
            events.append("cropped or moved")
    return ", then ".join(events)
