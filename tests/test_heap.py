import platform
import subprocess
import sys

import pytest
from samples import encode, photo

import lerag_torch as lerag
from lerag_torch.support import heap

# Every second block stays, so that the gaps between them are not at the heap's end.
GAPS = """
from lerag_torch.support.heap import release_freed_memory

def resident():
    return int(open("/proc/self/status").read().split("VmRSS:")[1].split()[0]) / 1024

blocks = [b"x" * (64 << 10) for _ in range(2048)]
del blocks[::2]
before = resident()
release_freed_memory()
print(before - resident())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")
def test_the_gaps_in_a_heap_go_back_to_the_system():
    mebibytes = float(subprocess.check_output([sys.executable, "-c", GAPS]))
    assert mebibytes > 48


def strip(tiles):
    return photo(16, 64, "L").resize((64 * tiles, 16))


@pytest.fixture
def releases(monkeypatch):
    calls = []
    monkeypatch.setattr(heap, "release_freed_memory", lambda: calls.append(None))
    monkeypatch.setattr("lerag_torch.model.tiling.batch_pixels", lambda _: 1)
    return calls


@pytest.mark.parametrize(("tiles", "expected"), [(1, 0), (11, 0), (12, 2), (25, 4)])
def test_decoding_releases_memory_every_twelve_tiles(tiles, expected, releases):
    lerag.decode(encode(strip(tiles)), "fast", "cpu", tile_size=64)
    assert len(releases) == expected


def test_restoring_releases_memory_after_each_of_many_tiles(releases):
    lerag.restore(strip(13), "fast", "cpu", tile_size=64, strength=50)
    assert len(releases) == 1 + 13
