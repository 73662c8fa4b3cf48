"""Images that are stored as pixels: PNG, WebP, TIFF and their like."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from PIL import Image, TiffImagePlugin, UnidentifiedImageError
from torch import Tensor

from ..errors import JpegError
from ..jpeg.orientation import unorient
from ..jpeg.signatures import other_format
from ..jpeg.source import Limits
from ..metadata.record import Metadata
from .picture import Picture
from .raster_metadata import raster_metadata

# Not all that Pillow has, since some of its readers start other programs.
_FORMATS = ("PNG", "WEBP", "TIFF", "BMP", "GIF", "PPM")
_PNG_DEPTH = 24
_SUBFILE_TYPE, _REDUCED = 254, 1
_WHITE_IS_ZERO, _SEPARATE_PLANES, _PREMULTIPLIED = 0, 2, 1


@contextmanager
def open_raster(data: bytes) -> Iterator[Image.Image]:
    """The image in a file's bytes. Whatever goes wrong in reading it becomes a `JpegError`."""
    if not data:
        raise JpegError("the file is empty")
    try:
        with Image.open(io.BytesIO(data), formats=_FORMATS) as image:
            yield image
    except JpegError:
        raise
    except UnidentifiedImageError:
        name = other_format(data)
        found = (
            f"{name} file that is damaged or not supported" if name else "no known kind of image"
        )
        raise JpegError(f"this is {found}; JPEG, PNG, WebP and TIFF can be read") from None
    except Image.DecompressionBombError as error:
        raise JpegError(f"over Pillow's limit: {error}") from None
    except (OSError, SyntaxError, ValueError, EOFError, RuntimeError, struct.error) as error:
        raise JpegError(f"truncated or corrupt image data ({error})") from None


def read_raster(data: bytes, limits: Limits, name: str | None) -> Picture:
    """The picture in a file's bytes, at its own depth."""
    with open_raster(data) as image:
        _check(image, limits)
        metadata = raster_metadata(image, data)
        if _is_deep(image, data):
            return Picture(*_deep_pixels(image, data), metadata, name)
        pixels, alpha = _pixels(image)
        if image.format == "TIFF":
            # Pillow turns these upright as it loads them.
            pixels = unorient(pixels, metadata.orientation)
            alpha = None if alpha is None else unorient(alpha, metadata.orientation)
        return Picture(pixels, alpha, metadata, name)


def from_image(image: Image.Image, limits: Limits, name: str | None) -> Picture:
    """The picture in a Pillow image."""
    _check(image, limits)
    try:
        pixels, alpha = _pixels(image)
    except OSError as error:
        raise JpegError(f"truncated or corrupt image data ({error})") from None
    # Only now, since loading a TIFF applies its orientation.
    exif = Image.Exif()
    exif.update({tag: value for tag, value in image.getexif().items() if tag == 0x112})
    metadata = Metadata(image.info.get("icc_profile"), exif.tobytes().removeprefix(b"Exif\0\0"))
    return Picture(pixels, alpha, metadata, name)


def split_alpha(image: Tensor) -> tuple[Tensor, Tensor | None]:
    """(C, H, W) as a batch of its colours, and the alpha that 2 or 4 channels end with."""
    return (image[None], None) if len(image) % 2 else (image[None, :-1], image[-1:])


def _check(image: Image.Image, limits: Limits) -> None:
    limits.check_size(image.height, image.width)
    frames = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    if frames > 1 and isinstance(image, TiffImagePlugin.TiffImageFile):
        pages, shown = 1, image.tell()
        for number in range(1, frames):
            image.seek(number)
            pages += not image.tag_v2.get(_SUBFILE_TYPE, 0) & _REDUCED
        image.seek(shown)
        if pages > 1:
            raise JpegError(f"this TIFF has {pages} pages; save each as a file of its own")
    elif frames > 1:
        raise JpegError(f"this is an animation of {frames} frames; only still images are restored")


def _pixels(image: Image.Image) -> tuple[Tensor, Tensor | None]:
    if image.mode.startswith("I") or image.mode == "F":
        levels = np.asarray(image)
        if image.mode == "F" or levels.min() < 0 or levels.max() >= 2**16:
            raise JpegError("only samples of up to 16 unsigned bits are supported")
        return torch.from_numpy(levels.astype(np.uint16))[None, None], None
    mode = "L" if Image.getmodebase(image.mode) == "L" else "RGB"
    mode = "CMYK" if image.mode == "CMYK" else mode + "A" * image.has_transparency_data
    levels = np.atleast_3d(np.array(image if image.mode == mode else image.convert(mode)))
    pixels = torch.from_numpy(levels).permute(2, 0, 1)
    return (pixels[None], None) if mode == "CMYK" else split_alpha(pixels)


def _is_deep(image: Image.Image, data: bytes) -> bool:
    """Whether it has 16 bits, which Pillow would cut to 8 in colour."""
    if isinstance(image, TiffImagePlugin.TiffImageFile):
        return 16 in image.tag_v2.get(TiffImagePlugin.BITSPERSAMPLE, ())
    return image.format == "PNG" and data[_PNG_DEPTH] == 16


def _deep_pixels(image: Image.Image, data: bytes) -> tuple[Tensor, Tensor | None]:
    import imagecodecs

    tags = getattr(image, "tag_v2", {})
    decode = imagecodecs.tiff_decode if image.format == "TIFF" else imagecodecs.png_decode
    levels = np.atleast_3d(decode(data))
    if levels.dtype != np.uint16:
        raise JpegError("only samples of up to 16 unsigned bits are supported")
    is_planar = tags.get(TiffImagePlugin.PLANAR_CONFIGURATION) == _SEPARATE_PLANES
    if not is_planar or Image.getmodebands(image.mode) == 1:
        levels = levels.transpose(2, 0, 1)
    if tags.get(TiffImagePlugin.PHOTOMETRIC_INTERPRETATION) == _WHITE_IS_ZERO:
        levels = ~levels
    if image.mode == "CMYK":
        return torch.from_numpy(levels)[None, :4], None
    if image.format == "TIFF":
        levels = levels[: Image.getmodebands(image.mode)]  # Further samples have no meaning here.
    if tags.get(TiffImagePlugin.EXTRASAMPLES) == (_PREMULTIPLIED,):
        for channel in levels[:-1]:
            channel[:] = (channel * (65535 / levels[-1].clip(1))).round().clip(max=65535)
    return split_alpha(torch.from_numpy(levels))
