"""From a path, bytes, file or tensor to a file's bytes, within limits. Needs no torch."""

import io
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple, TypeAlias

from ..errors import HelperError, JpegError, JpegWarning
from .signatures import named

if TYPE_CHECKING:
    from torch import Tensor

Source: TypeAlias = "str | os.PathLike[str] | bytes | bytearray | memoryview | BinaryIO | Tensor"

MAX_MEGAPIXELS = 250
# Ordinary progressive files have about 10. Each costs a pass over the image, however short it is.
MAX_SCANS = 100


class Limits(NamedTuple):
    """What to accept; see `read_jpeg`."""

    allow_damaged: bool = False
    max_megapixels: float = MAX_MEGAPIXELS
    max_scans: int = MAX_SCANS

    def check_size(self, height: int, width: int) -> None:
        """Refuse an image that is too large, before anything is allocated for it."""
        if height * width > self.max_megapixels * 1e6:
            raise JpegError(
                f"{width}x{height} is over the limit of {self.max_megapixels:g} megapixels; "
                "raise max_megapixels to decode it"
            )


class NamedBytes(io.BytesIO):
    """A file's content, with what to call it in messages."""

    def __init__(self, data: bytes, name: str) -> None:
        super().__init__(data)
        self.name = name


def source_name(source: object) -> str | None:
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
def naming(name: str | None) -> Iterator[None]:
    """Put a source's name in front of any `JpegError`."""
    try:
        yield
    except JpegError as error:
        if name is None or str(error).startswith(f"{name}: "):
            raise
        raise JpegError(f"{name}: {error}") from None


@contextmanager
def decoding(kind: str | None = None, passing: type[Exception] = HelperError) -> Iterator[None]:
    """Around a library's work on a file. Each has errors of its own, of every type.

    Errors of the type `passing` are no fault of the file.
    """
    try:
        yield
    except (JpegError, MemoryError, Warning, passing):
        raise
    except Exception as error:
        if type(error).__name__ == "DecompressionBombError":
            raise JpegError(f"over Pillow's limit: {error}") from None
        where = f" in {named(kind)} file" if kind else ""
        cause = "" if type(error).__name__ == "UnidentifiedImageError" else f" ({error})"
        raise JpegError(f"truncated or corrupt image data{where}{cause}") from None


def needing(module: str, extra: str, kind: str) -> Any:
    """A library that only some files need."""
    try:
        return import_module(module)
    except ImportError:
        remedy = f'in the clone, run: pip install ".[{extra}]"'
        raise JpegError(f"reading {named(kind)} file needs the extra {extra}; {remedy}") from None


def warn(name: str | None, message: str) -> None:
    """Give a `JpegWarning` about a source."""
    warnings.warn(f"{name or 'image data'}: {message}", JpegWarning, stacklevel=3)
