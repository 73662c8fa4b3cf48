"""`lerag decode`: its options, and the checks that need no torch."""

import argparse
import sys
from pathlib import Path

from ..pipeline.jobs import STREAM, check_clashes, names_one_file, plan
from ..jpeg.source import MAX_MEGAPIXELS, MAX_SCANS
from ..output.formats import FORMATS, choose_format
from .common import Commands, add_model_options, add_runtime_options, positive, start_torch


def add_commands(commands: Commands) -> None:
    """Register the command."""
    summary = "restore JPEG files"
    parser = commands.add_parser("decode", help=summary, description=summary)
    add = parser.add_argument
    add("inputs", nargs="+", metavar="IN", help="files, folders, or - for standard input")
    add("-o", "--output", metavar="OUT", help="a file, a folder, or -; default: beside each input")
    add_model_options(parser)
    add("--format", choices=FORMATS, help="default: the suffix of OUT, or png")
    add("--bits", type=int, choices=(8, 16), default=8, help="default: 8")
    add("--strip", action="store_true", help="drop ICC, EXIF, XMP and resolution")
    add("--compare", action="store_true", help="also write NAME.compare.png, before and after")
    add("--skip-existing", action="store_true", help="pass over inputs whose output exists")
    add("--allow-damaged", action="store_true", help="decode what a damaged file holds")
    add("--max-megapixels", type=float, default=MAX_MEGAPIXELS, metavar="N", help="default: 250")
    add("--max-scans", type=positive, default=MAX_SCANS, metavar="N", help="default: 100")
    add("--compile", action="store_true", help="use torch.compile: slow to start, then faster")
    add_runtime_options(parser)
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    if options.force and options.skip_existing:
        raise ValueError("--force and --skip-existing contradict each other")
    if not options.max_megapixels > 0:
        raise ValueError("--max-megapixels must be positive")
    jobs = plan(options.inputs, options.output, f".{options.format or 'png'}")
    check_clashes(jobs, options.compare)
    named = Path(options.output) if names_one_file(options.inputs, options.output) else None
    options.format = choose_format(named, options.format, options.bits)
    if jobs[0].output is None and options.compare:
        raise ValueError("--compare needs an output file")
    if jobs[0].output is None and sys.stdout.isatty():
        raise ValueError("will not write an image to a terminal; use -o or a redirection")
    if STREAM in options.inputs and sys.stdin.isatty():
        raise ValueError("standard input is a terminal; pipe a JPEG into it")
    device = start_torch(options)
    from .batch import Batch

    return Batch(options, device).run(jobs)
