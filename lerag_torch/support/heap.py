"""When glibc keeps freed memory for reuse, and when it gives that back to the system."""

import ctypes
import sys
from collections.abc import Iterator
from typing import TypeVar

import torch

Result = TypeVar("Result")

_LARGEST_THRESHOLD = 32 << 20
_MANY_TILES = 12


def keep_freed_memory() -> None:
    """Stop glibc from returning each large temporary to the system, only to fault it in again.

    It keeps blocks up to the largest size that it has seen freed. This one is never touched.
    """
    torch.empty(_LARGEST_THRESHOLD - (1 << 16), dtype=torch.uint8, device="cpu")


def release_freed_memory() -> None:
    """Give the free pages of every thread's heap back. Without glibc, this does nothing."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def releasing(results: Iterator[Result], tiles: int, is_slow: bool) -> Iterator[Result]:
    """The lazy results of so many tiles. Freed memory is released before, amid and after many.

    oneDNN caches small objects for each new shape, which split the freed blocks, so a heap grows
    far past what is in use. Only a slow tile is worth faulting all of its memory in again.
    """
    if tiles < _MANY_TILES:
        yield from results
        return
    release_freed_memory()
    for done, result in enumerate(results, 1):
        if is_slow or done % _MANY_TILES == 0 or done == tiles:
            release_freed_memory()
        yield result
