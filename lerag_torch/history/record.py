"""What `analyse` found, as plain data. Needs no torch."""

import math
from dataclasses import dataclass, field
from typing import Literal

Route = Literal["clean", "once", "earlier grid", "grid-free"]
Table = tuple[tuple[int, ...], ...]

# The level, as a multiple of libjpeg's tables at quality 50, that strength 100 stands for.
_TOP_LEVEL = 16


@dataclass(frozen=True)
class Compression:
    """One JPEG save.

    Attributes:
        offset: (row, column) of a corner of its grid, in the stored image, before orientation.
        tables: the steps of each component, as far as they are known: 8 rows of 8 each.
        quality: the nearest libjpeg quality.
        subsampling: such as "4:2:0"; None for gray, or if chroma shows no grid.
        kind: "file" if the file states it; "recovered" if its indices can be read from the
            pixels; "faint" if its grid shows, but a later save has blurred its indices.
        tolerance: the mean squared error by which a block may miss a recovered grid, and still be
            decoded through it.
    """

    offset: tuple[int, int]
    tables: tuple[Table, ...] = field(repr=False)
    quality: int
    subsampling: str | None
    kind: Literal["file", "recovered", "faint"]
    tolerance: float = field(default=math.inf, repr=False, compare=False)

    def __str__(self) -> str:
        layout = f" {self.subsampling}" if self.subsampling else ""
        place = f" at offset {self.offset}" if any(self.offset) else ""
        return f"quality {self.quality}{layout}{place}"


@dataclass(frozen=True)
class History:
    """What an image has been through.

    Attributes:
        route: "clean", "once", "earlier grid" or "grid-free".
        compressions: each save that was found, the last one first.
        strength: 0 to 100; what `restore` uses unless it is told otherwise.
    """

    route: Route
    compressions: tuple[Compression, ...]
    strength: int

    def __str__(self) -> str:
        saves = ", after ".join(map(str, self.compressions))
        if self.route == "grid-free":
            saves = f"{saves}, after " * bool(saves) + "saves that left no grid"
        return f"{self.route} ({saves or 'no JPEG damage found'}), strength {self.strength}"


def level_of(strength: float) -> float:
    """The damage that a strength stands for, on the scale of `damage_level`."""
    return _TOP_LEVEL * (strength / 100) ** 2


def strength_of(level: float) -> int:
    """The inverse of `level_of`, from 1 to 100. Whole, so that the printed figure is exact."""
    return min(max(round(100 * math.sqrt(level / _TOP_LEVEL)), 1), 100)


def check_strength(strength: float | None) -> None:
    """Refuse a strength outside its range."""
    if strength is not None and not 0 <= strength <= 100:
        raise ValueError(f"strength must be from 0 to 100, not {strength}")
