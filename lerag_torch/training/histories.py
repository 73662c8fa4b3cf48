"""Random histories: what happens to a picture between its original and its last save."""

import math
import random
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image, ImageDraw, ImageEnhance, ImageFilter, ImageOps

from ..history.record import level_factor
from ..jpeg.dct import BLOCK
from ..model.decoder import LERaG
from ..support.images import to_pillow
from .crops import Crops
from .encoders import log_uniform
from .pages import overlay, page_crop, scan_crop
from .saves import earlier_save, has_colours, palette_save, web_save
from .teaching import taught

_KERNELS = {
    Image.Resampling.BICUBIC: 8,
    Image.Resampling.LANCZOS: 6,
    Image.Resampling.BILINEAR: 5,
    Image.Resampling.BOX: 0.7,
    Image.Resampling.NEAREST: 0.7,
}
# How often a picture has each number of saves before its last.
_GENERATIONS = {1: 0.77, 2: 0.16, 3: 0.07}
_SMALLEST_SCALE, _LARGEST_SCALE = 0.42, 3.1
# Any smaller, and dither is averaged away.
_DITHER_SCALE = 0.8
_LARGEST_TURN = 8.0
_VIVID_SHARE = 0.12

# A change to the picture and its original alike, and the factor that it puts on the level.
_Edit = tuple[Callable[[Image.Image], Image.Image], float]


class Aged(NamedTuple):
    """A square RGB picture before its last save, and its original under the same edits.

    Attributes:
        target: the original, or what a teacher made of its first file, under the same edits.
        levels: each pixel's damage, on the scale of `damage_level`; 0 where it is clean.
        is_final: its last lossy save is behind it, and was no JPEG.
        is_web: that save was as WebP or AVIF.
        stated: the level that its header gives, if any.
    """

    image: Image.Image
    truth: Image.Image
    target: Image.Image
    levels: NDArray[np.float32]
    is_final: bool = False
    is_web: bool = False
    stated: float = 0.0

    @property
    def level(self) -> float:
        """Of its damaged part."""
        damaged = self.levels[self.levels > 0]
        return float(np.exp(np.log(damaged).mean())) if damaged.size else 0.0


def clean(image: Image.Image) -> Aged:
    """A picture that has no history."""
    return evenly([image] * 3, 0.0)


def original(crops: Crops, side: int, rng: random.Random) -> Image.Image:
    """Mostly a crop, at times with vivid colours; sometimes a page of text."""
    kind = rng.random()
    if kind < 0.06:
        return (page_crop if kind < 0.035 else scan_crop)(side, rng)
    image = to_pillow(crops.crop(side, rng).round().clamp(0, 255).to(torch.uint8)).convert("RGB")
    return _vivid(image, rng) if kind > 1 - _VIVID_SHARE else image


def _vivid(image: Image.Image, rng: random.Random) -> Image.Image:
    """Each subsampling blurs strong colours by far more than any table says. Few photos show it."""
    if rng.random() < 0.65:
        return ImageEnhance.Color(image).enhance(rng.uniform(1.6, 3.5))
    dark, middle, light = (
        tuple(rng.randint(*span) for _ in "rgb") for span in ((0, 80), (0, 255), (120, 255))
    )
    gray = ImageOps.autocontrast(image.convert("L"), 2)
    return Image.blend(image, ImageOps.colorize(gray, dark, light, middle), rng.uniform(0.5, 1))


