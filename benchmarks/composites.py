"""What `restore` gains, and what it spills, on screenshots, captions, collages and edits."""

from statistics import fmean

import numpy as np
from PIL import Image
from scipy.ndimage import binary_dilation
from study import parser_for, report
from travel import chromium, journeys, opened

import lerag_torch as lerag
from lerag_torch.evaluation.metrics import psnr
from lerag_torch.evaluation.scoring import Row
from lerag_torch.model.presets import PRESETS
from lerag_torch.support.images import find_images, from_pillow, load_image, to_pillow

# A pixel is clean if no damaged one is this near.
_CLEARANCE = 8


def measure(data: bytes, truth: Image.Image, preset: str, device: object = "cpu") -> Row:
    """The gain in dB, and how many clean pixels moved by more than a level."""
    plain, restored = opened(data), lerag.restore(data, preset, device, output="pil")  # type: ignore[arg-type]
    before, after = (psnr(from_pillow(each), from_pillow(truth)) for each in (plain, restored))
    is_damaged = (np.asarray(plain) != np.asarray(truth)).any(2)
    is_clean = ~binary_dilation(is_damaged, np.ones((3, 3)), _CLEARANCE)
    has_moved = np.abs(np.asarray(restored, int) - np.asarray(plain)).max(2) > 1
    return {"gain": after - before, "spilt": int((is_clean & has_moved).sum())}


def main() -> None:
    parser = parser_for(__doc__, "lossless originals")
    parser.add_argument("--preset", choices=PRESETS, default="balanced")
    parser.add_argument("--journeys", nargs="+", default=[""], help="parts of their names")
    parser.add_argument(
        "--every", type=int, default=1, metavar="N", help="use every Nth image only"
    )
    parser.add_argument("--side", type=int, default=320, help="of the central crop")
    options = parser.parse_args()
    originals = {}
    for path in find_images(options.folder)[:: options.every]:
        image = to_pillow(load_image(path)).convert("RGB")
        left, top = (max(side - options.side, 0) // 2 for side in image.size)
        originals[path.stem] = image.crop((left, top, image.width - left, image.height - top))
    rows: list[Row] = []
    summary = []
    with chromium() as browser:
        for name, journey in journeys(browser).items():
            if not any(part in name for part in options.journeys):
                continue
            own: list[Row] = [
                {"journey": name, "image": stem}
                | measure(*journey.of(image), options.preset, options.device)
                for stem, image in originals.items()
            ]
            gains, rows = [row["gain"] for row in own], rows + own
            facts = {"gain": fmean(gains), "least_gain": min(gains)}
            summary.append({"journey": name} | facts | {"most_spilt": max(r["spilt"] for r in own)})
    report(options.output, f"composites_{options.preset}", rows, summary)


if __name__ == "__main__":
    main()
