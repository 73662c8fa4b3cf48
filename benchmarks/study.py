"""What the benchmark scripts share: options, the restorers to compare, and reporting."""

import argparse
import csv
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from dncnn import DnCNN3
from matplotlib.figure import Figure
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop

import lerag_torch as lerag
from lerag_torch.evaluation.metrics import components_of, psnr
from lerag_torch.evaluation.scoring import (
    Restored,
    Restorer,
    Row,
    format_table,
    plain_jpeg,
    with_model,
    write_csv,
)
from lerag_torch.jpeg.coefficients import bins_of
from lerag_torch.model.presets import PRESETS
from lerag_torch.support.devices import resolve_device
from lerag_torch.support.images import find_images, load_image, plain_decode, to_8_bits

# One patch for each block, whole bins, and the paper's lambda_1 = 0.001 (on pixels in [0, 1])
# for every table.
LITERAL = {
    "stride": 8,
    "bin_width": 0.5,
    "threshold": 0.001**0.5 * 255 / 32,
    "threshold_exponent": -1.0,
    "threshold_decay": 1.0,
    "iterations": 4,
}
METHODS = (
    "JPEG",
    "MMSE",
    "KSVD",
    "literal",
    "paper",
    "fast",
    "balanced",
    "best",
    "DnCNN-3",
    "BM3D",
)
_AXIS_NAMES = {
    "psnr": "PSNR (dB)",
    "quality": "QF",
    "mean_frequency": "mean frequency, u + v",
    "change": "RMS change (gray levels)",
    "objective": "QP objective for each block",
}


def parser_for(description: str | None, folder: str | None = None) -> argparse.ArgumentParser:
    """A parser with --output and --device and, if its help is given, a folder of images."""
    parser = argparse.ArgumentParser(description=description)
    if folder:
        parser.add_argument("folder", type=Path, help=folder)
    parser.add_argument("--output", type=Path, default=Path("results"), help="replaces results")
    parser.add_argument("--device", type=resolve_device, default="cpu")
    return parser


def add_method_options(parser: argparse.ArgumentParser, default: Sequence[str] = METHODS) -> None:
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=default)
    parser.add_argument("--dncnn", type=Path, help="DnCNN3.mat")
    parser.add_argument("--large-dictionary", type=Path, help="100x4000 atoms, for KSVD")


def paper_variant(device: torch.device, **settings: Any) -> Restorer:
    """The hand-tuned loop on the K-SVD dictionary, with nothing fitted."""
    return with_model(lerag.LERaG.from_preset("paper", fitted=False, **settings).to(device))


def centres(folder: Path, side: int, device: torch.device) -> Tensor:
    """The gray centre of each image, as uint8 (B, 1, side, side)."""
    images = (load_image(path, gray=True) for path in find_images(folder))
    return torch.stack([center_crop(image, side) for image in images]).to(device)


@torch.no_grad()
def tuning_score(crops: Tensor, quality: int, **settings: Any) -> float:
    """The mean PSNR of a hand-tuned variant of `paper` on the result of `centres`."""
    model = lerag.LERaG.from_preset("paper", fitted=False, **settings).to(crops.device)
    restored = to_8_bits(model(lerag.compress(crops / 255, quality)))
    return fmean(map(psnr, restored.cpu(), crops.cpu()))


def restorers(options: argparse.Namespace) -> dict[str, Restorer]:
    """The chosen methods, less those whose file or package is missing."""
    device, chosen = options.device, {}
    needs = {
        "KSVD": (options.large_dictionary, "--large-dictionary"),
        "DnCNN-3": (options.dncnn, "--dncnn"),
        "BM3D": (find_spec("bm3d"), "the bm3d package"),
    }
    for name in options.methods:
        if name in needs and not needs[name][0]:
            print(f"{name} is left out: it needs {needs[name][1]}")
        elif name in PRESETS:
            chosen[name] = with_model(lerag.LERaG.from_preset(name).to(device))
        else:
            chosen[name] = {
                "JPEG": lambda: plain_jpeg,
                "MMSE": lambda: paper_variant(device, iterations=0),
                "KSVD": lambda: paper_variant(
                    device, graph=False, dictionary=options.large_dictionary
                ),
                "literal": lambda: paper_variant(device, **LITERAL),
                "DnCNN-3": lambda: _with_dncnn(DnCNN3(options.dncnn).to(device), device),
                "BM3D": lambda: _with_bm3d,
            }[name]()
    return chosen


def _from_image(image: Tensor, data: bytes) -> Restored:
    return Restored(image, components_of(image[None], lerag.read_jpeg(data)))


def _with_dncnn(network: DnCNN3, device: torch.device) -> Restorer:
    def restore(data: bytes) -> Restored:
        # It knows gray only, so each colour channel goes through alone.
        channels = plain_decode(data)[:, None].to(device) / 255
        return _from_image(network(channels)[:, 0].cpu(), data)

    return restore


def _with_bm3d(data: bytes) -> Restored:
    import bm3d  # Its licence is non-commercial, so it is never a dependency.

    coarseness = float(bins_of(lerag.read_jpeg(data), [0], torch.float32).coarseness())
    # BM3D needs a noise level. This factor did best on validation crops, at QF 5 and at 40.
    sigma = 1.4 * coarseness**0.65 / 255
    planes = [bm3d.bm3d(plane.numpy() / 255, sigma) for plane in plain_decode(data)]
    return _from_image(torch.stack([torch.from_numpy(plane) for plane in planes]).float(), data)


def published(name: str) -> list[Row]:
    """Other people's figures, each row marked as published."""

    def parse(text: str) -> object:
        return int(text) if text.isdigit() else float(text) if text[0].isdigit() else text

    with (Path(__file__).parent / "published" / f"{name}.csv").open() as file:
        rows = [{key: parse(text) for key, text in row.items()} for row in csv.DictReader(file)]
    return [row | {"method": f"{row['method']} (published)"} for row in rows]


def report(output: Path, name: str, rows: Sequence[Row], summary: Sequence[Row] = ()) -> None:
    """Write `rows` as CSV, and print them or a summary of them."""
    output.mkdir(parents=True, exist_ok=True)
    write_csv(rows, output / f"{name}.csv", overwrite=True)
    print(f"\n{name}\n{format_table(summary or rows)}")


def save_figure(figure: Figure, output: Path, name: str) -> None:
    output.mkdir(parents=True, exist_ok=True)
    figure.set_layout_engine("constrained")
    figure.savefig(output / f"{name}.png", dpi=110)


def plot_lines(axes: Any, rows: Sequence[Row], x: str, y: str, by: str = "method") -> None:
    """One line for each value of the column `by`; published figures are dashed."""
    for name in dict.fromkeys(row[by] for row in rows):
        points = [(row[x], row[y]) for row in rows if row[by] == name]
        style = "x--" if "published" in str(name) else "o-"
        axes.plot(*zip(*points, strict=True), style, label=name, markersize=4)
    axes.set(xlabel=_AXIS_NAMES.get(x, x), ylabel=_AXIS_NAMES.get(y, y))
    axes.legend(fontsize=7)
