"""Undoing JPEG damage: `decode` stays inside the bins of a file, `restore` takes any image."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import JpegError, JpegWarning

if TYPE_CHECKING:
    from .integrations.pipelines import ImageLoader, Restore
    from .jpeg.coefficients import JpegCoefficients
    from .jpeg.encoder import compress
    from .jpeg.reader import read_jpeg
    from .jpeg.recovery import from_pixels
    from .model.decoder import LERaG
    from .pipeline.api import analyse, decode, decode_to_file, restore, save

__version__ = "0.1.0"
__all__ = [
    "ImageLoader",
    "JpegCoefficients",
    "JpegError",
    "JpegWarning",
    "LERaG",
    "Restore",
    "analyse",
    "compress",
    "decode",
    "decode_to_file",
    "from_pixels",
    "read_jpeg",
    "restore",
    "save",
]

# Imported on first use, so that `lerag --help` does not wait for torch.
_HOMES = {
    "ImageLoader": "integrations.pipelines",
    "JpegCoefficients": "jpeg.coefficients",
    "LERaG": "model.decoder",
    "Restore": "integrations.pipelines",
    "analyse": "pipeline.api",
    "compress": "jpeg.encoder",
    "decode": "pipeline.api",
    "decode_to_file": "pipeline.api",
    "from_pixels": "jpeg.recovery",
    "read_jpeg": "jpeg.reader",
    "restore": "pipeline.api",
    "save": "pipeline.api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
