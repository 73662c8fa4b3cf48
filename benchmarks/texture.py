"""LPIPS, PSNR and time at several settings of `texture`."""

import time
from itertools import product
from pathlib import Path
from statistics import fmean

from lpips import Lpips
from study import parser_for, report

import lerag_torch as lerag
from lerag_torch.evaluation.metrics import psnr
from lerag_torch.model.presets import PRESETS
from lerag_torch.support.images import encode_jpeg, find_images, load_image, plain_decode, to_8_bits


def main() -> None:
    parser = parser_for(__doc__, "lossless originals")
    add = parser.add_argument
    add(
        "weights",
        type=Path,
        nargs="+",
        help="of LPIPS: AlexNet's and the heads', in one file or two",
    )
    add("--preset", choices=PRESETS, default="balanced")
    add("--quality", type=int, nargs="+", default=[10, 30])
    add("--texture", type=float, nargs="+", default=[0, 50, 100])
    options = parser.parse_args()
    distance, rows = Lpips(options.weights), []
    for quality, path in product(options.quality, find_images(options.folder)):
        data = encode_jpeg(truth := load_image(path), quality)
        for texture in ("JPEG", *options.texture):
            start = time.perf_counter()
            if isinstance(texture, str):
                image = plain_decode(data)
            else:
                image = to_8_bits(
                    lerag.decode(data, options.preset, options.device, texture=texture)
                ).cpu()
            row = {"image": path.stem, "quality": quality, "texture": texture}
            row |= {"seconds": time.perf_counter() - start}
            rows.append(row | {"lpips": distance(image, truth), "psnr": psnr(image, truth)})
    summary = [
        {"quality": quality, "texture": texture}
        | {name: fmean(row[name] for row in own) for name in ("lpips", "psnr", "seconds")}
        for quality, texture in dict.fromkeys((row["quality"], row["texture"]) for row in rows)
        if (own := [row for row in rows if (row["quality"], row["texture"]) == (quality, texture)])
    ]
    report(options.output, "texture", rows, summary)


if __name__ == "__main__":
    main()
