"""A before/after picture."""

from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ..support.images import to_8_bits, to_pillow
from ..jpeg.coefficients import JpegCoefficients, crop, largest_factors
from ..jpeg.colour import inks_to_rgb
from ..jpeg.dct import BLOCK
from ..jpeg.hard_decoder import hard_decode
from ..jpeg.orientation import orient

_LARGEST_SIDE = 1024
_GAP, _CAPTION = 8, 28


def before_and_after(jpeg: JpegCoefficients, restored: Tensor) -> Image.Image:
    """Both decodes. A large image shows its centre, since shrinking would hide the blocks."""
    starts = (
        max(extent - _LARGEST_SIDE, 0) // (2 * BLOCK * factor) * BLOCK * factor
        for extent, factor in zip(jpeg.size, largest_factors(jpeg), strict=True)
    )
    rows, columns = (
        slice(start, min(start + _LARGEST_SIDE, extent))
        for start, extent in zip(starts, jpeg.size, strict=True)
    )
    panels = {
        "JPEG": hard_decode(crop(jpeg, rows, columns))[0],
        "LERaG": restored[:, rows, columns],
    }
    return side_by_side(
        {name: inks_to_rgb(orient(image, jpeg.orientation)) for name, image in panels.items()}
    )


def side_by_side(panels: dict[str, Tensor]) -> Image.Image:
    """Equally sized (C, H, W) images in [0, 1], each under its caption."""
    height, width = next(iter(panels.values())).shape[1:]
    sheet = Image.new("RGB", (len(panels) * (width + _GAP) - _GAP, height + _CAPTION), "white")
    pen, font = ImageDraw.Draw(sheet), ImageFont.load_default(18)
    for number, (caption, image) in enumerate(panels.items()):
        left = number * (width + _GAP)
        sheet.paste(to_pillow(to_8_bits(image)), (left, _CAPTION))
        pen.text((left + 2, 3), caption, "black", font)
    return sheet
