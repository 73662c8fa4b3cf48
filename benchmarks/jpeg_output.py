"""How much of `decode`'s gain survives JPEG output, and how large the file becomes."""

import io
from itertools import product
from statistics import fmean

from study import parser_for, report

import lerag_torch as lerag
from lerag_torch.evaluation.metrics import psnr
from lerag_torch.evaluation.scoring import Row
from lerag_torch.jpeg.tables import damage_level, libjpeg_tables
from lerag_torch.output.jpeg import default_quality
from lerag_torch.support.images import encode_jpeg, find_images, load_image, plain_decode, to_8_bits


def main() -> None:
    parser = parser_for(__doc__, "lossless originals")
    parser.add_argument("--quality", type=int, nargs="+", default=[10, 50], help="of the input")
    parser.add_argument("--written", type=int, nargs="+", help="default: that of lerag decode")
    parser.add_argument("--every", type=int, default=1, metavar="N", help="use every Nth image")
    options = parser.parse_args()
    groups: dict[tuple[bool, int, int], list[tuple[float, float]]] = {}
    paths = find_images(options.folder)[:: options.every]
    for gray, quality, path in product((True, False), options.quality, paths):
        truth = load_image(path, gray)
        data = encode_jpeg(truth, quality)
        image, plain = (
            lerag.decode(data, device=options.device).cpu(),
            psnr(plain_decode(data), truth),
        )
        for written in options.written or [
            default_quality(damage_level(libjpeg_tables(quality)[0]))
        ]:
            lerag.save(image, file := io.BytesIO(), format="jpeg", quality=written)
            kept = psnr(plain_decode(file.getvalue()), truth) - plain
            share = kept / (psnr(to_8_bits(image), truth) - plain)
            groups.setdefault((gray, quality, written), []).append((share, file.tell() / len(data)))
    rows: list[Row] = []
    for key, results in groups.items():
        shares, sizes = zip(*results, strict=True)
        row = dict(zip(("gray", "quality", "written"), key, strict=True))
        rows.append(
            {**row, "mean_share": fmean(shares), "least_share": min(shares), "size": fmean(sizes)}
        )
    report(options.output, "jpeg_output", rows)


if __name__ == "__main__":
    main()
