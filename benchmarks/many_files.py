"""`decode_many` against a loop of `decode`, on thumbnails of mixed sizes and on large files."""

import random
import time
from collections.abc import Callable, Sequence

import skimage.data
from PIL import Image
from study import parser_for, report
from torch import Tensor

import lerag_torch as lerag
from lerag_torch.support.images import encode_jpeg, from_pillow


def files_of(count: int, smallest: int, largest: int) -> list[bytes]:
    rng, photo = random.Random(0), Image.fromarray(skimage.data.astronaut())
    sizes = [(rng.randint(smallest, largest), rng.randint(smallest, largest)) for _ in range(count)]
    return [encode_jpeg(from_pillow(photo.resize(size)), rng.randint(10, 90)) for size in sizes]


def timed(work: Callable[[], Sequence[Tensor]]) -> tuple[float, list[Tensor]]:
    start = time.perf_counter()
    images = [image.cpu() for image in work()]
    return time.perf_counter() - start, images


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--presets", nargs="+", default=["balanced", "fast"])
    parser.add_argument("--thumbnails", type=int, default=200, help="of 32 to 96 pixels a side")
    parser.add_argument("--large", type=int, default=4, help="of 700 to 1100 pixels a side")
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    kinds = {
        "thumbnails": files_of(options.thumbnails, 32, 96),
        "large": files_of(options.large, 700, 1100),
    }

    def compare(preset: str, files: list[bytes]) -> dict[str, float]:
        def loop() -> list[Tensor]:
            return [lerag.decode(data, preset, options.device) for data in files]

        def many() -> list[Tensor]:
            return list(lerag.decode_many(files, preset, options.device))

        runs = [(timed(loop), timed(many)) for _ in range(options.rounds)]
        alone, together = (min(run[way][0] for run in runs) for way in (0, 1))
        pairs = zip(runs[0][0][1], runs[0][1][1], strict=True)
        apart = max(float((one - other).abs().max()) * 255 for one, other in pairs)
        return {"loop": alone, "many": together, "speedup": alone / together, "levels_apart": apart}

    rows = [
        {"preset": preset, "files": kind} | compare(preset, files)
        for preset in options.presets
        for kind, files in kinds.items()
        if files
    ]
    report(options.output, "many_files", rows)


if __name__ == "__main__":
    main()
