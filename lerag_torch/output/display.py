"""From CMYK and XYB to the RGB that a viewer shows."""

import io
from functools import lru_cache
from typing import Any

import torch
from PIL import Image
from torch import Tensor

from ..jpeg.colour import inks_to_rgb
from ..metadata.profiles import is_xyb
from ..support.images import from_pillow, to_8_bits


def to_display(image: Tensor, profile: bytes | None) -> Tensor:
    """Convert CMYK or XYB (C, H, W) to sRGB, through its profile if that works. Others pass."""
    if len(image) == 3 and profile and is_xyb(profile):
        return _from_xyb(image, profile)
    if len(image) != 4 or not profile or (transform := _transform(profile)) is None:
        return inks_to_rgb(image)
    inks = to_8_bits(image).permute(1, 2, 0).cpu().numpy()
    picture = Image.frombytes("CMYK", (image.shape[2], image.shape[1]), inks.tobytes())
    return from_pillow(transform.apply(picture)).to(image) / 255


def _from_xyb(image: Tensor, profile: bytes) -> Tensor:
    """In 16 bits, since a level of XYB can be many of RGB."""
    import imagecodecs

    levels = (image.clamp(0, 1) * 65535).round().permute(1, 2, 0).cpu().numpy().astype("u2", "C")
    exact = imagecodecs.CMS.FLAGS.NOOPTIMIZE
    try:
        levels = imagecodecs.cms_transform(
            levels,
            profile,
            imagecodecs.cms_profile("srgb"),
            colorspace="rgb",
            outcolorspace="rgb",
            flags=exact,
        )
    except imagecodecs.CmsError as error:
        raise ValueError(f"its XYB colour profile is corrupt ({error})") from None
    return torch.from_numpy(levels.astype("f4")).permute(2, 0, 1).to(image) / 65535


@lru_cache(maxsize=4)
def _transform(profile: bytes) -> Any:
    from PIL import ImageCms

    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        return ImageCms.buildTransform(source, ImageCms.createProfile("sRGB"), "CMYK", "RGB")
    except (OSError, ImageCms.PyCMSError):
        return None
