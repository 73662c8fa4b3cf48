"""What a JPEG's markers say."""

from dataclasses import dataclass, field
from typing import NamedTuple

APP0, APP1, APP2, APP13, APP14, COMMENT = 0xE0, 0xE1, 0xE2, 0xED, 0xEE, 0xFE
# Chroma's (vertical, horizontal) ratio to luma.
_SUBSAMPLING_NAMES: dict[tuple[float, float], str] = {
    (1, 1): "4:4:4",
    (2, 2): "4:2:0",
    (1, 2): "4:2:2",
    (2, 1): "4:4:0",
    (1, 4): "4:1:1",
    (2, 4): "4:1:0",
}


class Component(NamedTuple):
    """One entry of the frame header. `sampling` is (vertical, horizontal)."""

    identifier: int
    sampling: tuple[int, int]
    table_slot: int


class Scan(NamedTuple):
    """`segments` ends with the scan's header; `restarts` is how many markers its blocks need."""

    segments: bytes
    data: memoryview
    restarts: int


@dataclass
class Header:
    """What the markers say. `tables` has each scanned component's 64 steps, row by row."""

    size: tuple[int, int] = (0, 0)
    components: list[Component] = field(default_factory=list)
    progressive: bool = False
    arithmetic: bool = False
    tables: dict[int, list[int]] = field(default_factory=dict)
    # With their tables, these are the file without metadata, junk or trailing data.
    scans: list[Scan] = field(default_factory=list)
    metadata: list[tuple[int, bytes]] = field(default_factory=list)
    damage: str | None = None
    has_end_marker: bool = False
    # Where in the file its last segment or scan ends.
    end: int = 0

    def payloads(self, marker: int, signature: bytes) -> list[bytes]:
        """What follows `signature` in each metadata segment that starts with it."""
        return [
            payload[len(signature) :]
            for kind, payload in self.metadata
            if kind == marker and payload.startswith(signature)
        ]

    @property
    def sampling(self) -> tuple[tuple[int, int], ...]:
        """Each component's factors. Those of a lone component mean nothing, and read (1, 1)."""
        if len(self.components) == 1:
            return ((1, 1),)
        return tuple(component.sampling for component in self.components)

    @property
    def block_counts(self) -> list[tuple[int, int]]:
        """Each component's (rows, columns) of blocks."""
        most_rows, most_columns = map(max, zip(*self.sampling, strict=True))
        height, width = self.size
        return [
            (-(-height * rows // (8 * most_rows)), -(-width * columns // (8 * most_columns)))
            for rows, columns in self.sampling
        ]

    @property
    def colour_space(self) -> str:
        """libjpeg's rule: JFIF first, then Adobe's flag, then the component identifiers."""
        adobe = [payload[6] for payload in self.payloads(APP14, b"Adobe") if len(payload) > 6]
        if len(self.components) == 1:
            return "gray"
        if len(self.components) == 4:
            return "YCCK" if adobe and adobe[-1] != 0 else "CMYK"
        if any(len(payload) >= 9 for payload in self.payloads(APP0, b"JFIF\0")):
            return "YCbCr"
        if adobe:
            return "RGB" if adobe[-1] == 0 else "YCbCr"
        return "RGB" if bytes(each.identifier for each in self.components) == b"RGB" else "YCbCr"


def subsampling_name(sampling: tuple[tuple[int, int], ...]) -> str | None:
    """Such as "4:2:0"; None for gray, and for layouts without a name."""
    luma, *chroma = sampling[:3]
    if not chroma or chroma[0] != chroma[1]:
        return None
    return _SUBSAMPLING_NAMES.get((luma[0] / chroma[0][0], luma[1] / chroma[0][1]))
