"""Targets from a teacher. An original's lost detail is mostly noise to the gradient."""

import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import torch
from PIL import Image

from ..model.decoder import LERaG
from ..model.views import View
from ..reading.jpeg.reader import read_jpeg
from ..support.images import from_pillow, to_8_bits, to_pillow
from .saves import Saved

# Of the target. The rest is the original.
TEACHER_SHARE = 0.8


@contextmanager
def with_views(
    model: LERaG, chosen: Callable[[tuple[View, ...]], Iterable[View]]
) -> Iterator[None]:
    """Give each loop other views, `chosen` from its own."""
    views = model.luma.views, model.chroma.views
    model.luma.views, model.chroma.views = (tuple(chosen(each)) for each in views)
    try:
        yield
    finally:
        model.luma.views, model.chroma.views = views


@contextmanager
def one_view(teacher: LERaG, rng: random.Random) -> Iterator[None]:
    """A random view gives, on average, the gradient of the mean of all, at far less cost."""
    with with_views(teacher, lambda views: [rng.choice(views)]), torch.no_grad():
        yield


def taught(
    teacher: LERaG | None, first: Saved, truth: Image.Image, rng: random.Random
) -> Image.Image:
    """The target for a picture whose first save this is.

    All that later happens to it is a function of that file. So the best guess from the last
    picture is the same, whether it aims at the original or at the best guess from the file.
    """
    if teacher is None or first.jpeg is None:
        return truth
    with one_view(teacher, rng):
        decoded = teacher(read_jpeg(first.jpeg).to(next(teacher.parameters()).device))[0]
    original = from_pillow(truth).to(decoded) / 255
    return to_pillow(to_8_bits(original.lerp(decoded, TEACHER_SHARE)))
