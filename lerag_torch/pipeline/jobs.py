"""Which file is decoded to which. Needs no torch."""

import os
import sys
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ..output.formats import SUFFIXES

JPEG_SUFFIXES = {".jpg", ".jpeg", ".jpe", ".jfif", ".mpo"}
STREAM = "-"


class Job(NamedTuple):
    """None stands for standard input or output."""

    source: Path | None
    output: Path | None


def find_jpegs(folder: Path) -> list[Path]:
    """The JPEG files under `folder`, in a fixed order."""

    def refuse(error: OSError) -> None:
        raise error

    # macOS leaves "._name" beside each file on foreign disks; it is no image.
    return sorted(
        Path(parent, name)
        for parent, _, names in os.walk(folder, onerror=refuse)
        for name in names
        if Path(name).suffix.lower() in JPEG_SUFFIXES and not name.startswith("._")
    )


def expand(inputs: Sequence[str]) -> Iterator[tuple[Path | None, Path]]:
    """Each file that the arguments name, and its path relative to the argument."""
    for argument in inputs:
        path = Path(argument)
        if argument == STREAM:
            yield None, Path("stdin")
        elif not path.is_dir():
            yield path, Path(path.name)
        elif found := find_jpegs(path):
            yield from ((each, each.relative_to(path)) for each in found)
        else:
            raise ValueError(f"{path}: holds no JPEG files")


def names_one_file(inputs: Sequence[str], output: str | None) -> bool:
    """Whether -o is the output itself, and not a folder for it."""
    if output is None or output.endswith(("/", os.sep)) or Path(output).is_dir():
        return False
    return len(inputs) == 1 and not Path(inputs[0]).is_dir() and bool(Path(output).suffix)


def plan(inputs: Sequence[str], output: str | None, suffix: str) -> list[Job]:
    """One job for each input. Clashes are refused here, before anything is written."""
    sources = list(expand(inputs))
    if STREAM in inputs and len(inputs) > 1:
        raise ValueError("- cannot be mixed with other inputs")
    if output == STREAM or (output is None and STREAM in inputs):
        if len(sources) > 1:
            raise ValueError("standard output takes one image, but there are several inputs")
        return [Job(sources[0][0], None)]
    if output is None:
        jobs = [Job(source, source and source.with_suffix(suffix)) for source, _ in sources]
    elif names_one_file(inputs, output):
        jobs = [Job(sources[0][0], Path(output))]
    elif _looks_like_a_file(output):
        raise ValueError(f"{output}: with a folder or several inputs, -o must be a folder")
    else:
        jobs = [Job(source, Path(output, name.with_suffix(suffix))) for source, name in sources]
    # A file that is named twice is one job, not a clash.
    return list({tuple(each and _location(each) for each in job): job for job in jobs}.values())


def comparison_path(output: Path) -> Path:
    """Where --compare puts the before/after picture."""
    return output.with_name(f"{output.stem}.compare.png")


def outputs_of(job: Job, compare: bool) -> list[Path]:
    """The files that a job writes."""
    if job.output is None:
        return []
    return [job.output, comparison_path(job.output)] if compare else [job.output]


def check_clashes(jobs: Sequence[Job], compare: bool) -> None:
    """Refuse a plan that would overwrite an input, or write one output twice."""
    inputs = {_identity(job.source) for job in jobs if job.source is not None} - {None}
    writers: dict[str, Path | None] = {}
    for job in jobs:
        source = job.source
        for path in outputs_of(job, compare):
            if _identity(path) in inputs:
                raise ValueError(f"{path}: is an input, which is never overwritten")
            if (location := _location(path)) in writers:
                raise ValueError(
                    f"{writers[location]} and {source} would both be written to {path}"
                )
            writers[location] = source


def _looks_like_a_file(output: str) -> bool:
    path = Path(output)
    return path.is_file() or (path.suffix.lower() in SUFFIXES and not path.is_dir())


def _identity(path: Path) -> tuple[int, int] | None:
    """What links to one file have in common."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _location(path: Path) -> str:
    """A name that is equal for two paths if the system takes them for the same."""
    location = os.path.join(os.path.realpath(path.parent), path.name)
    if sys.platform in ("darwin", "win32"):
        return unicodedata.normalize("NFC", location).casefold()
    return location
