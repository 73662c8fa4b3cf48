"""Measuring restorers on lossless originals, through real JPEG files."""

import csv
import io
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor
from tqdm import tqdm

from ..jpeg.coefficients import bins_of
from ..model.decoder import LERaG
from ..model.tiling import tiled_components
from ..reading.jpeg.reader import read_jpeg
from ..support.files import atomic_write
from ..support.images import encode_jpeg, load_image, plain_decode, to_8_bits
from . import metrics

MEASURES = ("psnr", "ssim", "psnr_b", "outside_bins", "seconds")
Row = dict[str, Any]


class Restored(NamedTuple):
    """An image (C, H, W) in [0, 1], and its components before any clamp or rounding."""

    image: Tensor
    components: Sequence[Tensor]


Restorer = Callable[[bytes], Restored]


def plain_jpeg(data: bytes) -> Restored:
    """Pillow's decode, whose components are the bin centres."""
    jpeg = read_jpeg(data)
    centres = [bins_of(jpeg, [n], torch.float32).pixels()[:, 0] for n in range(len(jpeg.indices))]
    return Restored(plain_decode(data) / 255, centres)


def with_model(model: LERaG) -> Restorer:
    """Restore as `decode` does."""

    def restore(data: bytes) -> Restored:
        return Restored(*tiled_components(model, read_jpeg(data)))

    return restore


def evaluate(
    paths: Sequence[Path],
    qualities: Sequence[int],
    restorers: Mapping[str, Restorer],
    *,
    gray: bool = False,
    subsampling: str = "4:2:0",
    quiet: bool = False,
) -> list[Row]:
    """One row of `MEASURES` for each image, quality and restorer. Outputs are rounded to 8 bits."""
    rows = []
    for path, quality in tqdm(list(product(paths, qualities)), leave=False, disable=quiet or None):
        truth = load_image(path, gray)
        data = encode_jpeg(truth, quality, subsampling)
        jpeg = read_jpeg(data)
        for method, restore in restorers.items():
            start = time.perf_counter()
            restored = restore(data)
            seconds = time.perf_counter() - start
            image = to_8_bits(restored.image)
            rows.append(
                {
                    "image": path.stem,
                    "quality": quality,
                    "method": method,
                    "psnr": metrics.psnr(image, truth),
                    "ssim": metrics.ssim(image, truth),
                    "psnr_b": metrics.psnr_b(image, truth),
                    "outside_bins": metrics.outside_bins(restored.components, jpeg),
                    "seconds": seconds,
                }
            )
    return rows


def means(rows: Iterable[Row], keys: Sequence[str] = ("quality", "method")) -> list[Row]:
    """The mean of each measure over the rows that agree in `keys`."""
    groups: dict[tuple[Any, ...], list[Row]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return [
        dict(zip(keys, values, strict=True))
        | {name: fmean(row[name] for row in group) for name in MEASURES if name in group[0]}
        for values, group in groups.items()
    ]


def format_table(rows: Sequence[Row], markdown: bool = False) -> str:
    """Aligned text, with a dash where a row lacks a column."""

    def cell(value: object) -> str:
        return f"{value:.{4 if abs(value) < 1 else 3}f}" if isinstance(value, float) else str(value)

    names = _columns(rows)
    cells = [names, *([cell(row.get(name, "-")) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    if markdown:
        cells.insert(1, ["-" * width for width in widths])
        return "\n".join(f"| {' | '.join(map(str.rjust, line, widths))} |" for line in cells)
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in cells)


def write_csv(rows: Sequence[Row], path: Path, overwrite: bool) -> None:
    """Write rows atomically."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _columns(rows), lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)
    with atomic_write(path, overwrite) as file:
        file.write(text.getvalue().encode(errors="backslashreplace"))


def _as_text(value: object) -> object:
    """A spreadsheet would run a name that begins like a formula."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _columns(rows: Sequence[Row]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))
