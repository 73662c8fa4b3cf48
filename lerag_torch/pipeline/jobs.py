"""Which file is written to which. Needs no torch."""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ..output.formats import SUFFIXES
from ..support.files import identity, location
from .finding import BOOK_SUFFIXES, JPEG_SUFFIXES, STREAM, Found, book_kind, search

STDIN_NAME = "standard input"


class Job(NamedTuple):
    """None stands for standard input or output."""

    source: Path | None
    output: Path | None


class Schedule(NamedTuple):
    """The jobs, and what `search` says of the rest."""

    jobs: list[Job]
    errors: list[OSError]
    passed_over: Counter[str]


def names_one_file(inputs: Sequence[str], output: str | None) -> bool:
    """Whether -o is the output itself, and not a folder for it."""
    if output is None or output.endswith(("/", os.sep)) or Path(output).is_dir():
        return False
    return len(inputs) == 1 and not Path(inputs[0]).is_dir() and bool(Path(output).suffix)


def schedule(
    inputs: Sequence[str], output: str | None, suffix: str, restoring: bool, compare: bool = False
) -> Schedule:
    """One job for each input. Clashes are refused here, before anything is written."""
    if STREAM in inputs and len(inputs) > 1:
        raise ValueError("- cannot be mixed with other inputs")
    # Outputs of an earlier run would pass for inputs.
    could_be_input = restoring or suffix in JPEG_SUFFIXES
    files, errors, others = search(inputs, restoring, output if could_be_input else None)
    if output == STREAM or (output is None and STREAM in inputs):
        if len(files) > 1:
            raise ValueError("standard output takes one image, but there are several inputs")
        if book_kind(files[0].source) if files else False:
            raise ValueError(f"{files[0].source}: a book needs an output file")
        return Schedule([Job(source, None) for source, _ in files], errors, others)
    if output is not None and names_one_file(inputs, output):
        jobs = [Job(files[0].source, Path(output))]
    elif output is not None and _looks_like_a_file(output):
        raise ValueError(f"{output}: with a folder or several inputs, -o must be a folder")
    else:
        # Beside its input, a restored PNG needs a name of its own.
        tag = "" if output else ".restored" if restoring else ".decoded"
        jobs = _named(
            [f for f in files if not book_kind(f.source)], output, tag * restoring + suffix
        )
        for kind in BOOK_SUFFIXES:
            jobs += _named([f for f in files if book_kind(f.source) == kind], output, tag + kind)
    _check_clashes(jobs, compare)
    return Schedule(jobs, errors, others)


def comparison_path(output: Path) -> Path:
    """Where --compare puts the before/after picture."""
    return output.with_name(f"{output.stem}.compare.png")


def outputs_of(job: Job, compare: bool) -> list[Path]:
    """The files that a job writes."""
    if job.output is None:
        return []
    return (
        [job.output, comparison_path(job.output)]
        if compare and not book_kind(job.source)
        else [job.output]
    )


def _named(files: Sequence[Found], folder: str | None, ending: str) -> list[Job]:
    """Inputs that differ only in their suffix all keep it, as in a.jpg.png and a.jpeg.png.

    Were one of them to take a.png, a file that came later might be mistaken for done.
    """
    places = [(source, Path(folder, name) if folder else source or name) for source, name in files]
    # A file that is named twice is one job, not a clash.
    places = list({(s and location(s), location(p)): (s, p) for s, p in places}.values())
    stems = [place.stem for _, place in places]
    while True:
        rivals = defaultdict(list)
        for number, (_, place) in enumerate(places):
            rivals[location(place.with_name(stems[number]))].append(number)
        clashing = [n for group in rivals.values() if len(group) > 1 for n in group]
        if not (renamed := [n for n in clashing if stems[n] != places[n][1].name]):
            return [
                Job(s, p.with_name(stem + ending))
                for (s, p), stem in zip(places, stems, strict=True)
            ]
        for number in renamed:
            stems[number] = places[number][1].name


def _check_clashes(jobs: Sequence[Job], compare: bool) -> None:
    inputs = {identity(job.source) for job in jobs if job.source is not None} - {None}
    writers: dict[str, Path | None] = {}
    for job in jobs:
        for path in outputs_of(job, compare):
            if identity(path) in inputs:
                raise ValueError(
                    f"{path}: is an input, which is never overwritten; choose another output"
                )
            if (place := location(path)) in writers:
                raise ValueError(
                    f"{writers[place]} and {job.source} would both be written to {path}"
                )
            writers[place] = job.source


def _looks_like_a_file(output: str) -> bool:
    path = Path(output)
    is_folder = path.is_dir() or output.endswith(("/", os.sep))
    return path.is_file() or (path.suffix.lower() in (*SUFFIXES, *BOOK_SUFFIXES) and not is_folder)
