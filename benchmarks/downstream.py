"""What restoring does for the next step of a pipeline: a classifier, and text recognition."""

import io
import random
import subprocess
from collections.abc import Callable, Sequence
from statistics import fmean

import torch
from PIL import Image, ImageDraw, ImageFont
from study import parser_for, report

import lerag_torch as lerag
from lerag_torch.evaluation.scoring import Row
from lerag_torch.model.presets import PRESETS
from lerag_torch.support.images import encode_jpeg, find_images, from_pillow, load_image, to_pillow

_WORDS = "account balance delivery invoice number order paid quantity shipping tax total weight"
_SIDE, _LINES = 224, 12


def versions(original: Image.Image, quality: int, preset: str) -> dict[str, Image.Image]:
    data = encode_jpeg(from_pillow(original), quality)
    return {
        "JPEG": Image.open(io.BytesIO(data)),
        "restored": lerag.restore(data, preset, output="pil"),
    }


def classifier(name: str) -> Callable[[Image.Image], int]:
    import timm

    model = timm.create_model(f"hf_hub:timm/{name}", pretrained=True).eval().requires_grad_(False)
    mean, spread = (torch.tensor(model.pretrained_cfg[n])[:, None, None] for n in ("mean", "std"))
    return lambda image: int(model((from_pillow(image)[None] / 255 - mean) / spread).argmax())


def views_of(image: Image.Image) -> list[Image.Image]:
    """The whole and its four corners, at the classifier's size."""
    width, height, side = *image.size, min(image.size)
    boxes = [((width - side) // 2, (height - side) // 2, side)]
    side = side * 2 // 3
    boxes += [(left, top, side) for left in (0, width - side) for top in (0, height - side)]
    return [image.crop((x, y, x + s, y + s)).resize((_SIDE, _SIDE)) for x, y, s in boxes]


def printed_page(rng: random.Random, size: int) -> tuple[Image.Image, str]:
    def word() -> str:
        return rng.choice(_WORDS.split()) if rng.random() < 0.7 else str(rng.randrange(99999))

    text = "\n".join(" ".join(word() for _ in range(7)) for _ in range(_LINES))
    page = Image.new("L", (36 * size, 2 * size * _LINES), 245)
    ImageDraw.Draw(page).text((8, 8), text, 30, ImageFont.load_default(size), spacing=size // 2)
    return page, text


def recognised(page: Image.Image) -> str:
    # Tesseract is made for letters of about 30 pixels.
    page.resize((3 * page.width, 3 * page.height)).save(file := io.BytesIO(), "PNG")
    command = ["tesseract", "-", "-", "--psm", "6"]
    return subprocess.run(
        command, input=file.getvalue(), capture_output=True, check=True
    ).stdout.decode()


def error_rate(found: str, truth: str) -> float:
    from rapidfuzz.distance import Levenshtein

    found, truth = (" ".join(each.split()) for each in (found, truth))
    return Levenshtein.distance(found, truth) / len(truth)


def averaged(measure: str, quality: int, scores: Sequence[dict[str, float]]) -> Row:
    means = {name: 100 * fmean(each[name] for each in scores) for name in scores[0]}
    return {"measure": measure, "quality": quality, "images": len(scores)} | means


def main() -> None:
    parser = parser_for(__doc__, "lossless colour photos")
    add = parser.add_argument
    add("--preset", choices=PRESETS, default="balanced")
    add("--quality", type=int, nargs="+", default=[10, 30])
    add("--classifier", default="resnet18.a1_in1k", help="one of timm's, from Hugging Face")
    add("--pages", type=int, default=12)
    options = parser.parse_args()
    classify, rng, rows = classifier(options.classifier), random.Random(0), []
    images = (to_pillow(load_image(path)).convert("RGB") for path in find_images(options.folder))
    photos = [(view, classify(view)) for image in images for view in views_of(image)]
    pages = [printed_page(rng, 10 + number % 3) for number in range(options.pages)]
    for quality in options.quality:
        agreements = [
            {
                name: float(classify(each) == label)
                for name, each in versions(photo, quality, options.preset).items()
            }
            for photo, label in photos
        ]
        errors = [
            {
                name: error_rate(recognised(each), text)
                for name, each in versions(page, quality, options.preset).items()
            }
            for page, text in pages
        ]
        rows += [averaged("same class, %", quality, agreements)]
        rows += [averaged("wrong characters, %", quality, errors)]
    report(options.output, "downstream", rows)


if __name__ == "__main__":
    main()
