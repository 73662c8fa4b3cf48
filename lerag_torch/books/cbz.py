"""Comic books, which are ZIP archives. A name inside one is only ever text, and never a path."""

import copy
import io
import shutil
import zipfile
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from ..errors import JpegError
from ..output import saving
from ..picture import Picture
from ..reading.signatures import format_of, named
from ..reading.source import decoding

_MOST_ENTRIES, _LARGEST_ENTRY = 100_000, 1 << 30
# An archive may expand to this many times its size, and then by this many bytes.
_LARGEST_RATIO, _ALLOWANCE = 100, 256 << 20
_ENCRYPTED = 1


@contextmanager
def open_cbz(path: Path, suffixes: Collection[str]) -> Iterator["Cbz"]:
    """Its pages are the entries that have one of `suffixes`."""
    with path.open("rb") as file:
        if (kind := format_of(file.read(64))) not in ("ZIP", None):
            raise JpegError(f"this is {named(kind)} file, and no ZIP archive")
        with decoding("ZIP"):
            archive = zipfile.ZipFile(file)
        with archive:
            _check(archive.infolist(), path.stat().st_size)
            yield Cbz(archive, suffixes)


def _check(entries: list[zipfile.ZipInfo], size: int) -> None:
    sizes, largest = [each.file_size for each in entries], _LARGEST_RATIO * size + _ALLOWANCE
    if len(entries) > _MOST_ENTRIES:
        raise JpegError(f"it is over the limit of {_MOST_ENTRIES} entries")
    if sum(sizes) > largest or max(sizes, default=0) > _LARGEST_ENTRY:
        raise JpegError(f"it expands to {sum(sizes) >> 20} MB, which is over the limit")
    if any(each.flag_bits & _ENCRYPTED for each in entries):
        raise JpegError("it is encrypted; save a copy without the password")
    # Python expands the other methods without any bound.
    if {each.compress_type for each in entries} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise JpegError("only stored and deflated entries are supported; pack it again")


class Cbz:
    """See `Book`."""

    def __init__(self, archive: zipfile.ZipFile, suffixes: Collection[str]) -> None:
        self.archive = archive
        self.entries = [each for each in archive.infolist() if _is_page(each, suffixes)]
        self.pages = [each.filename for each in self.entries]

    def content(self, page: int) -> bytes:
        with decoding("ZIP"), self.archive.open(entry := self.entries[page]) as file:
            return file.read(entry.file_size + 1)

    def picture(self, page: int, read: Picture) -> Picture:
        return read

    def encoded(self, output: saving.Output) -> tuple[bytes, str]:
        saving.write(output, file := io.BytesIO(), overwrite=False)
        return file.getvalue(), output.encoding.suffix

    def write(self, file: BinaryIO, pages: Iterable[tuple[bytes, str] | None]) -> None:
        pages, is_page = iter(pages), set(self.entries)
        names = {name.casefold() for name in self.archive.namelist()}
        with zipfile.ZipFile(file, "w") as target:
            target.comment = self.archive.comment
            for entry in self.archive.infolist():
                new, page = copy.copy(entry), next(pages) if entry in is_page else None
                if page is None:
                    with (
                        decoding("ZIP", passing=OSError),
                        self.archive.open(entry) as old,
                        target.open(new, "w") as copied,
                    ):
                        shutil.copyfileobj(old, copied)
                    continue
                new.filename = _renamed(entry.filename, page[1], names)
                new.compress_type, new.extra = zipfile.ZIP_STORED, b""
                target.writestr(new, page[0])


def _is_page(entry: zipfile.ZipInfo, suffixes: Collection[str]) -> bool:
    path = PurePosixPath(entry.filename)
    is_hidden = path.name.startswith(".") or "__MACOSX" in path.parts
    return path.suffix.lower() in suffixes and not (is_hidden or entry.is_dir())


def _renamed(name: str, suffix: str, taken: set[str]) -> str:
    """Readers sort by name, so a name that is taken only grows at its end."""
    stem, _, old = name.rpartition(".")
    if f".{old}".lower() == suffix:
        return name
    new = stem + suffix if (stem + suffix).casefold() not in taken else name + suffix
    while new.casefold() in taken:
        new += suffix
    taken.add(new.casefold())
    return new
