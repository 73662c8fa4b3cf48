"""Entropy decoding by the libjpeg-turbo that jpeglib ships; the only module that knows of it.

It runs in a helper process. libjpeg reports damage only on C's stderr, which cannot be captured
for one thread alone, and a crash in it must not end the caller. Calling the library directly
also leaves jpeglib's process-wide backend choice untouched, and decodes a file once, not twice.
"""

import atexit
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from importlib.util import find_spec
from io import FileIO
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ...errors import HelperError, JpegError
from ...support.files import pipe_errors

_Planes = list[NDArray[np.int16]]
_LIBRARY_SUFFIXES = (".so", ".pyd", ".dll", ".dylib")
_READY = b"ready\n"
_PIPE_BYTES = 1 << 20


def _library_path() -> Path:
    spec = find_spec("jpeglib")
    folder = Path(spec.origin).parent / "cjpeglib" if spec and spec.origin else None
    # Windows wheels hold the linker's .exp and .lib files under the same name.
    files = sorted(folder.glob("cjpeglib_turbo210.*")) if folder else []
    if not (found := [path for path in files if path.suffix in _LIBRARY_SUFFIXES]):
        raise HelperError("reading JPEG files needs jpeglib 1.0 with its turbo210 backend")
    return found[0]


class _Helper:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.process: subprocess.Popen[bytes] | None = None

    def fill(self, planes: _Planes, image: Path, log: Path) -> bool:
        """Read the image's indices into `planes`, and say whether that worked."""
        request = json.dumps([str(image), str(log), [plane.size // 64 for plane in planes]])
        status, succeeded = np.zeros(1, np.uint8), False
        with self.lock:
            try:
                requests, replies = self._pipes()
                with pipe_errors():
                    requests.write(request.encode() + b"\n")
                if _receive(replies, status) and status[0]:
                    succeeded = all(_receive(replies, plane) for plane in planes)
            except BrokenPipeError:
                pass
            finally:
                # After an error, jpeglib closes a file pointer that it may never have set.
                if not succeeded:
                    self.stop()
        return succeeded

    def stop(self) -> None:
        process, self.process = self.process, None
        if process is not None:
            process.kill()
            _close_pipes(process)
            process.wait()

    def forget(self) -> None:
        """In a forked child: the helper and the lock's state belong to the parent."""
        self.lock = threading.Lock()
        process, self.process = self.process, None
        if process is not None:
            _close_pipes(process)
            process.returncode = 0

    def _pipes(self) -> tuple[FileIO, FileIO]:
        if self.process is None or self.process.poll() is not None:
            self.stop()
            self._start()
        assert self.process is not None
        return cast(FileIO, self.process.stdin), cast(FileIO, self.process.stdout)

    def _start(self) -> None:
        problem = "cannot start the process that reads JPEG files, through no fault of the file"
        if getattr(sys, "frozen", False) or not sys.executable:
            # There, sys.executable would start the application itself once more.
            raise HelperError(f"{problem}: a frozen or embedded application has no Python to run")
        script, library = Path(__file__).with_name("libjpeg_helper.py"), _library_path()
        try:
            # Unbuffered, so that a fork never inherits half-written data or a held buffer lock.
            self.process = subprocess.Popen(
                [sys.executable, "-I", "-S", script, library],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
        except OSError as error:
            raise HelperError(f"{problem}: {sys.executable}: {error.strerror}") from error
        _widen(cast(FileIO, self.process.stdout))
        if (greeting := cast(FileIO, self.process.stdout).readline()) != _READY:
            reason = greeting.decode(errors="replace").strip()
            raise HelperError(f"{problem}: {reason or f'{sys.executable} did not run {script}'}")


def _widen(pipe: FileIO) -> None:
    """Where the system allows it, let a reply pass in fewer turns between the two processes."""
    if sys.platform == "linux":
        import fcntl

        with contextlib.suppress(OSError):
            fcntl.fcntl(pipe, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)


def _receive(pipe: FileIO, array: NDArray[Any]) -> bool:
    unfilled = array.reshape(-1).view(np.uint8).data
    while unfilled and (count := pipe.readinto(unfilled)):
        unfilled = unfilled[count:]
    return not unfilled


def _close_pipes(process: "subprocess.Popen[bytes]") -> None:
    for pipe in filter(None, (process.stdin, process.stdout)):
        with contextlib.suppress(OSError):
            pipe.close()


_helper = _Helper()
atexit.register(_helper.stop)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_helper.forget)


def read_indices(
    stream: Sequence[bytes | memoryview], block_counts: Sequence[tuple[int, int]]
) -> tuple[_Planes, str]:
    """Each component's indices, (rows, columns, 8, 8), and libjpeg's first warning or ""."""
    planes = [np.empty((*counts, 8, 8), np.int16) for counts in block_counts]
    with tempfile.TemporaryDirectory(prefix="lerag-", ignore_cleanup_errors=True) as folder:
        image, log = Path(folder, "image.jpg"), Path(folder, "messages")
        with image.open("wb") as file:
            file.writelines(stream)
        log.touch()
        succeeded = _helper.fill(planes, image, log)
        messages = log.read_text(errors="replace").splitlines()
    if succeeded:
        return planes, messages[0] if messages else ""
    if not messages or "memory" in messages[-1].lower():
        raise JpegError("libjpeg crashed or ran out of memory on this file")
    raise JpegError(f"corrupt: {messages[0]}")
