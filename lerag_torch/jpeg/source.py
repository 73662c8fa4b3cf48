"""From a path, bytes, file or tensor to a JPEG's bytes. Needs no torch."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, TypeAlias

from ..errors import JpegError

if TYPE_CHECKING:
    from torch import Tensor

Source: TypeAlias = "str | os.PathLike[str] | bytes | bytearray | memoryview | BinaryIO | Tensor"

MAX_MEGAPIXELS = 250
# Ordinary progressive files have about 10. Each costs a pass over the image, however short it is.
MAX_SCANS = 100


def source_name(source: Source) -> str | None:
    """What to call a source in messages."""
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return os.fspath(name) if isinstance(name, str | os.PathLike) else None


def source_bytes(source: Source) -> bytes:
    """The whole content of a source."""
    if isinstance(source, str | os.PathLike):
        return Path(source).read_bytes()
    if isinstance(source, bytes | bytearray | memoryview):
        return bytes(source)
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(source, torch.Tensor):
        if source.dtype != torch.uint8 or source.ndim != 1:
            raise TypeError(
                "a tensor source holds a file's bytes as 1-D uint8; for pixels, use from_pixels"
            )
        return source.cpu().numpy().tobytes()
    if (read := getattr(source, "read", None)) is None:
        raise TypeError(
            f"expected a path, bytes, binary file or uint8 tensor, not {type(source).__name__}"
        )
    if "b" not in str(getattr(source, "mode", "b")) and hasattr(source, "encoding"):
        raise TypeError("the file must be open in binary mode")
    return bytes(read())


@contextmanager
def naming(source: Source) -> Iterator[None]:
    """Put the source's name in front of any `JpegError`."""
    try:
        yield
    except JpegError as error:
        if (name := source_name(source)) is None:
            raise
        raise JpegError(f"{name}: {error}") from None
