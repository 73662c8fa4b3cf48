"""How fast a device is: by batch size, and over a folder."""

import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import torch

from ..jpeg.encoder import compress
from ..output.formats import Encoding
from ..pipeline.batch import Batch
from ..pipeline.jobs import Job
from ..pipeline.models import shared_model
from ..pipeline.single import Pipeline, Settings
from ..support.images import encode_jpeg
from .device_check import sample_picture
from .scoring import Row

_BATCH_SIZES, _FILES, _QUALITY = (1, 4, 16), 16, 20
_LEAST_SECONDS = 0.2


def measure_throughput(device: torch.device, presets: Sequence[str], side: int) -> list[Row]:
    """A row for each preset, on colour pictures of `side` pixels a side."""
    picture, rows = sample_picture(side), []
    for preset in presets:
        if device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(device)
        row: Row = {"preset": preset}
        for count in _BATCH_SIZES:
            images = picture.expand(count, -1, -1, -1) / 255
            row[f"MP/s, batch {count}"] = count * side**2 / 2**20 / _seconds(preset, images, device)
        seconds, busy = _folder_run(preset, encode_jpeg(picture, _QUALITY), device)
        row["MP/s, folder"] = _FILES * side**2 / 2**20 / seconds
        rows.append(row | {"device busy": f"{busy / seconds:.0%}", "peak MiB": _peak(device)})
    return rows


@torch.no_grad()
def _seconds(preset: str, images: torch.Tensor, device: torch.device) -> float:
    """The least of a few runs; a lone one if that is slow. Reading a value waits for the device."""
    model, jpeg = shared_model(preset, None, device), compress(images, _QUALITY).to(device)
    times: list[float] = []
    while sum(times) < _LEAST_SECONDS or (len(times) < 2 and device.type != "cpu"):
        start = time.perf_counter()
        float(model(jpeg)[0, 0, 0, 0])
        times.append(time.perf_counter() - start)
    return min(times)


def _folder_run(preset: str, data: bytes, device: torch.device) -> tuple[float, float]:
    with tempfile.TemporaryDirectory(prefix="lerag-") as folder:
        sources = [Path(folder, f"{number}.jpg") for number in range(_FILES)]
        for source in sources:
            source.write_bytes(data)
        batch = Batch(Pipeline(Settings(False, preset, device=device)), Encoding())
        start = time.perf_counter()
        for outcome in batch.run(Job(each, each.with_suffix(".png")) for each in sources):
            if outcome.error is not None:
                raise outcome.error
        return time.perf_counter() - start, batch.stream.busy_seconds


def _peak(device: torch.device) -> int | str:
    """On CUDA, of this preset's tensors. Elsewhere, of the whole process so far."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) >> 20
    if sys.platform == "win32":
        return "-"
    import resource

    size = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return size >> (20 if sys.platform == "darwin" else 10)
