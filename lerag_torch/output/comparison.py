"""A before/after picture."""

from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ..history.record import Box, History
from ..history.words import upright_box
from ..jpeg.orientation import orient
from ..picture import Picture, to_unit_range
from ..support.images import to_8_bits, to_pillow
from .display import to_display

_LARGEST_SIDE = 1024
_GAP, _CAPTION = 8, 28
_OUTLINE = (255, 0, 160)


def before_and_after(picture: Picture, restored: Tensor, history: History | None) -> Image.Image:
    """Pictures that were found inside the image are outlined on the left.

    A large image shows the middle of the largest, since shrinking would hide the blocks.
    """
    whole = Box(0, 0, *picture.size)
    boxes = [each.box for each in (history.regions if history else ()) if each.box != whole]
    focus, spans = boxes[0] if boxes else whole, []
    for at, own, extent, unit in zip(focus[:2], focus[2:], whole[2:], picture.unit, strict=True):
        start = min(at + (own - _LARGEST_SIDE) // 2, extent - _LARGEST_SIDE)
        start = max(start, 0) // unit * unit
        spans.append(slice(start, min(start + _LARGEST_SIDE, extent)))
    part, orientation = picture.part(*spans), picture.metadata.orientation

    def shown(image: Tensor) -> Tensor:
        image = to_display(image, picture.metadata.icc)
        if part.alpha is not None:
            image = 1 + (image - 1) * to_unit_range(part.alpha[0])
        return orient(image, orientation)

    before, after = shown(part.pixels()[0]), shown(restored[:, *spans])
    sheet = side_by_side({"Before": before, "LERaG": after})
    pen = ImageDraw.Draw(sheet)
    for box in boxes:
        if seen := box.moved(-spans[0].start, -spans[1].start).overlap(Box(0, 0, *part.size)):
            box = upright_box(seen, part.size, orientation).moved(_CAPTION, 0)
            pen.rectangle((box.left, box.top, box.right - 1, box.bottom - 1), outline=_OUTLINE)
    return sheet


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
