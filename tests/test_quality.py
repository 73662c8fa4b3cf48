"""Every preset's and route's PSNR, pinned. After a change of weights, run `make pin`."""

import csv
from functools import cache
from pathlib import Path

import pytest
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFont
from samples import cropped, encode, psnr, reopened, scene, tensor

import lerag_torch as lerag
from lerag_torch.model.layers.trained_stage import TrainedGraphStep
from lerag_torch.model.presets import PRESETS
from lerag_torch.reading.jpeg import reader

TABLE = Path(__file__).with_name("quality.csv")
TOLERANCE = 0.03


def text():
    image = Image.new("RGB", (160, 112), (250, 246, 235))
    for line, size in enumerate((10, 12, 14, 17, 20)):
        place, colour = (4, 3 + 20 * line), (40 * line, 20, 160 - 35 * line)
        ImageDraw.Draw(image).text(
            place, "Sphinx of black quartz", colour, ImageFont.load_default(size)
        )
    return image


def drawing():
    image = Image.new("RGB", (480, 384), (150, 200, 250))
    pen = ImageDraw.Draw(image)
    pen.ellipse((60, 50, 300, 290), (250, 210, 40), "black", 7)
    pen.polygon([(250, 350), (370, 90), (460, 330)], (200, 30, 60), "black", 5)
    pen.line((0, 370, 480, 200), (20, 120, 40), 9)
    return image.reduce(3)


IMAGES = {
    "photo": lambda: scene().crop((16, 0, 192, 176)),
    "gray photo": lambda: Image.fromarray(skimage.data.camera()[40:392, 100:452]).reduce(2),
    "text": text,
    "gray text": lambda: text().convert("L"),
    "drawing": drawing,
}
# The edit after a first save at quality 20, and the last save: its quality, WebP, or lossless.
ROUTES = {
    "pixels": (lambda image: image, None),
    "cropped": (lambda image: cropped(image, 3, 5), 90),
    "faint": (lambda image: cropped(image, 4, 4), 35),
    "solved, cropped": (lambda image: cropped(image, 3, 5), 50),
    "solved, shrunk": (lambda image: image.resize([side * 7 // 8 for side in image.size]), 80),
    "resized": (lambda image: image.resize([side * 5 // 4 for side in image.size]), None),
    "turned": (
        lambda image: image.rotate(3, 3).crop((8, 8, image.width - 8, image.height - 8)),
        90,
    ),
    "shrunk": (lambda image: image.resize([side * 6 // 11 for side in image.size]), 90),
    "cropped, WebP": (lambda image: cropped(image, 3, 5), "WEBP"),
    "shrunk, WebP": (lambda image: image.resize([side * 6 // 11 for side in image.size]), "WEBP"),
}
CASES = [(preset, f"file {q}", name) for preset in PRESETS for q in (10, 50) for name in IMAGES]
CASES += [
    (preset, route, name)
    for preset in ("balanced", "fast")
    for route in ROUTES
    for name in ("photo", "gray photo", "drawing")
]


def measured(preset, route, name):
    truth = IMAGES[name]()
    if route not in ROUTES:
        data = encode(truth, quality=int(route.split()[1]))
        return psnr(lerag.decode(data, preset, "cpu"), tensor(truth))
    edit, last = ROUTES[route]
    image = edit(reopened(truth, quality=20))
    data = encode(image, quality=last) if isinstance(last, int) else encode(image, last or "PNG")
    return psnr(lerag.restore(data, preset, "cpu"), tensor(edit(truth)))


@cache
def pinned():
    rows = list(csv.reader(TABLE.read_text().splitlines()))[1:]
    return {tuple(case): float(value) for *case, value in rows}


@pytest.mark.parametrize("case", CASES, ids=", ".join)
def test_the_table_holds(case):
    assert measured(*case) == pytest.approx(pinned()[case], abs=TOLERANCE)


def losses(preset):
    return [pinned()[case] - measured(*case) for case in CASES if case[:2] == (preset, "file 10")]


@pytest.mark.parametrize("preset", ["best", "balanced", "fast"])
def test_the_table_catches_a_dropped_graph_step(preset, monkeypatch):
    monkeypatch.setattr(TrainedGraphStep, "forward", lambda _, planes, *others: planes)
    assert max(losses(preset)) > TOLERANCE


@pytest.mark.parametrize("route", ["solved, cropped", "solved, shrunk"])
def test_the_table_catches_an_unused_solver(route, monkeypatch):
    monkeypatch.setattr("lerag_torch.planner._MOST_DOUBTS", (0, 0))
    case = ("balanced", route, "gray photo")
    assert pinned()[case] - measured(*case) > TOLERANCE


def test_the_table_catches_a_swapped_chroma_table(monkeypatch):
    kind = reader.JpegCoefficients

    def swapped(indices, tables, *layout):
        return kind(indices, tables[:1] * len(tables), *layout)

    monkeypatch.setattr(reader, "JpegCoefficients", swapped)
    assert max(losses("fast")) > TOLERANCE


if __name__ == "__main__":
    with TABLE.open("w") as file, torch.no_grad():
        rows = [(*case, f"{measured(*case):.3f}") for case in CASES]
        csv.writer(file, lineterminator="\n").writerows(
            [("preset", "route", "image", "psnr"), *rows]
        )
