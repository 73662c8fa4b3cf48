"""Many images, in order: workers read, analyse and write them while the device restores others."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from contextlib import nullcontext
from itertools import chain, islice
from typing import Any, Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from ..errors import FILE_ERRORS, HelperError
from ..picture import Picture
from ..support.cores import workers_beside
from ..support.tiles import Progress, batch_pixels
from .single import Examined, Pipeline

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_AT_ONCE = 64
# Of the images that wait before the device, and again after it. One may always wait before it.
_WAITING_PIXELS = 25e6
# The first images' pixels are guessed high, and later ones' from those before them.
_FIRST_GUESS = _WAITING_PIXELS / 2


class Ended(NamedTuple, Generic[Item, Result]):
    """An item, with its result or its error."""

    item: Item
    result: Result | None
    error: Exception | None


class Stream(Generic[Item, Result]):
    """One run over some items. A bad one fails alone.

    Args:
        read: gives an item's picture, or None if it is to be passed over. It runs in a worker.
        finish: makes a result of an item's restored image, on `device`. It runs in a worker.

    Attributes:
        busy_seconds: how long the device has had work.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        read: Callable[[Item], Picture | None],
        finish: Callable[[Item, Examined, Tensor], Result],
        device: torch.device,
        progress: Progress = iter,
    ) -> None:
        self.pipeline, self.read, self.finish = pipeline, read, finish
        self.device, self.progress, self.busy_seconds = device, progress, 0.0
        self._reading: deque[tuple[Item, Future[Examined | None]]] = deque()
        self._finishing: deque[tuple[Item, Future[Result | None], int]] = deque()
        self._guess = _FIRST_GUESS

    def run(self, items: Iterable[Item]) -> Generator[Ended[Item, Result], None, None]:
        """Each item's end, in order. Items are taken only a little ahead of that."""
        first = list(islice(items := iter(items), 2))
        items = chain(first, items)
        # A lone image has nothing to overlap with, and should have every core.
        workers = workers_beside() if len(first) > 1 else nullcontext(_AtOnce())
        # Leaving waits for a write in progress, so even Ctrl-C leaves whole files only.
        with workers as self._workers:
            self._read_ahead(items)
            while self._reading:
                group = self._next_group(items)
                pixels = sum(_pixels(each) for _, each in group)
                # Two large images never share memory.
                yield from self._ended(_WAITING_PIXELS - pixels)
                self._restore(group)
                del group
                yield from self._ended(_WAITING_PIXELS if pixels < _WAITING_PIXELS else 0)
            yield from self._ended(-1)

    def _read_ahead(self, items: Iterator[Item]) -> None:
        wanted = max(min(int(_WAITING_PIXELS / self._guess), _MOST_AT_ONCE), 1)
        # Sizes are unknown until they are read, so the count grows only step by step.
        for _ in range(min(wanted - len(self._reading), 2)):
            for item in items:
                self._reading.append((item, self._workers.submit(self._examine, item)))
                break

    def _examine(self, item: Item) -> Examined | None:
        picture = self.read(item)
        return None if picture is None else self.pipeline.examine(picture)

    def _next_group(self, items: Iterator[Item]) -> list[tuple[Item, Future[Examined | None]]]:
        """Enough for a few batches, so that like sizes find each other."""
        group: list[tuple[Item, Future[Examined | None]]] = []
        room = 2 * batch_pixels(self.pipeline.device)
        while self._reading and room > 0 and len(group) < _MOST_AT_ONCE:
            group.append(self._reading.popleft())
            room -= (pixels := _pixels(group[-1][1]))
            self._guess = max(pixels, self._guess / 2, 1)
            self._read_ahead(items)
        return group

    def _restore(self, group: Sequence[tuple[Item, Future[Examined | None]]]) -> None:
        start = time.perf_counter()
        images = iter(self._restored([each.result() for _, each in group if _pixels(each)]))  # type: ignore[misc]
        self.busy_seconds += time.perf_counter() - start
        for item, examined in group:
            finished: Future = examined
            if pixels := _pixels(examined):
                finished = self._workers.submit(self._finish, item, examined.result(), next(images))  # type: ignore[arg-type]
            self._finishing.append((item, finished, pixels))

    def _restored(self, group: Sequence[Examined]) -> Sequence[Tensor | Exception]:
        try:
            return self.pipeline.restore(group, self.device, self.progress)
        except FILE_ERRORS as error:
            if len(group) == 1:
                return [error]
        return [self._restored([each])[0] for each in group]

    def _finish(self, item: Item, examined: Examined, image: Tensor | Exception) -> Result:
        if isinstance(image, Exception):
            raise image
        return self.finish(item, examined, image)

    def _ended(self, allowed_pixels: float) -> Iterator[Ended[Item, Result]]:
        """Those that have ended, and then as many more as it takes to make room."""
        while self._finishing:
            item, future, _ = self._finishing[0]
            is_full = len(self._finishing) > _MOST_AT_ONCE
            is_full |= sum(pixels for *_, pixels in self._finishing) > allowed_pixels
            if not (is_full or future.done()):
                return
            self._finishing.popleft()
            try:
                ended = Ended(item, future.result(), None)
            except (BrokenPipeError, HelperError):  # No later file would fare better.
                raise
            except FILE_ERRORS as error:
                ended = Ended(item, None, error)
            yield ended


class _AtOnce(Executor):
    def submit(self, work: Callable[..., Result], /, *arguments: Any, **_: Any) -> Future[Result]:
        future: Future[Result] = Future()
        try:
            future.set_result(work(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


def _pixels(examined: Future[Examined | None]) -> int:
    """Waits for it. 0 if it failed or was passed over."""
    found = None if examined.exception() else examined.result()
    return 0 if found is None else found.picture.size[0] * found.picture.size[1]
