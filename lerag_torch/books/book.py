"""What the pipeline needs of a book."""

from collections.abc import Iterable, Sequence
from typing import Any, BinaryIO, Protocol

from ..output.saving import Output
from ..picture import Picture


class Book(Protocol):
    """An open book. `picture` and `encoded` may be called from any thread."""

    @property
    def pages(self) -> Sequence[str]:
        """What to call each image in messages."""

    def content(self, page: int) -> bytes:
        """The bytes of an image."""

    def picture(self, page: int, read: Picture) -> Picture:
        """The picture in those bytes, as the book shows it."""

    def encoded(self, output: Output) -> Any:
        """A new page, for `write`."""

    def write(self, file: BinaryIO, pages: Iterable[Any]) -> None:
        """A copy with these pages. None keeps the old one."""
