"""Reading a JPEG file's coefficients and tables."""

import torch
from torch import Tensor

from ..errors import JpegError
from ..metadata.record import Metadata
from .coefficients import JpegCoefficients
from .markers import parse
from .metadata import read_metadata
from .scans import read_scans
from .source import (
    MAX_MEGAPIXELS,
    MAX_SCANS,
    Limits,
    Source,
    naming,
    source_bytes,
    source_name,
    warn,
)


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


def read_with_metadata(
    data: bytes, name: str | None, limits: Limits
) -> tuple[JpegCoefficients, Metadata]:
    """`read_jpeg` on a file's content, and the metadata too."""
    with naming(name):
        header = parse(data, limits.max_scans)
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
        table = torch.tensor(header.tables.get(number, [1] * 64), dtype=torch.float32).view(8, 8)
        if not table.all():
            if plane[..., table == 0].any():
                doubt = doubt or "a quantization step of 0 erases some of the image data"
            plane[..., table == 0] = 0
            table = _without_zeros(table)
        tables.append(table[None])
    if damage or doubt:
        warn(name, f"{damage}; decoding what is there" if damage else f"{doubt}; it may be corrupt")
    metadata = read_metadata(header)
    layout = (header.sampling, header.size, header.colour_space, metadata.orientation)
    return JpegCoefficients(tuple(indices), tuple(tables), *layout), metadata


def _without_zeros(table: Tensor) -> Tensor:
    """A step of 0 states no bin, so that frequency counts as zero, as coarse as its neighbours."""
    neighbours = torch.max_pool2d(table[None], 3, stride=1, padding=1)[0]
    return torch.where(table == 0, neighbours.clamp(min=1), table)
