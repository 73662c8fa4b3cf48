"""Reading a JPEG file's coefficients and tables."""

import torch
from torch import Tensor

from ...errors import JpegError
from ...jpeg.coefficients import JpegCoefficients, with_cositing
from ...jpeg.siting import find_cositing
from ...metadata.exif import Exif
from ...metadata.record import Metadata
from ...picture import Picture
from ..jpeg_xl import original_jpeg
from ..signatures import SOI, format_of
from ..source import (
    MAX_MEGAPIXELS,
    MAX_SCANS,
    Limits,
    Source,
    decoding,
    naming,
    source_bytes,
    source_name,
    warn,
)
from .header import APP1, APP2, Header
from .markers import parse
from .metadata import read_metadata
from .scans import read_scans

# Streams put a short header between their frames.
_LONGEST_GAP = 1024


def read_jpeg(
    source: Source,
    *,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> JpegCoefficients:
    """Read the quantization indices and tables of a file, as a batch of one on the CPU.

    Args:
        source: a path, bytes, a binary file, or a 1-D uint8 tensor.
        allow_damaged: read what a truncated or corrupt file holds, with a `JpegWarning`.
        max_megapixels: refuse larger images, before allocating anything for them.
        max_scans: refuse files with more scans.

    Raises:
        JpegError: the source is not a supported, intact JPEG within the limits.
    """
    limits = Limits(allow_damaged, max_megapixels, max_scans)
    return read_with_metadata(source_bytes(source), source_name(source), limits)[0]


def jpeg_picture(data: bytes, name: str | None, limits: Limits) -> Picture:
    """The picture in a JPEG file's content."""
    jpeg, metadata = read_with_metadata(data, name, limits)
    if Exif(metadata.exif).says_cosited():
        jpeg = with_cositing(jpeg, find_cositing(jpeg))
    return Picture(metadata=metadata, name=name, jpeg=jpeg)


def read_with_metadata(
    data: bytes, name: str | None, limits: Limits
) -> tuple[JpegCoefficients, Metadata]:
    """`read_jpeg` on a file's content, and the metadata too."""
    with naming(name):
        if not data.startswith(SOI) and format_of(data) == "JPEG XL":
            with decoding("JPEG XL"):
                data = original_jpeg(data, limits) or data
        header = parse(data, limits.max_scans)
        (metadata := read_metadata(header)).check_size()
        limits.check_size(*header.size)
        damage, doubt = header.damage, None
        if damage is None or limits.allow_damaged:
            planes, scan_damage, doubt = read_scans(header)
            damage = damage or scan_damage
        if damage and not limits.allow_damaged:
            raise JpegError(f"{damage}; allow_damaged decodes what is there")

    indices, tables = [torch.from_numpy(plane)[None] for plane in planes], []
    for number, plane in enumerate(indices):
        # A component that no scan reached is all zeros, whatever its table.
        table = torch.tensor(
            header.tables.get(number, [1] * 64), dtype=torch.float32, device="cpu"
        ).view(8, 8)
        if not table.all():
            if plane[..., table == 0].any():
                doubt = doubt or "a quantization step of 0 erases some of the image data"
            plane[..., table == 0] = 0
            table = _without_zeros(table)
        tables.append(table[None])
    if damage or doubt:
        warn(name, f"{damage}; decoding what is there" if damage else f"{doubt}; it may be corrupt")
    if _has_more_frames(data, header):
        warn(name, "this file holds several JPEG frames; only the first is used")
    layout = (header.sampling, header.size, header.colour_space, metadata.orientation)
    return JpegCoefficients(tuple(indices), tuple(tables), *layout), metadata


def _has_more_frames(data: bytes, header: Header) -> bool:
    """Cameras also append previews and gain maps, but those are announced, and are not alike."""
    if (start := data.find(SOI + b"\xff", header.end)) < 0:
        return False
    try:
        following = parse(data[start:], MAX_SCANS)
    except JpegError:
        return False
    if (following.size, following.sampling) == (header.size, header.sampling):
        return True
    is_announced = header.payloads(APP2, b"MPF\0") or header.payloads(APP1, b"")
    return header.has_end_marker and start - header.end < _LONGEST_GAP and not is_announced


def _without_zeros(table: Tensor) -> Tensor:
    """A step of 0 states no bin, so that frequency counts as zero, as coarse as its neighbours."""
    neighbours = torch.max_pool2d(table[None], 3, stride=1, padding=1)[0]
    return torch.where(table == 0, neighbours.clamp(min=1), table)
