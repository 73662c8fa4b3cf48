"""The worst case over a folder: the smallest gain over Pillow, and the cost of `from_pixels`."""

from statistics import fmean

import torch
from study import parser_for, report
from tqdm import tqdm

import lerag_torch as lerag
from lerag_torch.evaluation.metrics import psnr
from lerag_torch.model.presets import PRESETS
from lerag_torch.support.images import encode_jpeg, find_images, load_image, plain_decode, to_8_bits


@torch.no_grad()
def main() -> None:
    parser = parser_for(__doc__, "colour images")
    parser.add_argument("--preset", choices=PRESETS, default="balanced")
    parser.add_argument("--quality", type=int, nargs="+", default=[5, 10, 40, 75, 85, 95, 100])
    parser.add_argument("--layouts", nargs="+", default=["gray", "4:2:0", "4:4:4"])
    parser.add_argument("--from-pixels", action="store_true", help="measure it too, up to QF 75")
    options = parser.parse_args()
    model = lerag.LERaG.from_preset(options.preset).to(options.device)
    paths, rows = find_images(options.folder), []
    cases = [(layout, quality) for layout in options.layouts for quality in options.quality]
    for layout, quality in tqdm(cases, leave=False, disable=None):
        gains, costs = [], []
        for path in paths:
            truth = load_image(path, gray=layout == "gray")
            data = encode_jpeg(truth, quality, layout)
            plain, restored = plain_decode(data), lerag.decode(data, options.preset, options.device)
            score = psnr(to_8_bits(restored).cpu(), truth)
            gains.append(score - psnr(plain, truth))
            if options.from_pixels and quality <= 75:
                restored = model(lerag.from_pixels(plain.to(options.device)))[0]
                costs.append(score - psnr(to_8_bits(restored).cpu(), truth))
        row = {
            "layout": layout,
            "quality": quality,
            "mean_gain": fmean(gains),
            "least_gain": min(gains),
        }
        rows.append(row | ({"mean_cost": fmean(costs), "most_cost": max(costs)} if costs else {}))
    report(options.output, f"robustness_{options.preset}", rows)


if __name__ == "__main__":
    main()
