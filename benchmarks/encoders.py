"""The gain over Pillow on files from the encoders of web services. Needs the extra `train`."""

from pathlib import Path
from statistics import fmean

import torch
from study import parser_for, report
from torchvision.transforms.v2.functional import center_crop
from tqdm import tqdm

import lerag_torch as lerag
from lerag_torch.evaluation.metrics import psnr
from lerag_torch.model.presets import PRESETS
from lerag_torch.support.images import (
    encode_jpeg,
    find_images,
    load_image,
    plain_decode,
    to_8_bits,
    to_pillow,
)
from lerag_torch.training.real_encoders import REAL_ENCODERS

SETTINGS = {
    "libjpeg": (30, 75, 92),
    "mozjpeg": (40, 75, 90),
    "jpegli": (40, 75, 90),
    "ffmpeg": (15, 4),
}


def encoded(image: torch.Tensor, encoder: str, setting: int) -> bytes:
    if encoder == "libjpeg":
        return encode_jpeg(image, setting)
    return REAL_ENCODERS[encoder].encode(to_pillow(image), setting)


def main() -> None:
    parser = parser_for(__doc__, "colour images")
    parser.add_argument("--preset", choices=PRESETS, default="balanced")
    parser.add_argument("--weights", type=Path, help="in place of the preset")
    parser.add_argument("--crop", type=int, default=384, help="of each image's centre")
    parser.add_argument("--every", type=int, default=1, help="take every nth image")
    options = parser.parse_args()
    images = map(load_image, find_images(options.folder)[:: options.every])
    crops = [center_crop(each, min(options.crop, *each.shape[1:])) for each in images]
    cases, rows = [(name, each) for name, settings in SETTINGS.items() for each in settings], []
    for encoder, setting in tqdm(cases, leave=False, disable=None):
        gains = []
        for truth in crops:
            data = encoded(truth, encoder, setting)
            restored = lerag.decode(data, options.preset, options.device, weights=options.weights)
            gains.append(psnr(to_8_bits(restored).cpu(), truth) - psnr(plain_decode(data), truth))
        row = {"encoder": encoder, "setting": setting}
        rows.append(row | {"mean_gain": fmean(gains), "least_gain": min(gains)})
    report(options.output, "encoders", rows)


if __name__ == "__main__":
    main()
