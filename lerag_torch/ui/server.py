"""The server behind the page. It holds the open images in memory, and writes nothing to disk."""

import io
import json
import logging
import math
import mimetypes
import re
import secrets
import threading
import warnings
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any

from flask import Flask, Response, abort, jsonify, request
from werkzeug.serving import BaseWSGIServer, make_server

from ..errors import FILE_ERRORS, JpegWarning
from ..history.record import Box
from ..history.words import in_words
from ..output.formats import Encoding, choose_encoding
from ..pipeline.single import Pipeline, Settings
from ..reading.source import NamedBytes
from .open_image import OpenImage, Wish

LOOPBACK = "127.0.0.1"
_LARGEST_UPLOAD = 1 << 30
# Beyond this, the image that has waited longest is dropped. The page then sends it again.
_KEPT_PIXELS = 300e6
_POLICY = "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'"
_SALVAGE = "; allow_damaged decodes what is there"
# What the library advises, and what can be done from here.
_ADVICE = {
    r"; raise max_(\w+) to decode it": r". Shrink it, or use lerag restore --max-\1 in a terminal.",
    r"; lerag restore and .* books": ". For a book, use lerag restore in a terminal.",
    r"; use (PNG.*)": r". Choose \1 as the format.",
}


def create_app(settings: Settings) -> Flask:
    """The page, and its calls. All are POSTs under /restore."""
    mimetypes.add_type("text/javascript", ".js")  # Windows may say otherwise.
    app = Flask(__name__, static_folder=Path(__file__).with_name("page"), static_url_path="")
    # Another site's name may be made to point here; its requests still carry that name.
    app.config.update(TRUSTED_HOSTS=[LOOPBACK, "localhost"], MAX_CONTENT_LENGTH=_LARGEST_UPLOAD)
    Pipeline(settings)  # Wrong settings should fail now, and the first image should not wait.
    calls, lock = _Calls(settings), threading.Lock()

    app.add_url_rule("/", "page", lambda: app.send_static_file("index.html"))
    app.add_url_rule("/restore", view_func=_guarded(calls.open, lock), methods=["POST"])
    app.add_url_rule("/restore/zip", view_func=_guarded(calls.zip, lock), methods=["POST"])
    for call in (calls.before, calls.found, calls.tile, calls.file, calls.close):
        app.add_url_rule(
            f"/restore/<key>/{call.__name__}", view_func=_guarded(call, lock), methods=["POST"]
        )

    @app.after_request
    def confine(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = _POLICY
        return response

    return app


def create_server(settings: Settings, port: int) -> BaseWSGIServer:
    """A server on loopback alone; port 0 takes a free one."""
    logging.getLogger("werkzeug").setLevel(logging.WARNING)
    return make_server(LOOPBACK, port, create_app(settings), threaded=True)


def _guarded(call: Callable[..., Response], lock: threading.Lock) -> Callable[..., Response]:
    @wraps(call)
    def view(**arguments: str) -> Response:
        # Browsers do not let another site send this type without asking first.
        if request.mimetype != "application/octet-stream":
            abort(415)
        with lock, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", JpegWarning)
            try:
                response = call(**arguments)
            except FILE_ERRORS as error:
                return _refusal(error)
        notes = [str(each.message)[:300] for each in caught if each.category is JpegWarning]
        response.headers["X-Notes"] = json.dumps(notes[:10])
        return response

    return view


def _refusal(error: Exception) -> Response:
    message = str(error) or "There is not enough memory. Remove some images from the list."
    for theirs, ours in _ADVICE.items():
        message = re.sub(theirs, ours, message)
    response = jsonify(message=message.removesuffix(_SALVAGE), salvageable=_SALVAGE in message)
    response.status_code = 422
    return response


class _Calls:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.images: dict[str, OpenImage] = {}

    def open(self) -> Response:
        limits = self.settings.limits._replace(allow_damaged="salvage" in request.args)
        source = NamedBytes(request.get_data(), request.args.get("name", "image"))
        picture = Pipeline(replace(self.settings, limits=limits)).read(source)
        self.images[key := secrets.token_hex(16)] = OpenImage(picture, self.settings)
        while len(self.images) > 1 and self._pixels() > _KEPT_PIXELS:
            del self.images[next(iter(self.images))]
        return jsonify(key=key)

    def before(self, key: str) -> Response:
        return Response(self._image(key).before(), mimetype="image/png")

    def found(self, key: str) -> Response:
        image = self._image(key)
        history, orientation = image.history, image.picture.metadata.orientation
        boxes = [_place(image.upright(each.box)) for each in history.regions]
        return jsonify(words=in_words(history, orientation), strength=history.strength, boxes=boxes)

    def tile(self, key: str) -> Response:
        """The one after those that the page has. Without a focus, it wants only the progress."""
        image, focus = self._image(key), request.args.getlist("focus", float)
        image.aim_at(_wish(request.args))
        number = min(int(request.args.get("have", len(image.done))), len(image.done))
        if number == len(image.done) and image.waiting:
            image.advance((focus[0], focus[1]) if len(focus) == 2 else (0, 0))
        tile = image.done[number := min(number, len(image.done) - 1)]
        facts = {"have": number + 1, "total": len(image.done) + len(image.waiting)}
        headers = {"X-Tile": json.dumps(facts | _place(image.place_of(tile)))}
        return Response(image.after(tile) if focus else b"", mimetype="image/png", headers=headers)

    def file(self, key: str) -> Response:
        encoding = _encoding()
        data = self._image(key).file(_wish(request.args), encoding)
        return Response(data, mimetype=f"image/{encoding.format}")

    def zip(self) -> Response:
        """The body lists each entry's key, name and wish."""
        encoding, file = _encoding(), io.BytesIO()
        with zipfile.ZipFile(file, "w") as archive:
            for entry in json.loads(request.get_data()):
                try:
                    data = self._image(entry["key"]).file(_wish(entry), encoding)
                except ValueError as error:
                    raise ValueError(f"{entry['name']}: {error}") from None
                archive.writestr(re.sub(r"[/\\]", "_", entry["name"]), data)
        return Response(file.getvalue(), mimetype="application/zip")

    def close(self, key: str) -> Response:
        self.images.pop(key, None)
        return Response(status=204)

    def _image(self, key: str) -> OpenImage:
        if key not in self.images:
            abort(410)
        self.images[key] = self.images.pop(key)
        return self.images[key]

    def _pixels(self) -> int:
        return sum(math.prod(each.picture.size) for each in self.images.values())


def _wish(fields: Mapping[str, Any]) -> Wish:
    strength = fields.get("strength")
    return Wish(
        None if strength in (None, "") else float(strength), float(fields.get("texture", 0))
    )


def _encoding() -> Encoding:
    return choose_encoding(None, request.args.get("format", "png"), None)


def _place(box: Box) -> dict[str, int]:
    return {"x": box.left, "y": box.top, "width": box.width, "height": box.height}
