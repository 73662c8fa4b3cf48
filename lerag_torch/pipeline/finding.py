"""Which files the arguments name. Needs no torch."""

import glob
import os
import re
import stat
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

STREAM = "-"
JPEG_SUFFIXES = (".jpg", ".jpeg", ".jpe", ".jfif", ".mpo")
IMAGE_SUFFIXES: tuple[str, ...] = (*JPEG_SUFFIXES, ".png", ".webp", ".tif", ".tiff", ".bmp", ".gif")
IMAGE_SUFFIXES += (".avif", ".heic", ".heif", ".hif", ".jxl")
BOOK_SUFFIXES = (".cbz", ".pdf")
# What `restore` and --compare write beside their inputs.
_OUR_OWN = re.compile(r".+\.(restored\.\w+|compare\.png)", re.IGNORECASE)
# Trash and thumbnails that Windows, macOS and storage servers leave without a leading dot.
_SYSTEM_FOLDERS = {
    *("$recycle.bin", "recycler", "system volume information", "__macosx", "lost+found"),
    *("@eadir", "#recycle", "#snapshot", "@recycle", "@recently-snapshot", "@__thumb"),
    *("network trash folder", "temporary items"),
}


class Found(NamedTuple):
    """A file, or None for standard input; and its path relative to the argument that named it."""

    source: Path | None
    relative: Path


class Search(NamedTuple):
    """The files found, the folders that could not be listed, and the other files' suffixes."""

    files: list[Found]
    errors: list[OSError]
    passed_over: Counter[str]


def expand_patterns(inputs: Sequence[str]) -> list[str]:
    """Fill in * and ?, which the shells of Windows leave to the program."""
    expanded = []
    for argument in inputs:
        is_pattern = not os.path.lexists(argument) and ("*" in argument or "?" in argument)
        matches = sorted(glob.glob(argument.replace("[", "[[]"))) if is_pattern else []
        expanded += matches or [argument]
    return expanded


def search(inputs: Sequence[str], any_image: bool, output: str | None = None) -> Search:
    """The JPEG files, or all images, that the arguments name. The folder `output` is left out."""
    found = Search([], [], Counter())
    suffixes = IMAGE_SUFFIXES if any_image else JPEG_SUFFIXES
    excluded = {os.path.realpath(output)} if output else set()
    for argument in inputs:
        path, before = Path(argument), len(found.files) + len(found.errors)
        if argument == STREAM:
            found.files.append(Found(None, Path("stdin")))
        elif not os.path.isdir(path):
            found.files.append(Found(path, Path(path.name)))
        else:
            for each in sorted(_walk(path, excluded, found.errors)):
                if any_image and _OUR_OWN.fullmatch(each.name):
                    continue
                if each.suffix.lower() in suffixes:
                    found.files.append(Found(each, each.relative_to(path)))
                else:
                    found.passed_over[each.suffix.lower() or "without a suffix"] += 1
            if len(found.files) + len(found.errors) == before:
                kinds = "JPEG or other image" if any_image else "JPEG"
                raise ValueError(f"{path}: holds no {kinds} files{passed_over(found.passed_over)}")
    return found


def passed_over(suffixes: Counter[str]) -> str:
    """The end of a summary."""
    counts = ", ".join(f"{count} {suffix}" for suffix, count in suffixes.most_common())
    return f"; passed over {counts}" if counts else ""


def book_kind(path: object) -> str | None:
    """ ".cbz" or ".pdf", if it is the path of one."""
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else None
    return suffix if suffix in BOOK_SUFFIXES else None


def _walk(folder: Path, excluded: Collection[str], errors: list[OSError]) -> Iterator[Path]:
    try:
        with os.scandir(folder) as listing:
            entries = [
                (each, each.is_dir(follow_symlinks=False))
                for each in listing
                if not _is_hidden(each)
            ]
    except OSError as error:
        errors.append(error)
        return
    for entry, is_folder in entries:
        if is_folder and os.path.realpath(entry) not in excluded:
            yield from _walk(Path(entry), excluded, errors)
        elif not os.path.isdir(entry):
            yield Path(entry)


def _is_hidden(entry: os.DirEntry[str]) -> bool:
    if entry.name.startswith(".") or entry.name.casefold() in _SYSTEM_FOLDERS:
        return True
    # Only on Windows does a listing bring the attributes along.
    attributes = getattr(entry.stat(), "st_file_attributes", 0) if os.name == "nt" else 0
    return bool(attributes & stat.FILE_ATTRIBUTE_HIDDEN)
