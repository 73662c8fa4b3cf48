"""Score variants of the paper preset's settings on the centres of validation images."""

import argparse
import ast
from pathlib import Path

import torch
from torchvision.transforms.v2.functional import center_crop
from tqdm import tqdm

import lerag_torch as lerag
from lerag_torch.images import find_images, load_image, to_8_bits
from lerag_torch.metrics import psnr


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("variants", nargs="*", help="each like sigma_1=20,lambda_2=0.5")
    parser.add_argument("--quality", type=int, nargs="+", default=[5, 40])
    parser.add_argument("--crop", type=int, default=96)
    options = parser.parse_args()
    paths = find_images(options.folder)
    crops = torch.stack([center_crop(load_image(path, gray=True), options.crop) for path in paths])
    for variant in tqdm(["", *options.variants], leave=False, disable=None):
        pairs = (pair.split("=") for pair in variant.split(",") if pair)
        model = lerag.LERaG.from_preset("paper", **{k: ast.literal_eval(v) for k, v in pairs})
        scores = []
        for quality in options.quality:
            restored = to_8_bits(model(lerag.compress(crops / 255, quality)))
            scores.append(f"QF {quality}: {sum(map(psnr, restored, crops)) / len(crops):.3f}")
        tqdm.write(f"{'  '.join(scores)}  {variant or 'as shipped'}")


if __name__ == "__main__":
    main()
