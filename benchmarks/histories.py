"""`restore` on images with a history, beside `decode`: quality, the route taken, and time."""

import io
import time
from collections import Counter
from collections.abc import Callable
from statistics import fmean
from typing import NamedTuple

import torch
from PIL import Image
from study import parser_for, report
from torch import Tensor
from tqdm import tqdm

import lerag_torch as lerag
from lerag_torch.evaluation.metrics import psnr
from lerag_torch.evaluation.scoring import Row
from lerag_torch.model.presets import PRESETS
from lerag_torch.support.images import find_images, from_pillow, load_image, to_8_bits, to_pillow

SUITES = {
    "cropped": "10,4:4,30 10,4:4,50 30,4:4,50 30,4:4,90 10,4:4,10 30,4:4,30 50,4:4,30",
    "resized": "15,x0.75,85 30,x0.75,85 30,x1.5,85 20,x0.5,85",
    "colour": "20,0:0,90 50,0:0,80 30,4:4,90 50,3:5,80 30,3:5,png",
    "harm": "png,0:0,png png,0:0,10 png,0:0,40 png,0:0,75 png,0:0,92 30,0:0,png",
}
IDENTICAL = 99.0


class Case(NamedTuple):
    """The first save, a crop (rows:columns) or a scale (xS), and the last save. png is lossless."""

    first: str
    edit: str
    last: str

    def edited(self, image: Image.Image) -> Image.Image:
        if self.edit.startswith("x"):
            width, height = (round(side * float(self.edit[1:])) for side in image.size)
            return image.resize((width, height), Image.Resampling.BICUBIC)
        top, left = map(int, self.edit.split(":"))
        return image.crop((left, top, *image.size))


def saved(image: Image.Image, quality: str) -> bytes:
    file = io.BytesIO()
    if quality == "png":
        image.save(file, "PNG", compress_level=1)
    else:
        image.save(file, "JPEG", quality=int(quality))
    return file.getvalue()


def opened(data: bytes) -> Image.Image:
    return Image.open(io.BytesIO(data))


def measure(
    original: Image.Image, case: Case, preset: str, device: torch.device, brief: bool
) -> Row:
    def score(image: Tensor, truth: Image.Image) -> float:
        return min(psnr(image.cpu(), from_pillow(truth)), IDENTICAL)

    def timed(function: Callable[..., Tensor], data: bytes) -> tuple[Tensor, float]:
        start = time.perf_counter()
        return to_8_bits(function(data, preset, device)).cpu(), time.perf_counter() - start

    first, truth = saved(original, case.first), case.edited(original)
    data = saved(case.edited(opened(first)), case.last)
    restored, seconds = timed(lerag.restore, data)
    row: Row = {"route": lerag.analyse(data).route, "seconds": seconds}
    row |= {"plain": score(from_pillow(opened(data)), truth), "restore": score(restored, truth)}
    if case.last != "png" and not brief:
        decoded, row["decode_seconds"] = timed(lerag.decode, data)
        row["decode"] = score(decoded, truth)
    if case.first != "png" and original.mode == "RGB" and not brief:
        decoded = timed(lerag.decode, first)[0]
        row["first_gain"] = score(decoded, original) - score(from_pillow(opened(first)), original)
    return row


def summarise(rows: list[Row]) -> Row:
    def mean(name: str) -> float:
        return fmean(row[name] for row in rows)

    gains = [row["restore"] - row["plain"] for row in rows]
    summary = {"case": rows[0]["case"], "plain": mean("plain"), "restore": mean("restore")}
    summary |= {"gain": fmean(gains), "least_gain": min(gains)}
    if "decode" in rows[0]:
        summary["decode"] = mean("decode")
        summary["least_over_decode"] = min(row["restore"] - row["decode"] for row in rows)
        summary["time_ratio"] = mean("seconds") / mean("decode_seconds")
    if "first_gain" in rows[0]:
        summary["share_of_first_gain"] = fmean(gains) / mean("first_gain")
    routes = Counter(row["route"] for row in rows)
    return summary | {"routes": ", ".join(f"{n} {route}" for route, n in routes.most_common())}


def main() -> None:
    parser = parser_for(__doc__, "lossless originals")
    add = parser.add_argument
    add("cases", nargs="+", help=f"{', '.join(SUITES)}; or FIRST,EDIT,LAST such as 30,x1.5,85")
    add("--preset", choices=PRESETS, default="balanced")
    add("--gray", action="store_true", help="convert the images to gray first")
    add("--every", type=int, default=1, metavar="N", help="use every Nth image only")
    add("--brief", action="store_true", help="leave decode out")
    options = parser.parse_args()
    names = [name for each in options.cases for name in SUITES.get(each, each).split()]
    paths = find_images(options.folder)[:: options.every]
    images = {path.stem: to_pillow(load_image(path, options.gray)) for path in paths}
    settings = (options.preset, options.device, options.brief)
    measure(next(iter(images.values())), Case("30", "4:4", "90"), *settings)  # Loads the models.
    groups = [
        [
            {"case": name, "image": stem} | measure(image, Case(*name.split(",")), *settings)
            for stem, image in images.items()
        ]
        for name in tqdm(names, leave=False, disable=None)
    ]
    rows = [row for group in groups for row in group]
    report(options.output, f"histories_{options.folder.name}", rows, list(map(summarise, groups)))


if __name__ == "__main__":
    main()
