"""What an image has been through, as plain data. Needs no torch."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

Route = Literal["clean", "once", "earlier grid", "grid-free"]
Table = tuple[tuple[int, ...], ...]
Corner = tuple[int, int]

# The level, as a multiple of libjpeg's tables at quality 50, that strength 100 stands for.
_TOP_LEVEL = 16
# The estimator sees about this level in any finer WebP save.
_FINEST_SEEN = 0.5


class Box(NamedTuple):
    """A rectangle of pixels in the stored image, before orientation."""

    top: int
    left: int
    height: int
    width: int

    @classmethod
    def between(cls, top: int, left: int, bottom: int, right: int) -> "Box":
        """From its four sides."""
        return cls(int(top), int(left), int(bottom - top), int(right - left))

    @property
    def bottom(self) -> int:
        """The first row below it."""
        return self.top + self.height

    @property
    def right(self) -> int:
        """The first column past it."""
        return self.left + self.width

    @property
    def area(self) -> int:
        """In pixels."""
        return self.height * self.width

    @property
    def spans(self) -> tuple[slice, slice]:
        """Its rows and its columns."""
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def moved(self, down: int, across: int) -> "Box":
        """The same elsewhere."""
        return self._replace(top=self.top + down, left=self.left + across)

    def overlap(self, other: "Box") -> "Box | None":
        """What the two share, if anything."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        shared = Box.between(
            top, left, min(self.bottom, other.bottom), min(self.right, other.right)
        )
        return shared if shared.height > 0 and shared.width > 0 else None


class Resize(NamedTuple):
    """For rows and columns: position `x` of an earlier grid lies at `phase + scale * x` today.

    With an `angle`, in radians, the grid is then turned anticlockwise about its place at `phases`.
    """

    scales: tuple[float, float]
    phases: tuple[float, float]
    kernel: str
    angle: float = 0.0

    def moved(self, down: float, across: float) -> "Resize":
        """The same elsewhere, by today's pixels."""
        return self._replace(phases=(self.phases[0] + down, self.phases[1] + across))

    def before(self, box: Box, unit: Corner) -> "Resize":
        """From the last corner of a unit before an upright box, to that box."""
        down, across = (
            # Half a sample of slack, or a fit that is a hair early would add an empty unit.
            scale / 2 - (start - phase + scale / 2) % (side * scale)
            for start, scale, phase, side in zip(box, self.scales, self.phases, unit, strict=False)
        )
        return self._replace(phases=(down, across))

    def source_of(self, size: Corner) -> Corner:
        """The samples from the earlier grid's corner to the end of so many pixels."""
        rows, columns = (
            max(round((side - phase) / scale), 1)
            for side, scale, phase in zip(size, self.scales, self.phases, strict=True)
        )
        return rows, columns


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

    offset: Corner
    tables: tuple[Table, ...] = field(repr=False)
    quality: int
    subsampling: str | None
    kind: Literal["file", "recovered", "faint"]
    tolerance: float = field(default=math.inf, repr=False, compare=False)
    # The pixels are just as a decoder left them; and how that decoder upsampled chroma.
    _is_exact: bool = field(default=False, repr=False, compare=False)
    _upsampler: str = field(default="bilinear", repr=False, compare=False)
    _resize: Resize | None = field(default=None, repr=False, compare=False)
    # A later change of brightness or contrast has moved the blocks' means off their lattice.
    _is_relit: bool = field(default=False, repr=False, compare=False)
    # Its chroma's grid showed so weakly that it may be chance.
    _is_chroma_weak: bool = field(default=False, repr=False, compare=False)
    # If the solver was tried, for luma and any chroma: its expected error, over about that
    # which this save did.
    _doubts: tuple[float, ...] = field(default=(), repr=False, compare=False)

    @property
    def _placement(self) -> Resize:
        """Its resize, or one that only moves its grid to its offset."""
        return self._resize or Resize((1.0, 1.0), self.offset, "bilinear")

    def shares_grid(self, other: "Compression") -> bool:
        """Whether the two saves' blocks coincide."""
        return not any((a - b) % 8 for a, b in zip(self.offset, other.offset, strict=True))

    def __str__(self) -> str:
        layout = f" {self.subsampling}" if self.subsampling else ""
        if self._resize is not None:
            (_, scale), angle = self._resize.scales, math.degrees(self._resize.angle)
            turn = f" and turned by {angle:.1f}°" * bool(angle)
            return f"quality {self.quality}{layout} resized by {scale:.3g}{turn}"
        place = f" at offset {self.offset}" if any(self.offset) else ""
        return f"quality {self.quality}{layout}{place}"


class Finding(NamedTuple):
    """The facts about one rectangle, before any of them is judged.

    Attributes:
        saves: those whose grids were found, the last one first.
        log_odds, level: of damage from before all of those, with that of a faint one.
        unfitted: the share of the rectangle that does not lie on the earliest of those grids.
        odds_of_whole: the image's log odds, if every side of the rectangle cuts through detail.
    """

    box: Box
    saves: tuple[Compression, ...]
    log_odds: float = -math.inf
    level: float = 0.0
    unfitted: float = 0.0
    odds_of_whole: float = math.inf


class Findings(NamedTuple):
    """The facts about one image. `last_save` is one that all of it went through.

    `loss` is its entry in `Picture.losses`, if it has one.
    """

    size: tuple[int, int]
    channels: int
    loss: float | None
    last_save: Compression | None
    parts: tuple[Finding, ...]


@dataclass(frozen=True)
class Region:
    """One picture inside an image, with a history of its own.

    Attributes:
        box: (top, left, height, width) in the stored image, before orientation.
        route, compressions, strength: as in `History`.
        scale: the resize that is undone, or None.
    """

    box: Box
    route: Route
    compressions: tuple[Compression, ...]
    scale: float | None
    strength: int
    _unfitted: float = field(default=0.0, repr=False, compare=False)


@dataclass(frozen=True)
class History:
    """What an image has been through. The first three fields are those of its largest region.

    Attributes:
        route: "clean", "once", "earlier grid" or "grid-free".
        compressions: each save that was found, the last one first.
        strength: 0 to 100; what `restore` uses unless it is told otherwise.
        regions: each damaged picture inside it, the largest first; none if it is clean.
    """

    route: Route
    compressions: tuple[Compression, ...]
    strength: int
    regions: tuple[Region, ...] = ()
    _size: tuple[int, int] | None = field(default=None, repr=False, compare=False)
    _last_save: Compression | None = field(default=None, repr=False, compare=False)
    _is_web: bool = field(default=False, repr=False, compare=False)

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


def level_with_loss(seen: float, stated: float) -> float:
    """The level that the estimator sees, with a save's share in it as its file states it."""
    if not stated:
        return seen
    return math.sqrt(max(seen**2 - max(stated, _FINEST_SEEN) ** 2, 0) + stated**2)


def level_factor(scale: float) -> float:
    """What a resize does to a level: shrinking averages artefacts away, enlarging spreads them."""
    return min(scale, math.sqrt(scale))


def check_percentages(**values: float | None) -> None:
    """Refuse a strength or a texture outside its range."""
    for name, value in values.items():
        if value is not None and not 0 <= value <= 100:
            raise ValueError(f"{name} must be from 0 to 100, not {value}")
