"""Lossless images for training and measuring."""

import io
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from .files import PathLike

_LOSSLESS_SUFFIXES = {".png", ".bmp", ".tif", ".tiff", ".ppm", ".pgm", ".webp"}


def find_images(folder: PathLike) -> list[Path]:
    """The lossless images under `folder`, in a fixed order."""
    root = Path(folder)
    if not root.is_dir():
        raise ValueError(f"{root}: no such folder")
    paths = sorted(
        path
        for path in root.rglob("*")
        if path.suffix.lower() in _LOSSLESS_SUFFIXES and path.is_file() and path.name[0] != "."
    )
    if not paths:
        raise ValueError(f"{root}: holds no lossless images (PNG, BMP, TIFF, PPM or WebP)")
    return paths


def load_image(path: Path, gray: bool = False) -> Tensor:
    """An image as uint8 (1 or 3, H, W)."""
    try:
        with Image.open(path) as image:
            if image.mode.startswith("I"):
                # Pillow would clip 16-bit gray to 255 in place of scaling it.
                levels = (np.asarray(image) / 257).round().clip(0, 255).astype(np.uint8)
                return from_pillow(Image.fromarray(levels))
            is_gray = Image.getmodebase(image.mode) == "L"
            pixels = from_pillow(image.convert("L" if is_gray else "RGB"))
            return to_gray(pixels) if gray else pixels
    except (OSError, SyntaxError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path}: cannot be read as an image ({error})") from error


def to_gray(image: Tensor) -> Tensor:
    """The luma of a uint8 image, rounded as Pillow does."""
    return from_pillow(to_pillow(image).convert("L"))


def from_pillow(image: Image.Image) -> Tensor:
    """A Pillow image as uint8 (C, H, W)."""
    return torch.from_numpy(np.atleast_3d(np.array(image))).permute(2, 0, 1)


def to_pillow(image: Tensor) -> Image.Image:
    """The inverse of `from_pillow`, for gray and RGB."""
    pixels = image.permute(1, 2, 0).cpu().numpy()
    return Image.fromarray(pixels[..., 0] if len(image) == 1 else pixels)


def to_8_bits(images: Tensor) -> Tensor:
    """Round [0, 1] to uint8."""
    return (images.clamp(0, 1) * 255).round().to(torch.uint8)


def encode_jpeg(image: Tensor, quality: int, subsampling: str = "4:2:0") -> bytes:
    """A real JPEG file of a uint8 image, written by Pillow."""
    file = io.BytesIO()
    options = {"subsampling": subsampling} if len(image) == 3 else {}
    to_pillow(image).save(file, "JPEG", quality=quality, **options)
    return file.getvalue()


def plain_decode(data: bytes) -> Tensor:
    """What Pillow makes of a gray or RGB JPEG, as uint8 (C, H, W)."""
    return from_pillow(Image.open(io.BytesIO(data)))
