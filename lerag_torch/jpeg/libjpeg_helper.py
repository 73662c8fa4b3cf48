"""The process in which libjpeg runs. A script that needs the standard library alone.

Request: a JSON line {"bytes": n, "blocks": [per component]}, then n bytes of JPEG.
Reply: a JSON line {"ok": bool, "message": libjpeg's own, "errno": n}, then, if ok, the int16 indices.
"""

import ctypes
import json
import os
import signal
import sys
import tempfile
from typing import Any, BinaryIO

_BLOCK_BYTES = 64 * 2


def _answer(library: ctypes.CDLL, request: dict[str, Any], data: bytes, replies: BinaryIO) -> None:
    planes = [ctypes.create_string_buffer(count * _BLOCK_BYTES) for count in request["blocks"]]
    try:
        with tempfile.TemporaryDirectory(prefix="lerag-") as folder:
            path = os.path.join(folder, "image.jpg")
            with open(path, "wb") as file:
                file.write(data)
            with open(os.path.join(folder, "messages"), "w+b") as log:
                os.dup2(log.fileno(), 2)
                absent = [None] * (4 - len(planes))
                status = library.read_jpeg_dct(os.fsencode(path), *planes, *absent, None, None)
                os.dup2(1, 2)
                log.seek(0)
                reply = {"ok": bool(status), "message": log.read().decode(errors="replace")}
    except OSError as error:
        reply = {"ok": False, "message": str(error.strerror), "errno": error.errno}
    replies.write(json.dumps(reply).encode() + b"\n")
    replies.writelines(planes if reply["ok"] else ())
    replies.flush()


def _serve(library_path: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    requests, replies = sys.stdin.buffer, os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    library = ctypes.CDLL(library_path)
    for line in requests:
        request = json.loads(line)
        _answer(library, request, requests.read(request["bytes"]), replies)


if __name__ == "__main__":
    _serve(sys.argv[1])
