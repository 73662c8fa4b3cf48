"""A before/after picture."""

from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ..jpeg.orientation import orient
from ..reading.picture import Picture, part_of, plain, size_of, to_unit_range, unit_of
from ..support.images import to_8_bits, to_pillow
from .inks import to_display

_LARGEST_SIDE = 1024
_GAP, _CAPTION = 8, 28


def before_and_after(picture: Picture, restored: Tensor) -> Image.Image:
    """A large image shows its centre, since shrinking would hide the blocks."""
    spans = []
    for extent, unit in zip(size_of(picture.stored), unit_of(picture.stored), strict=True):
        start = max(extent - _LARGEST_SIDE, 0) // (2 * unit) * unit
        spans.append(slice(start, min(start + _LARGEST_SIDE, extent)))
    rows, columns = spans

    def shown(image: Tensor) -> Tensor:
        image = to_display(image, picture.metadata.icc)
        if picture.alpha is not None:
            image = 1 + (image - 1) * to_unit_range(picture.alpha[:, rows, columns])
        return orient(image, picture.metadata.orientation)

    before = plain(part_of(picture.stored, rows, columns))[0]
    return side_by_side({"Before": shown(before), "LERaG": shown(restored[:, rows, columns])})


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
