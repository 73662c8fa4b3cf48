"""Telling files apart, and writing one so that it appears whole or not at all."""

import errno
import os
import secrets
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def identity(path: Path) -> tuple[int, int] | str | None:
    """What links to one file have in common; None if there is no such file."""
    try:
        status = path.stat()
    except OSError:
        return None
    # Some network drives give every file the number 0.
    return (status.st_dev, status.st_ino) if status.st_ino else location(path.resolve())


def is_same_file(one: Path, other: Path) -> bool:
    """Whether both paths lead to one existing file."""
    return (found := identity(one)) is not None and found == identity(other)


def location(path: Path) -> str:
    """A name that is equal for two paths if the system takes them for the same."""
    name = os.path.join(os.path.realpath(path.parent), path.name)
    is_folded = sys.platform in ("darwin", "win32")
    return unicodedata.normalize("NFC", name).casefold() if is_folded else name


@contextmanager
def pipe_errors() -> Iterator[None]:
    """Around a write to a pipe: Windows says EINVAL when its reader has gone."""
    try:
        yield
    except OSError as error:
        if error.errno != errno.EINVAL:
            raise
        raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from error


def check_destination(path: Path, overwrite: bool) -> None:
    """Fail early, before any slow work, if `path` cannot be written."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder")
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} already exists")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not a regular file")


@contextmanager
def atomic_write(
    destination: PathLike, overwrite: bool = False, modified_ns: int | None = None
) -> Iterator[BinaryIO]:
    """Yield a temporary file beside `destination`, and move it there if all goes well."""
    path = Path(destination)
    check_destination(path, overwrite)
    # Not derived from the final name, which may already be as long as the system allows.
    partial = path.with_name(f".lerag-{secrets.token_hex(8)}.tmp")
    try:
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if modified_ns is not None:
            with suppress(OSError):  # Some file systems refuse, and the image matters more.
                os.utime(partial, ns=(partial.stat().st_atime_ns, modified_ns))
        _publish(partial, path, overwrite)
    except OSError as error:
        if error.strerror is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


def _publish(partial: Path, path: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            # Unlike a rename, a link fails if another process took the name meanwhile.
            os.link(partial, path)
            return
        except OSError:
            check_destination(path, overwrite)  # The file system may just lack hard links.
    os.replace(partial, path)
