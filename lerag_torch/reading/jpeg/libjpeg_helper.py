"""The process in which libjpeg runs. A script that needs the standard library alone.

It first sends one line: "ready", or why the library did not load.
Request: one JSON line, [path of the JPEG, path for libjpeg's messages, blocks per component].
Reply: one byte, which is 1 if each component's int16 indices follow.
"""

import ctypes
import json
import os
import signal
import sys

_BLOCK_BYTES = 64 * 2
# Once glibc has seen a block of this size freed, it reuses smaller ones without new page faults.
_KEPT_BYTES = 16 << 20


def _serve(library_path: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    replies, nowhere = os.fdopen(os.dup(1), "wb"), os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)
    try:
        library = ctypes.CDLL(library_path)
    except OSError as error:
        os.write(replies.fileno(), f"{error}\n".encode(errors="replace"))
        return
    os.write(replies.fileno(), b"ready\n")
    bytes(_KEPT_BYTES)
    for line in sys.stdin.buffer:
        image_path, log_path, blocks = json.loads(line)
        with open(log_path, "wb") as log:
            os.dup2(log.fileno(), 2)
        planes = [ctypes.create_string_buffer(count * _BLOCK_BYTES) for count in blocks]
        absent = [None] * (4 - len(planes))
        # On Windows, C's fopen cannot name a folder outside the code page, but Python can enter it.
        folder, name = os.path.split(image_path)
        os.chdir(folder)
        succeeded = library.read_jpeg_dct(name.encode("ascii"), *planes, *absent, None, None)
        os.chdir(os.sep)  # Nor can it remove a folder that is in use.
        os.dup2(nowhere, 2)
        replies.writelines([b"\1", *planes] if succeeded else [b"\0"])
        replies.flush()
        del planes


if __name__ == "__main__":
    _serve(sys.argv[1])
