"""From CMYK to the RGB that a viewer shows."""

import io
from functools import lru_cache
from typing import Any

from PIL import Image
from torch import Tensor

from ..jpeg.colour import inks_to_rgb
from ..support.images import from_pillow, to_8_bits


def to_display(image: Tensor, profile: bytes | None) -> Tensor:
    """Convert CMYK (4, H, W) to sRGB, through its profile if that works. Others pass through."""
    if len(image) != 4 or not profile or (transform := _transform(profile)) is None:
        return inks_to_rgb(image)
    inks = to_8_bits(image).permute(1, 2, 0).cpu().numpy()
    picture = Image.frombytes("CMYK", (image.shape[2], image.shape[1]), inks.tobytes())
    return from_pillow(transform.apply(picture)).to(image) / 255


@lru_cache(maxsize=4)
def _transform(profile: bytes) -> Any:
    from PIL import ImageCms

    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        return ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), "CMYK", "RGB")
    except (OSError, ImageCms.PyCMSError):
        return None
