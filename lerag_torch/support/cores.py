"""Giving each core a tile of its own, which beats sharing each small operator among them."""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each worker holds a tile's memory, and they all share Python's lock.
_MOST_WORKERS = 4
_THREAD = threading.local()


def side_by_side(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """`map(work, items)` in inference mode, on as many threads in all as torch may use."""
    threads = torch.get_num_threads()
    workers = max(n for n in range(1, _MOST_WORKERS + 1) if threads % n == 0)
    # Only OpenMP lets each thread have a count of its own.
    can_split = workers > 1 and torch.backends.openmp.is_available()
    can_split &= not hasattr(_THREAD, "is_worker")
    # Items that would leave a worker idle get all threads, one after another.
    shared = len(items) - len(items) % workers if can_split else 0
    work = torch.inference_mode()(work)
    if shared:
        with _pool(workers, threads) as pool:
            running: deque[Future[Result]] = deque()
            for item in items[:shared]:
                running.append(pool.submit(work, item))
                if len(running) > workers:
                    yield running.popleft().result()
            while running:
                yield running.popleft().result()
    yield from map(work, items[shared:])


@contextmanager
def workers_beside() -> Iterator[ThreadPoolExecutor]:
    """A thread for each core that torch may use, and at least two. Each keeps to one core."""
    threads = torch.get_num_threads()
    pool = _pool(max(threads, 2), threads)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def _pool(workers: int, threads: int) -> ThreadPoolExecutor:
    together = threading.Barrier(workers)

    def take_share(_: int) -> None:
        _THREAD.is_worker = True
        torch.get_num_threads()  # A thread's first call sets its count to the default.
        if torch.backends.openmp.is_available():
            torch.set_num_threads(max(threads // workers, 1))
        together.wait()

    pool = ThreadPoolExecutor(workers)
    list(pool.map(take_share, range(workers)))
    torch.set_num_threads(threads)  # The workers changed the default for new threads too.
    return pool
