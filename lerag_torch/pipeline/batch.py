"""Many files to many files."""

import sys
from collections.abc import Generator, Iterable
from contextlib import closing
from itertools import groupby
from typing import NamedTuple

from torch import Tensor

from ..errors import FILE_ERRORS, HelperError
from ..history.record import History
from ..history.words import in_words
from ..output import saving
from ..output.comparison import before_and_after
from ..output.formats import Encoding
from ..picture import Picture
from ..reading.source import NamedBytes
from ..support.files import atomic_write, check_destination, pipe_errors
from ..support.tiles import Progress
from .books import write_book
from .finding import book_kind
from .jobs import STDIN_NAME, Job, comparison_path, outputs_of
from .single import CPU, Examined, Pipeline, modified_ns, prepared
from .stream import Stream


class Outcome(NamedTuple):
    """How a job ended: written, with what `restore` found, also in words; or with an error."""

    job: Job
    history: History | None = None
    words: str = ""
    error: Exception | None = None


class _Task(NamedTuple):
    job: Job
    source: object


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
        self.stream = Stream(pipeline, self._read, self._write, CPU, progress)

    def run(self, jobs: Iterable[Job]) -> Generator[Outcome, None, None]:
        """Each job's outcome, in order."""
        for kind, alike in groupby(jobs, lambda job: book_kind(job.source)):
            yield from (self._books if kind else self._images)(alike)

    def _books(self, jobs: Iterable[Job]) -> Generator[Outcome, None, None]:
        yield from map(self._book, jobs)

    def _book(self, job: Job) -> Outcome:
        assert job.source is not None and job.output is not None
        try:
            job.output.parent.mkdir(parents=True, exist_ok=True)
            options = (self.encoding, self.overwrite, self.progress)
            return Outcome(job, words=write_book(self.pipeline, job.source, job.output, *options))
        except HelperError:
            raise
        except FILE_ERRORS as error:
            return Outcome(job, error=error)

    def _images(self, jobs: Iterable[Job]) -> Generator[Outcome, None, None]:
        # Standard input is read here, where Ctrl-C can interrupt it.
        tasks = (
            _Task(j, j.source or NamedBytes(sys.stdin.buffer.read(), STDIN_NAME)) for j in jobs
        )
        with closing(self.stream.run(tasks)) as ends:
            for task, outcome, error in ends:
                yield outcome or Outcome(task.job, error=error)

    def _read(self, task: _Task) -> Picture:
        for path in outputs_of(task.job, self.compare):
            check_destination(path, self.overwrite)
        picture = self.pipeline.read(task.source)  # type: ignore[arg-type]
        self.encoding.for_image(picture.size, picture.bits)
        return picture

    def _write(self, task: _Task, examined: Examined, image: Tensor) -> Outcome:
        job, (picture, history, _) = task.job, examined
        output = prepared(examined, image, self.encoding)
        if job.output is None:
            with pipe_errors():
                saving.write(output, sys.stdout.buffer, self.overwrite)
                sys.stdout.buffer.flush()
        else:
            job.output.parent.mkdir(parents=True, exist_ok=True)
            saving.write(output, job.output, self.overwrite, modified_ns(job.source, self.encoding))
            if self.compare:
                with atomic_write(comparison_path(job.output), self.overwrite) as file:
                    before_and_after(picture, image, history).save(file, "PNG")
        words = "" if history is None else in_words(history, picture.metadata.orientation)
        return Outcome(job, history, words)
