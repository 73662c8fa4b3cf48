"""Putting a finished image into its destination."""

import os
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

from torch import Tensor

from ..metadata import xmp
from ..metadata.record import Metadata
from ..reading.source import warn
from ..support.files import PathLike, atomic_write, check_destination, is_same_file
from .encoding import Pixels, to_pixels, write_pixels
from .formats import Encoding

Destination = PathLike | BinaryIO


class Output(NamedTuple):
    """All that a file will hold."""

    pixels: Pixels
    encoding: Encoding
    metadata: Metadata


def prepare(
    image: Tensor, alpha: Tensor | None, metadata: Metadata, encoding: Encoding, name: str | None
) -> Output:
    """Round and turn an image as the input `name` stored it, and make its metadata true of that."""
    pixels = to_pixels(image, alpha, encoding, metadata)
    metadata = Metadata() if encoding.strip else metadata.upright()
    packet, dropped = xmp.without_claims(metadata.xmp or b"")
    if dropped:
        warn(name, f"its {' and '.join(dropped)} cannot be carried over to the output")
    return Output(pixels, encoding, replace(metadata, xmp=packet or None))


def check_target(destination: Destination, source_name: str | None, overwrite: bool) -> Path | None:
    """The destination's path, if it has one, once it has proved safe."""
    if not isinstance(destination, str | os.PathLike):
        return None
    path = Path(destination)
    if source_name and is_same_file(path, Path(source_name)):
        raise ValueError(f"{path}: is the input, which is never overwritten")
    check_destination(path, overwrite)
    return path


def write(
    output: Output, destination: Destination, overwrite: bool, modified_ns: int | None = None
) -> None:
    """Write to a path atomically, and give it a modification time; or to an open file."""
    if isinstance(destination, str | os.PathLike):
        with atomic_write(destination, overwrite, modified_ns) as file:
            write_pixels(file, *output)
    else:
        write_pixels(destination, *output)
