"""Reading a JPEG file's coefficients and tables."""

import re
import warnings

import torch

from ..errors import JpegError, JpegWarning
from .coefficients import JpegCoefficients
from .libjpeg import read_indices
from .markers import Header, parse
from .metadata import Metadata, read_metadata
from .source import MAX_MEGAPIXELS, MAX_SCANS, Source, naming, source_bytes, source_name

_STRAY_BYTES = re.compile(r"(\d+) extraneous bytes before marker")
_HARMLESS_STRAY_BYTES = 16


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
    return read_with_metadata(
        source, allow_damaged=allow_damaged, max_megapixels=max_megapixels, max_scans=max_scans
    )[0]


def read_with_metadata(
    source: Source,
    *,
    allow_damaged: bool = False,
    max_megapixels: float = MAX_MEGAPIXELS,
    max_scans: int = MAX_SCANS,
) -> tuple[JpegCoefficients, Metadata]:
    """`read_jpeg`, and the metadata too."""
    with naming(source):
        header = parse(source_bytes(source), max_scans)
        height, width = header.size
        if height * width > max_megapixels * 1e6:
            raise JpegError(
                f"{width}x{height} is over the limit of {max_megapixels:g} megapixels; "
                "raise max_megapixels to decode it"
            )
        damage = header.damage
        if damage is None or allow_damaged:
            planes, complaint = read_indices(header.stream, header.block_counts)
            damage = damage or _damage_in(complaint, header)
        if damage and not allow_damaged:
            raise JpegError(f"{damage}; allow_damaged decodes what is there")
    if damage:
        name = source_name(source) or "JPEG data"
        warnings.warn(f"{name}: {damage}; decoding what is there", JpegWarning, stacklevel=3)

    metadata = read_metadata(header)
    # A component that no scan reached is all zeros, whatever its table.
    tables = [header.tables.get(number, [1] * 64) for number in range(len(planes))]
    jpeg = JpegCoefficients(
        indices=tuple(torch.from_numpy(plane)[None] for plane in planes),
        tables=tuple(torch.tensor(table, dtype=torch.float32).view(1, 8, 8) for table in tables),
        sampling=header.sampling,
        size=header.size,
        colour_space=header.colour_space,
        orientation=metadata.orientation,
    )
    return jpeg, metadata


def _damage_in(complaint: str, header: Header) -> str | None:
    """Put libjpeg's warning in our words, unless it is about an encoder's padding."""
    if not complaint:
        return None
    if stray := _STRAY_BYTES.search(complaint):
        # Corruption that ends a scan early also leaves bytes over, but many, and varied ones.
        count = int(stray[1])
        tails = (bytes(piece[-count:]) for piece in header.stream if isinstance(piece, memoryview))
        if count <= _HARMLESS_STRAY_BYTES or any(
            len(tail) == count and len(set(tail)) == 1 for tail in tails
        ):
            return None
    reason = complaint.removeprefix("Corrupt JPEG data: ")
    is_short = "premature end" in reason.lower() or "0xd9 instead of" in reason
    return f"{'truncated or corrupt' if is_short else 'corrupt'} image data ({reason})"
