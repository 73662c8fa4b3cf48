"""Running a batch for the command line: progress bars, a line for each file, the exit code."""

import argparse
import sys
import warnings
from collections.abc import Iterable, Sequence
from contextlib import closing
from typing import TypeVar

import torch
from tqdm import tqdm

from ..errors import JpegWarning
from ..jpeg.source import Limits
from ..output.formats import Encoding
from ..pipeline.batch import Batch
from ..pipeline.jobs import STDIN_NAME, Plan
from ..pipeline.single import Pipeline, Settings
from ..support.files import pipe_errors
from .common import describe, printable

Item = TypeVar("Item")


def run_plan(
    plan: Plan, encoding: Encoding, options: argparse.Namespace, device: torch.device
) -> int:
    """Do every job that can be done, report the rest, and return the exit code."""

    def progress(items: Iterable[Item], total: int, unit: str) -> Iterable[Item]:
        hidden = options.quiet or total < 2
        return tqdm(items, total=total, unit=unit, leave=False, disable=hidden or None)

    def by_tile(tiles: Sequence[Item]) -> Iterable[Item]:
        return progress(tiles, len(tiles), "tile")

    limits = Limits(options.allow_damaged, options.max_megapixels, options.max_scans)
    models = (options.preset, options.weights, device, options.compile)
    settings = Settings(options.restoring, *models, strength=options.strength, limits=limits)
    batch = Batch(
        Pipeline(settings),
        encoding,
        compare=options.compare,
        overwrite=options.force,
        progress=by_tile,
    )
    todo = [
        job
        for job in plan.jobs
        if not (options.skip_existing and job.output and job.output.is_file())
    ]
    for problem in plan.errors:
        _complain(describe(problem))
    done = 0
    with warnings.catch_warnings(), closing(batch.run(todo)) as outcomes:
        warnings.simplefilter("always", JpegWarning)
        warnings.showwarning = lambda message, *_: _complain(f"warning: {message}")  # type: ignore[assignment]
        for job, history, error in progress(outcomes, len(todo), "file"):
            name = str(job.source or STDIN_NAME)
            done += error is None
            if error is not None:
                _complain(message if name in (message := describe(error)) else f"{name}: {message}")
            elif history is not None and not options.quiet:
                chosen = "" if options.strength is None else f"; using {options.strength:g}"
                stream = sys.stdout if job.output else sys.stderr
                with pipe_errors():
                    tqdm.write(printable(f"{name}: {history}{chosen}", stream), file=stream)
    failed = len(todo) - done + len(plan.errors)
    if len(plan.jobs) + len(plan.errors) > 1 and (failed or not options.quiet):
        verb = "restored" if options.restoring else "decoded"
        _complain(f"{done} {verb}, {len(plan.jobs) - len(todo)} skipped, {failed} failed")
    return 1 if failed else 0


def _complain(message: str) -> None:
    tqdm.write(printable(f"lerag: {message}", sys.stderr), file=sys.stderr)
