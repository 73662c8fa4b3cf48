"""What surrounds a picture in a screenshot, what is written on it, and pages from a scanner."""

import random
import string
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont

_SIDE, _POOL = 384, 500
_FONT_FOLDERS = ("/usr/share/fonts", "/System/Library/Fonts", "C:/Windows/Fonts")
# Families that are sure to have Latin letters.
_FAMILIES = ("DejaVu", "Liberation", "NotoSans-", "NotoSerif-", "Arial", "arial", "Times", "times")
_LETTERS = string.ascii_lowercase * 6 + string.ascii_uppercase + string.digits + ".,:-()?"

Font = ImageFont.FreeTypeFont | ImageFont.ImageFont


def page_crop(side: int, rng: random.Random) -> Image.Image:
    """A square of a web page or a program's window."""
    page = _page(rng.randrange(_POOL))
    if side > _SIDE:
        page = Image.fromarray(
            np.pad(np.asarray(page), ((0, side - _SIDE),) * 2 + ((0, 0),), "wrap")
        )
    top, left = (rng.randint(0, page.width - side) for _ in "yx")
    return page.crop((left, top, left + side, top + side))


def scan_crop(side: int, rng: random.Random) -> Image.Image:
    """A square of print: askew, a little soft, on toned and grainy paper."""
    page = page_crop(side + 24, rng).convert("L").rotate(rng.gauss(0, 1), Image.Resampling.BICUBIC)
    page = page.filter(ImageFilter.GaussianBlur(rng.uniform(0.3, 1)))
    levels = np.asarray(page.crop((12, 12, side + 12, side + 12)), np.float32) / 255
    levels = 1 - levels if levels.mean() < 0.5 else levels
    paper = rng.uniform(190, 255) * np.array([1, rng.uniform(0.95, 1), rng.uniform(0.82, 1)])
    ink, noise = rng.uniform(0, 70), np.random.default_rng(rng.getrandbits(32))
    grain = noise.normal(0, rng.uniform(0.3, 4), (side, side, 1))
    printed = ink + (paper - ink) * levels[..., None] + grain
    return Image.fromarray(printed.round().clip(0, 255).astype(np.uint8))


def overlay(side: int, rng: random.Random) -> Image.Image:
    """Captions, arrows and stickers, as RGBA."""
    layer = Image.new("RGBA", (side, side))
    pen = ImageDraw.Draw(layer)
    for _ in range(rng.choice((1, 1, 2, 3))):
        left, top, size = (
            rng.randint(-40, side - 20),
            rng.randint(-8, side - 8),
            rng.randint(11, 44),
        )
        fill, kind = rng.choice(((255, 255, 255), _colour(rng))), rng.random()
        box = (left, top, left + rng.randint(20, 120), top + size + 6)
        if kind < 0.25:
            pen.rounded_rectangle(box, rng.choice((0, 4, 12)), _colour(rng))
        if kind > 0.88:
            pen.ellipse(box, None, fill, rng.randint(1, 5))
            continue
        outline = rng.choice((0, 1, 2, 3))
        text, font = _words(3, rng), _font(size, rng)
        pen.text((left + 3, top), text, fill, font, stroke_width=outline, stroke_fill="black")
    return layer


@lru_cache(maxsize=_POOL)
def _page(number: int) -> Image.Image:
    rng = random.Random(f"page {number}")
    zoom, is_dark = rng.choice((1, 1, 1, 1.25, 1.5, 2, 3)), rng.random() < 0.35
    paper, ink = _shade(is_dark, rng), _shade(not is_dark, rng)
    page = Image.new("RGB", (_SIDE, _SIDE), paper)
    if rng.random() < 0.3:
        page = _gradient(paper, _shade(is_dark, rng), rng)
    pen = ImageDraw.Draw(page)
    for _ in range(rng.randrange(7)):
        left, top = (rng.randrange(-50, _SIDE) for _ in "xy")
        box = (left, top, left + rng.randint(20, 400), top + round(zoom * rng.randint(12, 70)))
        fill, edge = (rng.choice((None, _shade(is_dark, rng), _colour(rng))) for _ in range(2))
        pen.rounded_rectangle(box, rng.choice((0, 3, 6, 14)) * zoom, fill, edge, int(zoom))
    subpixel, top = rng.random() < 0.4, rng.randrange(-10, 10)
    while top < _SIDE:
        size = round(zoom * rng.choice((10, 11, 12, 13, 14, 14, 16, 18, 26)))
        font, lines = _font(size, rng), rng.randint(1, 9)
        text = "\n".join(_words(rng.choice((3, 14, 14)), rng) for _ in range(lines))
        mask = Image.new("L", page.size)
        ImageDraw.Draw(mask).text((rng.randrange(-9, 40), top), text, 255, font, spacing=size // 3)
        page = _inked(page, mask, rng.choice((ink, ink, _colour(rng))), subpixel)
        top += round(size * (1.45 * lines + rng.choice((0, 1, 4))))
    return page


def _inked(page: Image.Image, mask: Image.Image, ink: tuple[int, ...], lcd: bool) -> Image.Image:
    """An LCD's text has red and blue a third of a pixel to either side."""
    cover = np.asarray(mask, np.float32) / 255
    shifts = (1, 0, -1) if lcd else (0, 0, 0)
    cover = np.stack([(2 * cover + np.roll(cover, shift, 1)) / 3 for shift in shifts], -1)
    levels = np.asarray(page) * (1 - cover) + np.array(ink) * cover
    return Image.fromarray(levels.round().astype(np.uint8))


def _gradient(one: tuple[int, ...], other: tuple[int, ...], rng: random.Random) -> Image.Image:
    ramp = np.linspace(one, other, _SIDE)[:, None].repeat(_SIDE, 1)
    order = np.array([[0, 8, 2, 10], [12, 4, 14, 6], [3, 11, 1, 9], [15, 7, 13, 5]]) / 16 - 0.47
    # Browsers dither their gradients.
    ramp = ramp + np.tile(order, (_SIDE // 4,) * 2)[..., None] * rng.choice((0, 1))
    return Image.fromarray(ramp.round().clip(0, 255).astype(np.uint8)).rotate(rng.choice((0, 90)))


def _shade(is_dark: bool, rng: random.Random) -> tuple[int, ...]:
    depth, tint = rng.choice((0, rng.randrange(45))), rng.choice((0, 6, 25))
    levels = (depth + rng.randint(0, tint) for _ in range(3))
    return tuple(level if is_dark else 255 - level for level in levels)


def _colour(rng: random.Random) -> tuple[int, ...]:
    return tuple(rng.randrange(256) for _ in range(3))


def _words(count: int, rng: random.Random) -> str:
    return " ".join("".join(rng.choices(_LETTERS, k=rng.randint(1, 9))) for _ in range(count))


def _font(size: int, rng: random.Random) -> Font:
    return _opened(rng.choice((None, *_font_files())), size)


@lru_cache(maxsize=2048)
def _opened(path: Path | None, size: int) -> Font:
    return ImageFont.load_default(size) if path is None else ImageFont.truetype(path, size)


@cache
def _font_files() -> list[Path]:
    found = (path for folder in _FONT_FOLDERS for path in Path(folder).rglob("*.ttf"))
    return sorted(
        path for path in found if path.name.startswith(_FAMILIES) and "Math" not in path.name
    )
