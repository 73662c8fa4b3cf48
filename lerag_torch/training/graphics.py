"""Synthetic text and drawings, whose flat, clipped and saturated areas photos lack."""

import random
import string

from PIL import Image, ImageDraw, ImageFont
from torch import Tensor

from ..support.images import from_pillow

_SIDE = 192
_CHARACTERS = string.ascii_letters + string.digits + "      .,-()"


def draw_graphic(rng: random.Random) -> Tensor:
    """One random RGB picture as uint8 (3, 192, 192)."""

    def colour() -> tuple[int, ...]:
        kind = rng.random()
        if kind < 0.4:
            return (rng.choice((0, 255)),) * 3
        return tuple(rng.choice((0, 255)) if kind < 0.65 else rng.randrange(256) for _ in range(3))

    # Shapes drawn large and shrunk are antialiased; the rest keep hard edges.
    zoom = rng.choice((1, 3, 3))
    side = _SIDE * zoom
    canvas = Image.new("RGB", (side, side), colour())
    pen = ImageDraw.Draw(canvas)
    for _ in range(rng.randrange(2, 14)):
        xs, ys = ([rng.randrange(-side // 8, side * 9 // 8) for _ in range(3)] for _ in range(2))
        box = (min(xs), min(ys), max(xs), max(ys))
        width = rng.randint(zoom, 4 * zoom)
        fill = rng.choice((None, colour(), colour()))
        shape = rng.randrange(4)
        if shape == 0:
            pen.line(list(zip(xs, ys, strict=True)), colour(), width)
        elif shape == 1:
            pen.polygon(list(zip(xs, ys, strict=True)), colour())
        else:
            (pen.ellipse if shape == 2 else pen.rectangle)(box, fill, colour(), width)

    canvas = canvas.reduce(zoom)
    pen = ImageDraw.Draw(canvas)
    size, ink = rng.randint(9, 30), colour()
    font, bold = ImageFont.load_default(size), int(size > 18 and rng.random() < 0.5)
    for top in range(0, rng.choice((0, _SIDE // 2, _SIDE)), size * 4 // 3):
        line = "".join(rng.choices(_CHARACTERS, k=rng.randint(8, 40)))
        pen.text((rng.randrange(20), top), line, ink, font, stroke_width=bold)
    return from_pillow(canvas)
