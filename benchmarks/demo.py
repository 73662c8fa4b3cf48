"""Compress a sample photo, restore it, and write a before/after picture."""

import argparse
from pathlib import Path

import skimage.data
import torch

import lerag_torch as lerag
from lerag_torch.evaluation.metrics import psnr
from lerag_torch.output.comparison import side_by_side
from lerag_torch.support.images import encode_jpeg, plain_decode, to_8_bits

QUALITY = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path, nargs="?", default=Path("demo.png"))
    output = parser.parse_args().output
    # NASA's portrait of Eileen Collins, in the public domain.
    truth = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)
    data = encode_jpeg(truth, QUALITY)
    images = {"JPEG": plain_decode(data), "LERaG": to_8_bits(lerag.decode(data)).cpu()}
    panels = {}
    for name, image in images.items():
        print(caption := f"{name}: {psnr(image, truth):.2f} dB")
        detail = image[:, 24:184, 120:340] / 255
        panels[caption] = detail.repeat_interleave(2, 1).repeat_interleave(2, 2)
    side_by_side(panels).save(output)
    print(f"Wrote {output}")


if __name__ == "__main__":
    main()
