"""Checking a device's results against the CPU's, and timing both."""

import io
import random
import time
from collections.abc import Callable, Sequence
from functools import partial

import torch
from PIL import Image
from torch import Tensor

from ..pipeline.api import decode, restore
from ..pipeline.models import shared_model
from ..reading.jpeg.reader import read_jpeg
from ..support.images import encode_jpeg, from_pillow, to_pillow
from ..training.graphics import draw_graphic
from .metrics import outside_bins
from .scoring import Row, with_model

_CPU = torch.device("cpu")
# In gray levels. OMP may break a near tie the other way, so the mean is judged, not the largest.
_TOLERANCE = 0.1
_STRENGTH = 40


def check_device(device: torch.device, presets: Sequence[str], side: int) -> list[Row]:
    """A row for each preset and route, on a generated colour picture of `side` pixels a side."""
    picture = sample_picture(side)
    data = encode_jpeg(picture, 20)
    cropped = encode_jpeg(from_pillow(Image.open(io.BytesIO(data)))[:, 3:, 5:], 90)
    rows = []
    for preset in presets:
        works = {"decode": partial(decode, data, preset)}
        if preset != "paper":
            works["earlier grid"] = partial(restore, cropped, preset)
            works["grid-free"] = partial(restore, picture, preset, strength=_STRENGTH)
        for route, work in works.items():
            row = {"preset": preset, "route": route} | _compare(work, device, side)
            if route == "decode":
                components = with_model(shared_model(preset, None, device))(data).components
                row["outside_bins"] = outside_bins(components, read_jpeg(data))
            agrees = row["mean_difference"] <= _TOLERANCE and not row.get("outside_bins")  # type: ignore[operator]
            rows.append(row | {"verdict": "ok" if agrees else "FAILED"})
    return rows


def _compare(work: Callable[[torch.device], Tensor], device: torch.device, side: int) -> Row:
    def timed(where: torch.device) -> tuple[Tensor, float]:
        work(where).cpu()  # Loads the model, and lets the device choose its kernels.
        start = time.perf_counter()
        return work(where).cpu(), time.perf_counter() - start

    (expected, cpu_seconds), (found, seconds) = timed(_CPU), timed(device)
    difference = (found - expected).abs() * 255
    return {
        "cpu_seconds": cpu_seconds,
        "seconds": seconds,
        "megapixels_per_second": side**2 / 2**20 / seconds,
        "speedup": cpu_seconds / seconds,
        "mean_difference": float(difference.mean()),
        "largest_difference": float(difference.max()),
    }


def sample_picture(side: int) -> Tensor:
    """Drawings under a texture, so that every part of the models has work to do."""
    drawing = from_pillow(to_pillow(draw_graphic(random.Random(1))).resize((side, side)))
    grain = torch.randn(1, side, side, generator=torch.Generator().manual_seed(0))
    return (drawing * 0.8 + 25 + 8 * grain).clamp(0, 255).to(torch.uint8)