def travelled(
    crops: Crops,
    side: int,
    composite_share: float,
    rng: random.Random,
    teacher: LERaG | None = None,
    web_share: float = 0.17,
    palette_share: float = 0.11,
) -> Aged:
    """Any history. `composite_share` of them are set in a page, or written on."""
    ending = rng.random()
    last = web_save if ending < web_share else None
    last = palette_save if ending > 1 - palette_share else last
    generations = rng.choices(list(_GENERATIONS), list(_GENERATIONS.values()))[0]
    if last is not None and rng.random() < 0.5:
        generations = 0
    aged = _weathered(crops, side, generations, rng, teacher, palette_share / 2)
    if generations and rng.random() < composite_share:
        aged = composite(aged, crops, rng)
    if last is None:
        return aged
    image, level, _, stated = last(aged.image, rng)
    is_final = rng.random() < (0.75 if last is web_save else 0.4)
    # Under another save, dither between shades of one colour is just like grain.
    is_final = is_final or (last is palette_save and not has_colours(aged.image))
    levels, is_web = np.hypot(aged.levels, level), is_final and last is web_save
    return aged._replace(
        image=image, levels=levels, is_final=is_final, is_web=is_web, stated=stated
    )


def web_once(crops: Crops, side: int, rng: random.Random) -> Aged:
    """Saved as WebP or AVIF, and nothing else."""
    truth = original(crops, side, rng)
    image, level, _, stated = web_save(truth, rng)
    return evenly([image, truth, truth], level)._replace(is_final=True, is_web=True, stated=stated)


def evenly(images: Sequence[Image.Image], level: float) -> Aged:
    """From the picture, the truth and the target, with one level all over."""
    image, truth, target = images
    return Aged(image, truth, target, np.full(image.size[::-1], level, np.float32))


def _weathered(
    crops: Crops,
    side: int,
    generations: int,
    rng: random.Random,
    teacher: LERaG | None = None,
    palette_share: float = 0,
) -> Aged:
    """Saved `generations` times, with edits after each."""
    scales = _scales(generations, rng)
    turned = rng.randrange(generations) if generations and rng.random() < 0.12 else None
    angle, kernel = random_turn(rng)
    angle = rng.uniform(-45, 45) if rng.random() < 0.25 else angle
    span = side
    for number, scale in reversed(list(enumerate(scales))):
        span = math.ceil(
            (span * (_turn_room(angle) if number == turned else 1) + BLOCK + 1) / scale
        )
    image = truth = target = original(crops, span, rng)
    level = 0.0
    for number, scale in enumerate(scales):
        is_dither_kept = math.prod(scales[number:]) > _DITHER_SCALE
        saved = earlier_save(image, rng, generations > 1, palette_share * is_dither_kept)
        image, level = saved.image, math.hypot(level, saved.level)
        target = target if number else taught(teacher, saved, truth, rng)
        turns = [_turn(angle, kernel)] * (number == turned)
        for edit, factor in [_resize(scale, rng), *turns, *_retouch(rng)]:
            is_taught = target is not truth
            image, truth, level = edit(image), edit(truth), level * factor
            target = edit(target) if is_taught else truth
    return evenly([each.crop((0, 0, side, side)) for each in (image, truth, target)], level)


def _scales(count: int, rng: random.Random) -> list[float]:
    """One for each generation; their product stays in range, so that the original stays small."""

    def scale() -> float:
        if rng.random() < (0.2 if count == 1 else 0.4):
            return 1
        return log_uniform(rng, *rng.choice(((0.43, 1), (0.65, 1.1), (0.7, 1.6), (1, 3))))

    while True:
        scales = [scale() for _ in range(count)]
        if all(_SMALLEST_SCALE < total < _LARGEST_SCALE for total in np.cumprod(scales[::-1])):
            return scales


def random_kernel(rng: random.Random) -> Image.Resampling:
    """For a resize."""
    return rng.choices(list(_KERNELS), list(_KERNELS.values()))[0]


def random_turn(rng: random.Random) -> tuple[float, Image.Resampling]:
    """A small one's angle in degrees, and its kernel."""
    angle = rng.choice((-1, 1)) * log_uniform(rng, 0.4, _LARGEST_TURN)
    return angle, rng.choice((Image.Resampling.BICUBIC,) * 2 + (Image.Resampling.BILINEAR,))


