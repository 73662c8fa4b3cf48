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
import threading
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ..errors import JpegError

_Planes = list[NDArray[np.int16]]


def _library_path() -> Path:
    spec = find_spec("jpeglib")
    folder = Path(spec.origin).parent / "cjpeglib" if spec and spec.origin else None
    found = sorted(folder.glob("cjpeglib_turbo210.*")) if folder else []
    if not found:
        raise OSError("reading JPEG files needs jpeglib 1.0 with its turbo210 backend")
    return found[0]


class _Helper:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.process: subprocess.Popen[bytes] | None = None

    def read(
        self, stream: Sequence[bytes | memoryview], block_counts: Sequence[tuple[int, int]]
    ) -> tuple[_Planes, str]:
        with self.lock:
            try:
                reply, planes = self._exchange(stream, block_counts)
            except BaseException as error:
                self.stop()  # The pipes may hold half a message.
                if isinstance(error, EOFError | BrokenPipeError):
                    raise JpegError("libjpeg crashed or ran out of memory on this file") from None
                raise
        messages = reply["message"].splitlines() or [""]
        if "errno" in reply:
            raise OSError(f"cannot write a temporary file: {messages[0]}")
        if not reply["ok"]:
            raise JpegError(f"corrupt: {messages[-1]}")
        return planes, messages[0]

    def stop(self) -> None:
        process, self.process = self.process, None
        if process is not None:
            process.terminate()
            _close_pipes(process)
            process.wait()

    def forget(self) -> None:
        """In a forked child: the helper and the lock's state belong to the parent."""
        self.lock = threading.Lock()
        process, self.process = self.process, None
        if process is not None:
            _close_pipes(process)
            process.returncode = 0

    def _exchange(
        self, stream: Sequence[bytes | memoryview], block_counts: Sequence[tuple[int, int]]
    ) -> tuple[dict[str, str], _Planes]:
        if self.process is None or self.process.poll() is not None:
            self.stop()
            script = Path(__file__).with_name("libjpeg_helper.py")
            # Unbuffered, so that a fork never inherits half-written data or a held buffer lock.
            self.process = subprocess.Popen(
                [sys.executable, "-I", "-S", script, _library_path()],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
            )
        requests, replies = self.process.stdin, self.process.stdout
        assert requests is not None and replies is not None
        blocks = [rows * columns for rows, columns in block_counts]
        request = json.dumps({"bytes": sum(map(len, stream)), "blocks": blocks}).encode()
        unsent = memoryview(b"".join([request, b"\n", *stream]))
        while unsent:
            unsent = unsent[requests.write(unsent) :]
        if not (line := replies.readline()):
            raise EOFError
        reply = json.loads(line)
        planes = [np.empty((*counts, 8, 8), np.int16) for counts in block_counts if reply["ok"]]
        for plane in planes:
            unfilled = plane.reshape(-1).view(np.uint8).data
            while unfilled:
                if not (count := replies.readinto(unfilled)):  # type: ignore[attr-defined]
                    raise EOFError
                unfilled = unfilled[count:]
        return reply, planes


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
    return _helper.read(stream, block_counts)
