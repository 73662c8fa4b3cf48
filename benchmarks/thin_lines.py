"""A known weak case: dark lines of one pixel on a strong colour whose chroma was blurred."""

from itertools import product
from statistics import fmean

import torch
from study import parser_for, report
from torch import Tensor

import lerag_torch as lerag
from lerag_torch.evaluation.metrics import psnr
from lerag_torch.model.presets import PRESETS
from lerag_torch.support.images import encode_jpeg, plain_decode, to_8_bits
from lerag_torch.training.crops import soften_chroma

GROUNDS = ((200, 40, 40), (40, 170, 60), (40, 70, 200))
SPACINGS, BLURS, QUALITIES = (4, 6, 8), (1, 2), (90, 95)
INK, SIDE = 30, 96


def ruled(ground: tuple[int, int, int], spacing: int, blur: int) -> Tensor:
    """A line in every `spacing` rows, as uint8 (3, SIDE, SIDE)."""
    pixels = torch.tensor(ground).float()[:, None, None].repeat(1, SIDE, SIDE)
    pixels[:, ::spacing] = INK
    return to_8_bits(soften_chroma(pixels, blur) / 255)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--presets", nargs="+", choices=PRESETS, default=["balanced", "best"])
    options = parser.parse_args()
    truths, rows = [ruled(*each) for each in product(GROUNDS, SPACINGS, BLURS)], []
    for preset in options.presets:
        gains = []
        for truth, quality in product(truths, QUALITIES):
            data = encode_jpeg(truth, quality, "4:2:0")
            restored = to_8_bits(lerag.decode(data, preset, options.device)).cpu()
            gains.append(psnr(restored, truth) - psnr(plain_decode(data), truth))
        rows.append(
            {
                "preset": preset,
                "patterns": len(gains),
                "losses": sum(gain < 0 for gain in gains),
                "mean_gain": fmean(gains),
                "least_gain": min(gains),
            }
        )
    report(options.output, "thin_lines", rows)


if __name__ == "__main__":
    main()
