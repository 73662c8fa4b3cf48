"""What is to be done about a history, as plain data. Needs no torch."""

from dataclasses import replace
from typing import Literal, NamedTuple

from .record import Box, Compression, Corner, Table


class ThroughBins(NamedTuple):
    """Recover a save's indices from the pixels, and decode the blocks that fit them.

    Attributes:
        from_plain: read them from the plain picture, and not from what earlier steps made of it.
    """

    box: Box
    save: Compression
    from_plain: bool = False


class ThroughBoth(NamedTuple):
    """Solve for the indices of a save that fit the bins of the last, and decode those."""

    box: Box
    save: Compression
    last: Compression


class UnderLimits(NamedTuple):
    """Run the grid-free restorer.

    Attributes:
        last: the save that was just undone, if any.
        faint: the save whose grid it is to work on, if any.
        where: "all" of the box; what the map calls "damaged"; the blocks that "fitted" the step
            through the bins; or what is damaged and was left "unfitted" by that step.
        mapped_level: the level to which the map's own levels are compared.
        is_web: the pixels come straight from a lossy WebP or AVIF file.
    """

    box: Box
    level: float
    last: Compression | None = None
    where: Literal["all", "damaged", "fitted", "unfitted"] = "all"
    mapped_level: float = 1.0
    faint: Compression | None = None
    chroma_only: bool = False
    is_web: bool = False

    @property
    def reads_map(self) -> bool:
        """Whether it needs the damage map."""
        return self.where in ("damaged", "unfitted")


class WithGrain(NamedTuple):
    """Add texture, as for a save with this luma table and a corner of its grid at `offset`."""

    box: Box
    texture: float
    table: Table
    offset: Corner


Step = ThroughBins | ThroughBoth | UnderLimits | WithGrain


class Plan(NamedTuple):
    """Steps run in order of their rank, and those of one rank never overlap.

    Attributes:
        decodes_file: begin by decoding the file's own coefficients.
        share: how far the result is to move from the plain picture, from 0 to 1.
        last_save: the one that the damage map is to look past.
        texture: to add inside the file's own bins.
        origin: where the image's corner lies in the whole, if it is a tile.
    """

    decodes_file: bool = False
    steps: tuple[tuple[int, Step], ...] = ()
    share: float = 1.0
    last_save: Compression | None = None
    texture: float = 0
    origin: Corner = (0, 0)

    @property
    def reads_map(self) -> bool:
        """Whether any step needs the damage map."""
        return any(isinstance(step, UnderLimits) and step.reads_map for _, step in self.steps)

    def within(self, part: Box) -> "Plan":
        """The plan for a part of the image, counted from that part's corner."""
        corner, steps = (part.top, part.left), []
        for rank, step in self.steps:
            if (box := step.box.overlap(part)) is not None:
                saves: dict[str, object] = {
                    name: _seen_from(value, corner)
                    for name, value in step._asdict().items()
                    if isinstance(value, Compression)
                }
                if isinstance(step, WithGrain):
                    saves["offset"] = (step.offset[0] - part.top, step.offset[1] - part.left)
                steps.append((rank, step._replace(box=box.moved(-part.top, -part.left), **saves)))  # type: ignore[arg-type]
        last_save = self.last_save and _seen_from(self.last_save, corner)
        return self._replace(steps=tuple(steps), last_save=last_save, origin=corner)


def _seen_from(save: Compression, corner: Corner) -> Compression:
    resize = save._resize and save._resize.moved(-corner[0], -corner[1])
    offset = (save.offset[0] - corner[0], save.offset[1] - corner[1])
    return replace(save, offset=offset, _resize=resize)