def graded(
    contrast: float, colour: float, gamma: float, pivot: float
) -> Callable[[Image.Image], Image.Image]:
    """A change of tone curve and saturation."""
    curve = (255 * (np.arange(256) / 255) ** gamma - pivot) * contrast + pivot
    table = curve.round().clip(0, 255).astype(int).tolist() * 3
    return lambda image: ImageEnhance.Color(image.point(table)).enhance(colour)


def _resize(scale: float, rng: random.Random) -> _Edit:
    kernel = random_kernel(rng)
    is_cropped = scale != 1 or rng.random() < 0.5
    top, left = (rng.randrange(BLOCK) * is_cropped for _ in "yx")

    def edit(image: Image.Image) -> Image.Image:
        size = round(image.width * scale)
        box = (left, top, left + size - BLOCK, top + size - BLOCK)
        return image.resize((size, size), kernel).crop(box)

    return edit, level_factor(scale)


def _turn_room(degrees: float) -> float:
    """The side of a square that, when turned, still covers one of side 1."""
    return math.cos(math.radians(degrees)) + abs(math.sin(math.radians(degrees))) + 0.03


def _turn(degrees: float, kernel: Image.Resampling) -> _Edit:
    def edit(image: Image.Image) -> Image.Image:
        rim = int(image.width * (1 - 1 / _turn_room(degrees)) / 2)
        return image.rotate(degrees, kernel).crop((rim, rim, image.width - rim, image.width - rim))

    return edit, 1.0


def _retouch(rng: random.Random) -> list[_Edit]:
    edits: list[_Edit] = []
    if rng.random() < 0.14:
        amount = rng.randint(30, 160)
        mask = ImageFilter.UnsharpMask(rng.uniform(0.5, 2), amount, rng.choice((0, 0, 3)))
        edits.append((lambda image: image.filter(mask), 1 + amount / 200))
    if rng.random() < 0.12:
        contrast, colour = rng.uniform(0.8, 1.45), rng.uniform(0.7, 1.6)
        gamma, pivot = rng.choice((1, log_uniform(rng, 0.7, 1.4))), rng.uniform(70, 180)
        edits.append((graded(contrast, colour, gamma, pivot), contrast))
    return edits


def composite(aged: Aged, crops: Crops, rng: random.Random) -> Aged:
    """Written on, set in a page, or beside another picture."""
    side, kind = aged.image.width, rng.random()
    if kind < 0.3:
        layer = overlay(side, rng)
        return _pasted(aged, clean(layer.convert("RGB")), layer.getchannel("A"))
    if kind < 0.85:
        around = clean(page_crop(side, rng) if kind < 0.75 else original(crops, side, rng))
    else:
        around = _weathered(crops, side, 1, rng)
    spans = [
        rng.choice(
            (
                (-side, rng.randint(side // 4, side)),
                (rng.randint(0, side * 3 // 4), 2 * side),
                (-side, 2 * side),
                (rng.randint(0, side // 3), rng.randint(2 * side // 3, side)),
            )
        )
        for _ in "xy"
    ]
    box, mask = (spans[0][0], spans[1][0], spans[0][1], spans[1][1]), Image.new("L", (side, side))
    if rng.random() < 0.3:
        gap, paper = rng.randint(1, 16), rng.choice(("white", "black", "gray"))
        ImageDraw.Draw(mask).rectangle(
            (box[0] - gap, box[1] - gap, box[2] + gap, box[3] + gap), 255
        )
        around = _pasted(around, clean(Image.new("RGB", mask.size, paper)), mask)
        mask = Image.new("L", (side, side))
    ImageDraw.Draw(mask).rounded_rectangle(box, rng.choice((0, 0, 0, 8, 20)), 255)
    return _pasted(around, aged, mask)


def _pasted(below: Aged, above: Aged, mask: Image.Image) -> Aged:
    return Aged(
        Image.composite(above.image, below.image, mask),
        Image.composite(above.truth, below.truth, mask),
        Image.composite(above.target, below.target, mask),
        np.where(np.asarray(mask) > 127, above.levels, below.levels),
    )
