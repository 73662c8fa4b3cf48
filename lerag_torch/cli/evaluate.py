"""`lerag evaluate`."""

import argparse
from pathlib import Path

from ..support.files import check_destination
from .common import Commands, add_model_options, add_runtime_options, positive, start_torch


def add_commands(commands: Commands) -> None:
    """Register the command."""
    summary = "compress lossless images, restore them, and measure the result"
    parser = commands.add_parser("evaluate", help=summary, description=summary)
    add = parser.add_argument
    add("folder", type=Path, help="lossless images, searched recursively")
    add_model_options(parser)
    add(
        "--quality", type=positive, nargs="+", default=[10, 40], metavar="QF", help="default: 10 40"
    )
    add(
        "--subsampling", choices=("4:2:0", "4:2:2", "4:4:4"), default="4:2:0", help="default: 4:2:0"
    )
    add("--gray", action="store_true", help="convert the images to gray first")
    add("--csv", type=Path, metavar="FILE", help="also write a row for each image")
    add_runtime_options(parser)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    if max(options.quality) > 100:
        raise ValueError("--quality must be from 1 to 100")
    if options.csv:
        check_destination(options.csv, options.force)
    device = start_torch(options)
    from ..evaluation.scoring import (
        evaluate,
        format_table,
        means,
        plain_jpeg,
        with_model,
        write_csv,
    )
    from ..pipeline.models import shared_model
    from ..support.images import find_images

    paths = find_images(options.folder)
    name = Path(options.weights).stem if options.weights else options.preset or "balanced"
    model = shared_model(options.preset, options.weights, device)
    rows = evaluate(
        paths,
        options.quality,
        {"JPEG": plain_jpeg, name: with_model(model)},
        gray=options.gray,
        subsampling=options.subsampling,
        quiet=options.quiet,
    )
    print(format_table(means(rows)))
    if options.csv:
        options.csv.parent.mkdir(parents=True, exist_ok=True)
        write_csv(rows, options.csv, options.force)
    return 0
