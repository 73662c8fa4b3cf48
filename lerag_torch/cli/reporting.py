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
from ..output.formats import Encoding
from ..pipeline.batch import Batch
from ..pipeline.finding import passed_over
from ..pipeline.jobs import STDIN_NAME, Schedule
from ..pipeline.single import Pipeline, Settings
from ..reading.source import Limits
from ..support.files import pipe_errors
from .common import describe, printable

Item = TypeVar("Item")


def run_schedule(
    plan: Schedule, encoding: Encoding, options: argparse.Namespace, device: torch.device
) -> int:
    """Do every job that can be done, report the rest, and return the exit code."""

    def progress(items: Iterable[Item], total: int, unit: str) -> Iterable[Item]:
        hidden = options.quiet or total < 2
        return tqdm(items, total=total, unit=unit, leave=False, disable=hidden or None)

    def by_part(parts: Sequence[Item]) -> Iterable[Item]:
        return progress(parts, len(parts), "part")

    limits = Limits(options.allow_damaged, options.max_megapixels, options.max_scans)
    models = (options.preset, options.weights, device, options.compile)
    settings = Settings(options.restoring, *models, None, options.strength, limits, options.texture)
    batch = Batch(
        Pipeline(settings),
        encoding,
        compare=options.compare,
        overwrite=options.force,
        progress=by_part,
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
        for job, history, words, error in progress(outcomes, len(todo), "file"):
            name = str(job.source or STDIN_NAME)
            done += error is None
            if error is not None:
                _complain(message if name in (message := describe(error)) else f"{name}: {message}")
            elif words and not options.quiet:
                chosen = ""
                if history is not None and options.strength is not None:
                    chosen = f"; using {options.strength:g} in place of {history.strength}"
                stream = sys.stdout if job.output else sys.stderr
                with pipe_errors():
                    tqdm.write(printable(f"{name}: {words}{chosen}", stream), file=stream)
    failed = len(todo) - done + len(plan.errors)
    if (len(plan.jobs) + len(plan.errors) > 1 or plan.passed_over) and (
        failed or not options.quiet
    ):
        verb = "restored" if options.restoring else "decoded"
        counts = f"{done} {verb}, {len(plan.jobs) - len(todo)} skipped, {failed} failed"
        _complain(counts + passed_over(plan.passed_over))
    return 1 if failed else 0


def _complain(message: str) -> None:
    tqdm.write(printable(f"lerag: {message}", sys.stderr), file=sys.stderr)
