"""`lerag restore` and `lerag decode`: their options, and the checks that need no torch."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from ..output.formats import FORMATS, choose_encoding
from ..pipeline.finding import STREAM, book_kind, expand_patterns
from ..pipeline.jobs import Schedule, names_one_file, outputs_of, schedule
from ..reading.source import MAX_MEGAPIXELS, MAX_SCANS
from ..support.files import check_destination
from .common import (
    Commands,
    add_model_options,
    add_runtime_options,
    add_strength_option,
    complain,
    describe,
    percentage,
    positive,
    start_torch,
)


def add_commands(commands: Commands) -> None:
    """Register both commands."""
    summary = "undo JPEG damage in any image, also from earlier saves, crops and resizes"
    parser = _parser(commands, "restore", summary, "NAME.restored.png")
    add_strength_option(parser)
    parser.set_defaults(restoring=True)
    parser = _parser(commands, "decode", "decode JPEG files, and never contradict them", "NAME.png")
    parser.set_defaults(restoring=False, strength=None)


def _parser(commands: Commands, name: str, summary: str, output: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary)
    add = parser.add_argument
    add("inputs", nargs="+", metavar="IN", help="images, CBZ or PDF books, folders, or -")
    add(
        "-o", "--output", metavar="OUT", help=f"a file, a folder, or -; default: {output} beside IN"
    )
    add_model_options(parser)
    add("--texture", type=percentage, default=0, metavar="T", help="grain to give back, 0 to 100")
    add(
        "--format",
        choices=FORMATS,
        help="also of a book's pages; default: the suffix of OUT, or png",
    )
    add("--bits", type=int, choices=(8, 16), help="default: those of the input")
    add("--quality", type=positive, metavar="Q", help="of JPEG output, 1 to 100; default: 90 to 98")
    add("--strip", action="store_true", help="drop all metadata and the modification time")
    add("--compare", action="store_true", help="also write NAME.compare.png, before and after")
    add("--skip-existing", action="store_true", help="pass over inputs whose output exists")
    add("--allow-damaged", action="store_true", help="decode what a damaged JPEG holds")
    add("--max-megapixels", type=float, default=MAX_MEGAPIXELS, metavar="N", help="default: 250")
    add("--max-scans", type=positive, default=MAX_SCANS, metavar="N", help="default: 100")
    add("--compile", action="store_true", help="use torch.compile: slow to start, then faster")
    add_runtime_options(parser)
    # Abbreviations that a later option would have made ambiguous.
    add("--q", "--qu", dest="quiet", action="store_true", help=argparse.SUPPRESS)
    add("--t", dest="threads", type=positive, help=argparse.SUPPRESS)
    parser.set_defaults(run=_run)
    return parser


def _run(options: argparse.Namespace) -> int:
    if options.force and options.skip_existing:
        raise ValueError("--force and --skip-existing contradict each other")
    if not options.max_megapixels > 0:
        raise ValueError("--max-megapixels must be positive")
    inputs, output = expand_patterns(options.inputs), options.output
    named = Path(output) if names_one_file(inputs, output) and not book_kind(inputs[0]) else None
    encoding = choose_encoding(named, options.format, options.bits, options.quality, options.strip)
    planned = schedule(inputs, output, encoding.suffix, options.restoring, options.compare)
    to_stream = any(job.output is None for job in planned.jobs)
    if to_stream and options.compare:
        raise ValueError("--compare needs an output file")
    if to_stream and sys.stdout.isatty():
        raise ValueError("will not write an image to a terminal; use -o or a redirection")
    if STREAM in inputs and sys.stdin.isatty():
        raise ValueError("standard input is a terminal; pipe an image into it")
    # Importing torch takes seconds, which a run that can do nothing should not cost.
    if 0 < len(refusals := list(_refusals(planned, options))) == len(planned.jobs):
        for line in (*map(describe, planned.errors), *refusals):
            complain(line)
        return 1
    device = start_torch(options)
    from .reporting import run_schedule

    return run_schedule(planned, encoding, options, device)


def _refusals(planned: Schedule, options: argparse.Namespace) -> Iterator[str]:
    """Why the first jobs cannot be written, up to one that can."""
    for job in planned.jobs:
        try:
            for path in outputs_of(job, options.compare):
                check_destination(path, options.force or options.skip_existing)
        except OSError as error:
            yield describe(error)
        else:
            return
