"""Decoding many files: the next is read, and the last written, while one is restored."""

import argparse
import io
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import torch
from numpy.typing import NDArray
from PIL import Image
from tqdm import tqdm

from ..pipeline.decoding import shared_model
from ..errors import FILE_ERRORS
from ..support.files import atomic_write, check_destination
from ..pipeline.jobs import Job, comparison_path, outputs_of
from ..jpeg.coefficients import JpegCoefficients
from ..jpeg.metadata import Metadata
from ..jpeg.reader import read_with_metadata
from ..output.comparison import before_and_after
from ..output.encoding import to_pixels, write_pixels
from ..output.formats import check_size
from ..model.tiling import Tile, restore_tiled
from .common import describe

# Above this, the previous image is flushed first, so that two large ones never share memory.
_OVERLAP_PIXELS = 25e6


class Batch:
    """One run of `lerag decode`."""

    def __init__(self, options: argparse.Namespace, device: torch.device) -> None:
        self.options = options
        self.model = shared_model(options.preset, options.weights, device, options.compile)
        self.failed: list[Job] = []
        self.writing: tuple[Job, Future[None]] | None = None

    def run(self, jobs: Sequence[Job]) -> int:
        """Decode every job that can be, report the rest, and return the exit code."""
        todo = [job for job in jobs if not self._is_done(job)]
        # Leaving the pool waits for a write in progress, so even Ctrl-C leaves whole files only.
        with warnings.catch_warnings(), ThreadPoolExecutor(2) as pool:
            warnings.showwarning = lambda message, *_: _say(f"warning: {message}")  # type: ignore[assignment]
            reading = self._read_ahead(pool, todo)
            for job, read in self._progress(reading, len(todo), "file"):
                with self._reporting(job):
                    self._decode(pool, job, *read.result())
            self._finish_writing()
        if len(jobs) > 1 and (self.failed or not self.options.quiet):
            done, skipped = len(todo) - len(self.failed), len(jobs) - len(todo)
            _say(f"{done} decoded, {skipped} skipped, {len(self.failed)} failed")
        return 1 if self.failed else 0

    def _is_done(self, job: Job) -> bool:
        return self.options.skip_existing and job.output is not None and job.output.is_file()

    def _read_ahead(
        self, pool: ThreadPoolExecutor, jobs: Sequence[Job]
    ) -> Iterator[tuple[Job, Future[tuple[JpegCoefficients, Metadata]]]]:
        waiting = []
        for job in jobs:
            # Standard input is read here, where Ctrl-C can interrupt it.
            source = job.source or _Stdin(sys.stdin.buffer.read())
            waiting.append((job, pool.submit(self._read, job, source)))
            if len(waiting) > 1:
                yield waiting.pop(0)
        yield from waiting

    def _read(self, job: Job, source: Path | BinaryIO) -> tuple[JpegCoefficients, Metadata]:
        options = self.options
        for path in outputs_of(job, options.compare):
            check_destination(path, options.force)
        return read_with_metadata(
            source,
            allow_damaged=options.allow_damaged,
            max_megapixels=options.max_megapixels,
            max_scans=options.max_scans,
        )

    def _decode(
        self, pool: ThreadPoolExecutor, job: Job, jpeg: JpegCoefficients, metadata: Metadata
    ) -> None:
        options = self.options
        check_size(options.format, jpeg.size)
        if jpeg.size[0] * jpeg.size[1] > _OVERLAP_PIXELS:
            self._finish_writing()

        def progress(tiles: Sequence[Tile]) -> Iterable[Tile]:
            return self._progress(tiles, len(tiles), "tile")

        image = restore_tiled(self.model, jpeg, torch.device("cpu"), progress=progress)[0]
        picture = before_and_after(jpeg, image) if options.compare else None
        pixels = to_pixels(image, options.format, options.bits, jpeg.orientation)
        del image
        metadata = Metadata() if options.strip else metadata.upright()
        self._finish_writing()
        self.writing = job, pool.submit(self._write, job, pixels, metadata, picture)

    def _write(
        self, job: Job, pixels: NDArray[Any], metadata: Metadata, picture: Image.Image | None
    ) -> None:
        if job.output is None:
            write_pixels(sys.stdout.buffer, pixels, self.options.format, metadata)
            sys.stdout.buffer.flush()
            return
        job.output.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(job.output, self.options.force) as file:
            write_pixels(file, pixels, self.options.format, metadata)
        if picture is not None:
            with atomic_write(comparison_path(job.output), self.options.force) as file:
                picture.save(file, "PNG")

    def _finish_writing(self) -> None:
        if self.writing is not None:
            (job, written), self.writing = self.writing, None
            with self._reporting(job):
                written.result()

    @contextmanager
    def _reporting(self, job: Job) -> Iterator[None]:
        try:
            yield
        except BrokenPipeError:
            raise
        except FILE_ERRORS as error:
            message, name = describe(error), str(job.source or _Stdin.name)
            _say(message if name in message else f"{name}: {message}")
            self.failed.append(job)

    def _progress(self, items: Iterable[Any], total: int, unit: str) -> Iterable[Any]:
        hidden = self.options.quiet or total < 2
        return tqdm(items, total=total, unit=unit, leave=False, disable=hidden or None)


class _Stdin(io.BytesIO):
    name = "standard input"


def _say(message: str) -> None:
    tqdm.write(f"lerag: {message}", file=sys.stderr)
