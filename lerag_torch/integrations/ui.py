"""The server behind `lerag ui`. Needs the `ui` extra.

It keeps nothing: the page sends the file with each request.
"""

import io
import json
import logging
import threading
import warnings
from dataclasses import replace
from pathlib import Path

from flask import Flask, Response, abort, request
from werkzeug.serving import BaseWSGIServer, make_server

from ..errors import FILE_ERRORS, JpegWarning
from ..output.formats import choose_encoding
from ..pipeline.single import Pipeline, Settings

LOOPBACK = "127.0.0.1"
_LARGEST_UPLOAD = 1 << 30
_POLICY = "default-src 'self'; img-src 'self' blob: data:; frame-ancestors 'none'"


class _Upload(io.BytesIO):
    name = ""


def create_app(settings: Settings) -> Flask:
    """The page, and its one call: POST /restore?name=&format=&strength= with the file as body."""
    app = Flask(__name__, static_folder=Path(__file__).with_name("page"), static_url_path="")
    # Another site's name may be made to point here; its requests still carry that name.
    app.config.update(TRUSTED_HOSTS=[LOOPBACK, "localhost"], MAX_CONTENT_LENGTH=_LARGEST_UPLOAD)
    one_at_a_time = threading.Lock()
    Pipeline(settings)  # Wrong settings should fail now, and the first image should not wait.

    @app.get("/")
    def page() -> Response:
        return app.send_static_file("index.html")

    @app.post("/restore")
    def restore() -> Response:
        # Browsers do not let another site send this type without asking first.
        if request.mimetype != "application/octet-stream":
            abort(415)
        upload, result = _Upload(request.get_data()), io.BytesIO()
        upload.name = request.args.get("name", "image")
        try:
            text = request.args.get("strength")
            encoding = choose_encoding(None, request.args.get("format", "png"), None)
            with one_at_a_time, warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", JpegWarning)
                pipeline = Pipeline(replace(settings, strength=float(text) if text else None))
                history = pipeline.to_file(upload, result, encoding)
        except FILE_ERRORS as error:
            return Response(str(error) or "out of memory", 422, mimetype="text/plain")
        assert history is not None
        notes = [str(each.message) for each in caught if each.category is JpegWarning]
        found = json.dumps({"history": str(history), "strength": history.strength, "notes": notes})
        return Response(
            result.getvalue(), headers={"X-Found": found}, mimetype=f"image/{encoding.format}"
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
