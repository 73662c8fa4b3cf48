"""The JPEG images in a PDF. Needs the `pdf` extra.

pikepdf would hold every new image in memory until it saves. So they are appended to a scratch copy
as an incremental update, and saving that copy streams them, and leaves the old ones behind.
"""

import base64
import io
import re
import tempfile
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import pikepdf
from pikepdf import Array, Dictionary, Name

from ..errors import JpegError
from ..metadata.record import Metadata
from ..output.jpeg import write_jpeg
from ..output.saving import Output
from ..picture import Picture
from ..reading.source import decoding

_LARGEST_STREAM = 1 << 30
_UP_FILTER, _PNG_UP_PREDICTOR = 2, 12
_AS_THEY_ARE = {
    "compress_streams": False,
    "stream_decode_level": pikepdf.StreamDecodeLevel.none,
    "fix_metadata_version": False,
}
_WRAPPERS = {
    "/FlateDecode": lambda data: zlib.decompressobj().decompress(data, _LARGEST_STREAM),
    "/ASCII85Decode": lambda data: base64.a85decode(data.partition(b"~")[0].removeprefix(b"<")),
    "/ASCIIHexDecode": lambda data: bytes.fromhex(data.partition(b">")[0].decode()),
}


class NewImage(NamedTuple):
    """`predicted` is (columns, colours) for deflated rows, or None for a JPEG."""

    data: bytes
    bits: int
    predicted: tuple[int, int] | None


@contextmanager
def open_pdf(path: Path, scratch_folder: Path) -> Iterator["Pdf"]:
    """Refuses one that is encrypted or signed."""
    with path.open("rb") as file, tempfile.TemporaryFile(dir=scratch_folder) as scratch:
        with decoding("PDF", passing=OSError), _opened(file) as original:
            if any(
                isinstance(each, Dictionary) and _is_signature(each) for each in original.objects
            ):
                raise JpegError("it is signed, and any change would void the signature")
            plain = pikepdf.ObjectStreamMode.disable
            original.save(scratch, object_stream_mode=plain, **_AS_THEY_ARE)
        with _opened(scratch) as pdf:
            yield Pdf(pdf, scratch)


def _opened(file: Any) -> pikepdf.Pdf:
    try:
        pdf = pikepdf.open(
            file, access_mode=pikepdf.AccessMode.stream, inherit_page_attributes=False
        )
        if not pdf.is_encrypted:
            return pdf
    except pikepdf.PasswordError:
        pass
    raise JpegError("it is encrypted; save a copy without the password or restrictions")


def _is_signature(entries: Dictionary) -> bool:
    values = (entries, entries.get("/V"))
    return any(isinstance(each, Dictionary) and "/ByteRange" in each for each in values)


