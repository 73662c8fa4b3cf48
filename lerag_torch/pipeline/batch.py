"""Many files: the next is read, and the last written, while one is restored."""

import io
import sys
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ..errors import FILE_ERRORS, HelperError
from ..history.record import History
from ..model.tiling import Progress
from ..output import saving
from ..output.formats import Encoding
from ..reading.picture import Picture, size_of
from ..support.files import atomic_write, check_destination, pipe_errors
from .jobs import STDIN_NAME, Job, comparison_path, outputs_of
from .single import Pipeline, Rendered, modified_ns

# Above this, the previous image is flushed first, so that two large ones never share memory.
_OVERLAP_PIXELS = 25e6


class Outcome(NamedTuple):
    """How a job ended: written, with what `restore` found; or with an error."""

    job: Job
    history: History | None = None
    error: BaseException | None = None


class Batch:
    """Runs jobs through a pipeline. A bad file fails alone."""

    def __init__(
        self,
        pipeline: Pipeline,
        encoding: Encoding,
        *,
        compare: bool = False,
        overwrite: bool = False,
        progress: Progress = iter,
    ) -> None:
        self.pipeline, self.encoding, self.progress = pipeline, encoding, progress
        self.compare, self.overwrite = compare, overwrite

    def run(self, jobs: Sequence[Job]) -> Generator[Outcome, None, None]:
        """Each job's outcome, in order."""
        # Leaving the pool waits for a write in progress, so even Ctrl-C leaves whole files only.
        with ThreadPoolExecutor(2) as pool:
            writing: list[tuple[Job, Future[History | None]]] = []
            for job, reading in self._read_ahead(pool, jobs):
                try:
                    picture = reading.result()
                    height, width = size_of(picture.stored)
                    if height * width > _OVERLAP_PIXELS:
                        yield from _finished(writing)
                    rendered = self.pipeline.render(
                        picture, self.encoding, self.compare, self.progress
                    )
                except FILE_ERRORS as error:
                    yield from _finished(writing)
                    yield _failure(job, error)
                    continue
                yield from _finished(writing)
                writing.append((job, pool.submit(self._write, job, rendered)))
                del picture, reading, rendered
            yield from _finished(writing)

    def _read_ahead(
        self, pool: ThreadPoolExecutor, jobs: Sequence[Job]
    ) -> Iterator[tuple[Job, Future[Picture]]]:
        waiting = []
        for job in jobs:
            # Standard input is read here, where Ctrl-C can interrupt it.
            source = job.source or _Stdin(sys.stdin.buffer.read())
            waiting.append((job, pool.submit(self._read, job, source)))
            if len(waiting) > 1:
                yield waiting.pop(0)
        yield from waiting

    def _read(self, job: Job, source: Path | BinaryIO) -> Picture:
        for path in outputs_of(job, self.compare):
            check_destination(path, self.overwrite)
        return self.pipeline.read(source)

    def _write(self, job: Job, rendered: Rendered) -> History | None:
        if job.output is None:
            with pipe_errors():
                saving.write(rendered.output, sys.stdout.buffer, self.overwrite)
                sys.stdout.buffer.flush()
            return rendered.history
        job.output.parent.mkdir(parents=True, exist_ok=True)
        modified = modified_ns(job.source, self.encoding)
        saving.write(rendered.output, job.output, self.overwrite, modified)
        if rendered.comparison is not None:
            with atomic_write(comparison_path(job.output), self.overwrite) as file:
                rendered.comparison.save(file, "PNG")
        return rendered.history


def _finished(writing: list[tuple[Job, Future[History | None]]]) -> Iterator[Outcome]:
    while writing:
        job, written = writing.pop()
        try:
            yield Outcome(job, written.result())
        except FILE_ERRORS as error:
            yield _failure(job, error)


def _failure(job: Job, error: BaseException) -> Outcome:
    if isinstance(error, BrokenPipeError | HelperError):  # No later file would fare better.
        raise error
    return Outcome(job, error=error)


class _Stdin(io.BytesIO):
    name = STDIN_NAME
