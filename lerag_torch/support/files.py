"""Writing a file so that it appears whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]


def check_destination(path: Path, overwrite: bool) -> None:
    """Fail early, before any slow work, if `path` cannot be written."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder")
    if not overwrite and os.path.lexists(path):
        raise FileExistsError(f"{path} already exists")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not a regular file")


@contextmanager
def atomic_write(destination: PathLike, overwrite: bool = False) -> Iterator[BinaryIO]:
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