class Pdf:
    """See `Book`."""

    def __init__(self, pdf: pikepdf.Pdf, scratch: Any) -> None:
        self.pdf, self.scratch = pdf, scratch
        self.images = [each for each in pdf.objects if _is_jpeg(each)]
        self.pages = [f"image {number}" for number in range(1, len(self.images) + 1)]
        self._facts = [(_size(each), _transform(each)) for each in self.images]

    def content(self, page: int) -> bytes:
        with decoding("PDF"):
            data = self.images[page].read_raw_bytes()
            for name in _listed(self.images[page], "/Filter")[:-1]:
                data = _WRAPPERS[str(name)](data)
        return data.lstrip(b"\0\r\n ")

    def picture(self, page: int, read: Picture) -> Picture:
        """The PDF alone says how it is turned, and what its colours mean."""
        size, transform = self._facts[page]
        if read.jpeg is None or read.size != size:
            raise JpegError(f"{read.name}: is not the JPEG that the PDF describes")
        if transform == 0 and read.jpeg.colour_space == "YCbCr":
            raise JpegError(f"{read.name}: viewers disagree about its colour space")
        return replace(read, jpeg=replace(read.jpeg, orientation=1), metadata=Metadata())

    def encoded(self, output: Output) -> NewImage:
        values, encoding = output.pixels.values, output.encoding
        height, width, colours = values.shape
        if encoding.format == "jpeg":
            write_jpeg(file := io.BytesIO(), values, encoding.quality, Metadata())
            return NewImage(file.getvalue(), 8, None)
        # The reader takes four components for inverted inks; the PDF wants them as they were.
        samples = (~values if colours == 4 else values).astype(values.dtype.newbyteorder(">"))
        rows = samples.reshape(height, -1).view(np.uint8)
        differences = np.diff(rows, axis=0, prepend=np.zeros_like(rows[:1]))
        data = zlib.compress(np.insert(differences, 0, _UP_FILTER, axis=1).tobytes(), 6)
        return NewImage(data, 8 * values.itemsize, (width, colours))

    def write(self, file: BinaryIO, pages: Iterable[NewImage | None]) -> None:
        self.scratch.seek(max(self.scratch.seek(0, io.SEEK_END) - 64, 0))
        previous, places = int(re.findall(rb"startxref\s+(\d+)", self.scratch.read())[-1]), {}
        for image, page in zip(self.images, pages, strict=True):
            if page is not None:
                head = b"%d %d obj\n%s\nstream\n" % (*image.objgen, _entries(image, page).unparse())
                places[image.objgen] = self.scratch.seek(0, io.SEEK_END)
                self.scratch.writelines([head, page.data, b"\nendstream\nendobj\n"])
        if places:
            trailer = Dictionary({**self.pdf.trailer, "/Prev": previous}).unparse()
            table = [b"%d 1\n%010d %05d n \n" % (n, at, g) for (n, g), at in places.items()]
            end = b"trailer\n%s\nstartxref\n%d\n%%%%EOF\n" % (
                trailer,
                self.scratch.seek(0, io.SEEK_END),
            )
            self.scratch.writelines([b"xref\n", *table, end])
        self.scratch.flush()
        with _opened(self.scratch) as updated:
            updated.save(file, **_AS_THEY_ARE)


def _listed(stream: Any, key: str) -> list[Any]:
    value = stream.get(key)
    return list(value) if isinstance(value, Array) else [] if value is None else [value]


def _is_jpeg(candidate: Any) -> bool:
    """Not one whose exact values matter, as indices of a palette or for a transparent colour."""
    if not isinstance(candidate, pikepdf.Stream) or candidate.get("/Subtype") != Name.Image:
        return False
    *wrappers, last = [str(each) for each in _listed(candidate, "/Filter")] or [""]
    is_exact = isinstance(candidate.get("/Mask"), Array)
    is_exact |= _listed(candidate, "/ColorSpace")[:1] == [Name.Indexed]
    return last == "/DCTDecode" and all(each in _WRAPPERS for each in wrappers) and not is_exact


def _size(image: Any) -> tuple[Any, Any]:
    return image.get("/Height"), image.get("/Width")


def _transform(image: Any) -> Any:
    parameters = [each for each in _listed(image, "/DecodeParms") if isinstance(each, Dictionary)]
    return parameters[-1].get("/ColorTransform") if parameters else None


def _entries(image: Any, page: NewImage) -> Dictionary:
    entries = {key: value for key, value in image.items() if key not in ("/DecodeParms", "/DL")}
    entries |= {
        "/Length": len(page.data),
        "/BitsPerComponent": page.bits,
        "/Filter": Name.DCTDecode,
    }
    if page.predicted is not None:
        columns, colours = page.predicted
        layout = {"Columns": columns, "Colors": colours, "BitsPerComponent": page.bits}
        parameters = Dictionary(Predictor=_PNG_UP_PREDICTOR, **layout)
        entries |= {"/Filter": Name.FlateDecode, "/DecodeParms": parameters}
    return Dictionary(entries)
