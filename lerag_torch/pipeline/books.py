"""A book's pages, on their way through the stream and into a copy of it."""

from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing
from pathlib import Path
from typing import Any

from torch import Tensor

from ..books.book import Book
from ..books.cbz import open_cbz
from ..errors import JpegError
from ..output import saving
from ..output.formats import Encoding
from ..picture import Picture
from ..reading.source import NamedBytes, naming, needing, warn
from ..support.files import atomic_write
from ..support.tiles import Progress
from .finding import IMAGE_SUFFIXES, JPEG_SUFFIXES, book_kind
from .single import CPU, Examined, Pipeline, modified_ns, prepared
from .stream import Stream


def write_book(
    pipeline: Pipeline,
    source: Path,
    output: Path,
    encoding: Encoding,
    overwrite: bool,
    progress: Progress = iter,
) -> str:
    """Returns what was done, in words. A page that cannot be read is kept, with a warning."""
    kind, restoring = book_kind(source), pipeline.settings.restoring
    if book_kind(output) != kind:
        raise ValueError(f"{output}: the name must end in {kind}, as the input's does")
    if kind == ".pdf" and encoding.format not in ("png", "jpeg"):
        raise ValueError(f"{output}: the pages of a PDF can be png, which is lossless, or jpeg")
    saving.check_target(output, str(source), overwrite)
    counts: Counter[str] = Counter()

    def read(item: tuple[int, bytes]) -> Picture:
        page, data = item
        return book.picture(page, pipeline.read(NamedBytes(data, f"{source}, {book.pages[page]}")))

    def finish(_: object, examined: Examined, image: Tensor) -> Any:
        plan = pipeline.work_on(examined).plan
        if not (plan.decodes_file or plan.steps):
            return None
        # Only in a TIFF's layout do inks stay inks, as the PDF's colour space needs them.
        own = Encoding("tiff", encoding.bits) if kind == ".pdf" and len(image) == 4 else encoding
        return book.encoded(prepared(examined, image, own))

    def pages() -> Iterator[Any]:
        numbers = range(len(book.pages))
        for number, (_, page, error) in zip(progress(numbers), ends, strict=True):
            if error is not None and not isinstance(error, JpegError):
                raise ValueError(f"{source}, {book.pages[number]}: {error}") from error
            if error is not None:
                name = f"{source}, {book.pages[number]}"
                warn(name, f"kept as it is: {str(error).removeprefix(f'{name}: ')}")
            counts["unreadable" if error else "clean" if page is None else "done"] += 1
            yield page

    with naming(str(source)), _opened(source, output, restoring) as book:
        contents = ((page, book.content(page)) for page in range(len(book.pages)))
        with (
            closing(Stream(pipeline, read, finish, CPU).run(contents)) as ends,
            atomic_write(output, overwrite, modified_ns(source, encoding)) as file,
        ):
            book.write(file, pages())
    others = "".join(f", {counts[each]} {each}" for each in ("clean", "unreadable") if counts[each])
    verb = "restored" if restoring else "decoded"
    return f"{counts['done']} of {counts.total()} images {verb}{others}"


def _opened(source: Path, output: Path, restoring: bool) -> AbstractContextManager[Book]:
    if book_kind(source) == ".cbz":
        return open_cbz(source, IMAGE_SUFFIXES if restoring else JPEG_SUFFIXES)
    needing("pikepdf", "pdf", "PDF")
    from ..books.pdf import open_pdf

    return open_pdf(source, output.parent)
