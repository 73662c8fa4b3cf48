"""Synthetic text, drawings and patterns, whose flat, clipped and regular areas photos lack."""

import math
import random
import string
from collections.abc import Callable, Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from torch import Tensor

from ..support.images import from_pillow

_SIDE = 320
_CHARACTERS = string.ascii_letters + string.digits + "      .,-()?"


def draw_graphic(rng: random.Random, for_chroma: bool = False) -> Tensor:
    """One random RGB picture as uint8 (3, 320, 320)."""
    painters: Sequence[Callable[[random.Random], Image.Image]]
    painters = (_shapes, _cartoon, _pixel_art, _pattern, _clip_art)
    painter = rng.choices(painters, (9, 7, 2, 2, 8 * for_chroma))[0]
    canvas = painter(rng)
    if painter in (_shapes, _cartoon):
        _write(canvas, rng)
        if rng.random() < 0.3:
            canvas = canvas.filter(ImageFilter.GaussianBlur(rng.uniform(0.3, 1.1)))
    return from_pillow(canvas)


def draw_sparse(side: int, rng: random.Random) -> Image.Image:
    """A few shapes with wide flat areas between them."""
    return _shapes(rng, side, range(1, 5))


def draw_writing(side: int, rng: random.Random) -> Image.Image:
    """Small lines in several colours, as in a terminal or an editor. Their luma may be faint."""
    canvas = Image.new("RGB", (side, side), rng.choice(((0, 0, 0), _colour(rng))))
    pen, size = ImageDraw.Draw(canvas), rng.randint(8, 20)
    font, inks = ImageFont.load_default(size), [_colour(rng) for _ in range(rng.randint(1, 4))]
    for top in range(-rng.randrange(size), side, round(size * rng.uniform(1.1, 2.5))):
        line = "".join(rng.choices(_CHARACTERS, k=rng.randint(4, 30)))
        pen.text((rng.randrange(-side // 2, side // 2), top), line, rng.choice(inks), font)
    return canvas


def _colour(rng: random.Random) -> tuple[int, ...]:
    kind = rng.random()
    if kind < 0.4:
        return (rng.choice((0, 255, 255, rng.randrange(256))),) * 3
    return tuple(rng.choice((0, 255)) if kind < 0.6 else rng.randrange(256) for _ in range(3))


def _background(side: int, rng: random.Random) -> Image.Image:
    if rng.random() < 0.7:
        return Image.new("RGB", (side, side), _colour(rng))
    corners = np.array([[_colour(rng) for _ in range(2)] for _ in range(2)], np.uint8)
    return Image.fromarray(corners).resize((side, side), Image.Resampling.BICUBIC)


def _shapes(rng: random.Random, size: int = _SIDE, counts: range = range(6, 40)) -> Image.Image:
    # Shapes drawn large and shrunk are antialiased; the rest keep hard edges.
    zoom = rng.choice((1, 3, 3))
    side = size * zoom
    canvas = _background(side, rng)
    pen = ImageDraw.Draw(canvas)
    for _ in range(rng.choice(counts)):
        reach = rng.choice((side // 10, side // 3))
        xs, ys = (
            [centre + rng.randint(-reach, reach) for _ in range(3)]
            for centre in (rng.randrange(side), rng.randrange(side))
        )
        box = (min(xs), min(ys), max(xs), max(ys))
        width = rng.randint(zoom, 4 * zoom)
        fill = rng.choice((None, _colour(rng), _colour(rng)))
        shape = rng.randrange(4)
        if shape == 0:
            pen.line(list(zip(xs, ys, strict=True)), _colour(rng), width)
        elif shape == 1:
            pen.polygon(list(zip(xs, ys, strict=True)), _colour(rng))
        else:
            (pen.ellipse if shape == 2 else pen.rectangle)(box, fill, _colour(rng), width)
    return canvas.reduce(zoom)


def _cartoon(rng: random.Random) -> Image.Image:
    """Flat fills inside dark, curved outlines."""
    zoom = 3
    canvas = _background(_SIDE * zoom, rng)
    pen, ink = ImageDraw.Draw(canvas), (rng.randrange(70),) * 3
    palette = [_colour(rng) for _ in range(rng.randint(2, 10))]
    width, turn = rng.randint(2, 8), np.linspace(0, 2 * math.pi, 60)
    for size in sorted((rng.uniform(2.3, 5.5) for _ in range(rng.randint(20, 90))), reverse=True):
        waves = (rng.uniform(0, 0.6 / n) * np.sin(n * turn + rng.uniform(0, 7)) for n in (2, 3, 5))
        radius = math.exp(size) * (1 + sum(waves))
        xs = rng.randrange(canvas.width) + radius * np.cos(turn)
        ys = rng.randrange(canvas.height) + radius * np.sin(turn)
        outline = list(zip(xs.tolist(), ys.tolist(), strict=True))
        if rng.random() < 0.6:
            pen.polygon(outline, rng.choice(palette))
        else:
            outline = outline[: rng.randint(8, 40)]
        pen.line(outline, ink, width + rng.randint(-1, 1), joint="curve")
    return canvas.reduce(zoom)


def _clip_art(rng: random.Random) -> Image.Image:
    """Pure colours, thin black or white lines and text, at the edge of what RGB can hold."""

    def pure() -> tuple[int, ...]:
        return tuple(rng.sample((0, 255, rng.choice((0, 255, rng.randrange(256)))), 3))

    zoom = rng.choice((1, 1, 2))
    paper, ink = rng.sample(((255,) * 3, (0,) * 3), 2)
    canvas = Image.new("RGB", (_SIDE * zoom,) * 2, paper)
    pen = ImageDraw.Draw(canvas)
    for _ in range(rng.randint(30, 120)):
        left, top = (rng.randrange(-20, _SIDE) * zoom for _ in "xy")
        box = (left, top, left + rng.randint(8, 80) * zoom, top + rng.randint(8, 80) * zoom)
        width, kind = rng.choice((1, 1, 2, 3)) * zoom, rng.random()
        if kind < 0.55:
            (pen.ellipse if kind < 0.3 else pen.rectangle)(box, pure(), ink, width * (kind > 0.05))
        elif kind < 0.75:
            end = (left + rng.randint(-150, 150) * zoom, box[3])
            pen.line((left, top, *end), rng.choice((pure(), ink)), width)
        else:
            word = "".join(rng.choices(_CHARACTERS, k=12))
            pen.text((left, top), word, pure(), ImageFont.load_default(rng.randint(10, 28) * zoom))
    return canvas.reduce(zoom)


def _pixel_art(rng: random.Random) -> Image.Image:
    cell = rng.choice((1, 2, 3, 4, 4, 6, 8, 8, 16))
    small = _cartoon(rng).resize((_SIDE // cell + 1,) * 2, Image.Resampling.NEAREST)
    dither = rng.choice(list(Image.Dither)[:1] * 3 + [Image.Dither.FLOYDSTEINBERG])
    small = small.quantize(palette=small.quantize(rng.randint(2, 16)), dither=dither)
    large = small.convert("RGB").resize((small.width * cell,) * 2, Image.Resampling.NEAREST)
    return large.crop((0, 0, _SIDE, _SIDE))


def _pattern(rng: random.Random) -> Image.Image:
    """Stripes, checks, weaves, halftone screens and repeated tiles."""
    period = rng.choice((4, 8, 8, 16, rng.randint(2, 24), rng.uniform(2.5, 24)))
    angle = rng.choice((0, 0, math.pi / 4, rng.uniform(0, math.pi)))
    down, across = np.mgrid[:_SIDE, :_SIDE] * (2 * math.pi / period) + rng.uniform(0, 7)
    one = np.sin(across * math.cos(angle) + down * math.sin(angle))
    other = np.sin(down * math.cos(angle) - across * math.sin(angle))
    shade = np.asarray(_background(_SIDE, rng).convert("L")) / 128 - 1
    side = math.ceil(period)
    tile = np.random.default_rng(rng.getrandbits(32)).uniform(-1, 1, (side, side))
    tiled = np.tile(tile, (_SIDE // side + 1,) * 2)[:_SIDE, :_SIDE]
    field = rng.choice((one, one * other, np.maximum(one, other) - 0.7, one + other + shade, tiled))
    field = field + rng.choice((0, rng.uniform(-0.8, 0.8), rng.uniform(-0.8, 0.8)))
    mask = ((field * rng.choice((1, 3, 100))).clip(-1, 1) * 127.5 + 127.5).astype(np.uint8)
    return Image.composite(_background(_SIDE, rng), _shapes(rng), Image.fromarray(mask))


def _write(canvas: Image.Image, rng: random.Random) -> None:
    pen = ImageDraw.Draw(canvas)
    size, ink = rng.randint(9, 34), _colour(rng)
    font, bold = ImageFont.load_default(size), int(size > 18 and rng.random() < 0.5)
    for top in range(0, rng.choice((0, _SIDE // 2, _SIDE)), size * 4 // 3):
        line = "".join(rng.choices(_CHARACTERS, k=rng.randint(8, 60)))
        pen.text((rng.randrange(20), top), line, ink, font, stroke_width=bold)
