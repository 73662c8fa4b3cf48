"""The sizes of the trained loops."""

from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Architecture:
    """The size of one trained loop. The defaults are what a file of format 1 leaves unsaid.

    Attributes:
        graph_stages: how many stages have a graph step, counted from the last backwards.
        graph_gap: the number of one of those that goes without it after all, counted from 0.
        neighbours: how many pixels that graph joins each to, 4 or 8.
        context: the channels of a branch on the grid of blocks, by which each stage sees further.
        context_stages: how many stages have that branch, counted from the first; None for all.
        similar: how many graphs of similar cells each stage has.
        mapped: a grid-free loop reads the damage map, and sets the width of its own limits.
        polish: the channels of a grid-free chroma loop's last step, at full size.
        rank: if not 0, that of each stage's lean `Mixer`.
        frugal: no stage reads where in their bins the coefficients lie, or nudges the pixels, and
            logarithms and edge weights are piecewise linear. Those earn least for their time.
        reads_signs: the first state reads the signs of the indices, and not only their sizes.
        views: how many flips of the planes are restored and averaged, from 1 to 4.
        turned: those views are quarter turns, and not flips.
        restrained: chroma has a layer that holds its upsampling back.
    """

    stages: int
    channels: int
    atoms: int
    patch: int
    graph_stages: int
    sparse: bool = True
    views: int = 1
    restrained: bool = False
    graph_gap: int | None = None
    context: int = 0
    similar: int = 0
    mapped: bool = False
    polish: int = 0
    rank: int = 0
    frugal: bool = False
    reads_signs: bool = True
    neighbours: int = 8
    turned: bool = False
    context_stages: int | None = None

    def has_context(self, stage: int) -> bool:
        """Whether the stage of this number has a block context."""
        return self.context > 0 and (self.context_stages is None or stage < self.context_stages)

    def has_graph(self, stage: int) -> bool:
        """Whether the stage of this number has a graph step."""
        return stage >= self.stages - self.graph_stages and stage != self.graph_gap

    def with_stages(self, stages: int) -> "Architecture":
        """The same, with stages added or removed at the end."""
        graph_stages = self.graph_stages and max(self.graph_stages + stages - self.stages, 1)
        gap = self.graph_gap if self.graph_gap != stages - 1 else None
        return replace(self, stages=stages, graph_stages=graph_stages, graph_gap=gap)


_LUMA = Architecture(stages=5, channels=64, atoms=128, patch=8, graph_stages=4)
_CHROMA = Architecture(stages=4, channels=64, atoms=48, patch=8, graph_stages=4, restrained=True)
_SMALL = Architecture(2, channels=32, atoms=48, patch=8, graph_stages=1)
_FAST = replace(_SMALL, frugal=True, reads_signs=False)
_RICH = replace(_LUMA, turned=True, context=128, similar=2)
# Luma and chroma of each trained preset.
ARCHITECTURES = {
    "best": (
        replace(_RICH, stages=8, graph_stages=7, views=2, context_stages=6),
        replace(_CHROMA, views=4, turned=True, context=128, similar=2),
    ),
    "balanced": (replace(_LUMA, atoms=96, graph_gap=2, rank=48, frugal=True), _CHROMA),
    "fast": (
        replace(_FAST, rank=24, neighbours=4),
        replace(_FAST, stages=1, atoms=32, graph_stages=0, restrained=True, rank=16),
    ),
}
_GRID_FREE = replace(_LUMA, graph_stages=5, context=64, mapped=True)
_SMALL_GRID_FREE = replace(_SMALL, atoms=64, mapped=True)
# The same for the grid-free restorers.
GRID_FREE_ARCHITECTURES = {
    "balanced": (_GRID_FREE, replace(_GRID_FREE, stages=4, atoms=48, graph_stages=4, polish=32)),
    "fast": (_SMALL_GRID_FREE, replace(_SMALL_GRID_FREE, stages=1, atoms=32, graph_stages=0)),
}
GRID_FREE_ARCHITECTURES["best"] = GRID_FREE_ARCHITECTURES["balanced"]
