"""A soft JPEG decoder: a better point inside every quantization bin than its centre."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import JpegError, JpegWarning

if TYPE_CHECKING:
    from .pipeline.decoding import decode
    from .integrations.pipelines import ImageLoader, Restore
    from .jpeg.coefficients import JpegCoefficients
    from .jpeg.encoder import compress
    from .jpeg.reader import read_jpeg
    from .jpeg.recovery import from_pixels
    from .model.decoder import LERaG
    from .output.saving import decode_to_file, save

__version__ = "0.1.0"
__all__ = [
    "ImageLoader",
    "JpegCoefficients",
    "JpegError",
    "JpegWarning",
    "LERaG",
    "Restore",
    "compress",
    "decode",
    "decode_to_file",
    "from_pixels",
    "read_jpeg",
    "save",
]

# Imported on first use, so that `lerag --help` does not wait for torch.
_HOMES = {
    "ImageLoader": "integrations.pipelines",
    "JpegCoefficients": "jpeg.coefficients",
    "LERaG": "model.decoder",
    "Restore": "integrations.pipelines",
    "compress": "jpeg.encoder",
    "decode": "pipeline.decoding",
    "decode_to_file": "output.saving",
    "from_pixels": "jpeg.recovery",
    "read_jpeg": "jpeg.reader",
    "save": "output.saving",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
