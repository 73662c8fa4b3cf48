"""Undoing JPEG damage: `decode` stays inside the bins of a file, `restore` takes any image."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import JpegError, JpegWarning

if TYPE_CHECKING:
    from .history.record import History
    from .integrations.pipelines import ImageLoader, Restore, collate
    from .jpeg.coefficients import JpegCoefficients
    from .jpeg.encoder import compress
    from .jpeg.recovery import from_pixels
    from .model.decoder import LERaG
    from .pipeline.api import (
        analyse,
        decode,
        decode_many,
        decode_to_file,
        restore,
        restore_many,
        restore_to_file,
        save,
    )
    from .reading.jpeg.reader import read_jpeg
    from .restorer import Restorer

__version__ = "0.3.0"
__all__ = [
    "History",
    "ImageLoader",
    "JpegCoefficients",
    "JpegError",
    "JpegWarning",
    "LERaG",
    "Restore",
    "Restorer",
    "analyse",
    "collate",
    "compress",
    "decode",
    "decode_many",
    "decode_to_file",
    "from_pixels",
    "read_jpeg",
    "restore",
    "restore_many",
    "restore_to_file",
    "save",
]

# Imported on first use, so that `lerag --help` does not wait for torch.
_HOMES = {
    "History": "history.record",
    "ImageLoader": "integrations.pipelines",
    "JpegCoefficients": "jpeg.coefficients",
    "LERaG": "model.decoder",
    "Restore": "integrations.pipelines",
    "Restorer": "restorer",
    "analyse": "pipeline.api",
    "collate": "integrations.pipelines",
    "compress": "jpeg.encoder",
    "decode": "pipeline.api",
    "decode_many": "pipeline.api",
    "decode_to_file": "pipeline.api",
    "from_pixels": "jpeg.recovery",
    "read_jpeg": "reading.jpeg.reader",
    "restore": "pipeline.api",
    "restore_many": "pipeline.api",
    "restore_to_file": "pipeline.api",
    "save": "pipeline.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
