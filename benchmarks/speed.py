"""Every preset beside channels-last DnCNN-3, interleaved in one run. Use an otherwise idle machine.

Our times run from JPEG bytes to the restored tensor. DnCNN-3's cover its network alone.
"""

import argparse
import math
import re
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import product
from pathlib import Path
from statistics import median
from typing import Any

import skimage.data
import torch
import torch.nn.functional as F
from dncnn import DnCNN3
from sklearn.linear_model import orthogonal_mp_gram
from study import parser_for, report
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode
from tqdm import tqdm

import lerag_torch as lerag
from lerag_torch.evaluation.scoring import Row
from lerag_torch.jpeg.coefficients import bins_of
from lerag_torch.model.presets import PRESETS
from lerag_torch.model.priors.omp import omp, reconstruct
from lerag_torch.model.priors.patches import around_blocks
from lerag_torch.pipeline.models import shared_model
from lerag_torch.support.heap import release_freed_memory
from lerag_torch.support.images import encode_jpeg, plain_decode

Work = Callable[[], object]
QUALITY = 10


def sample_file(megapixels: float, colour: bool, quality: int = QUALITY) -> bytes:
    """A square mosaic of a photo; one "megapixel" is 1024x1024."""
    side = round(1024 * math.sqrt(megapixels))
    photo = torch.from_numpy(skimage.data.astronaut()).permute(2, 0, 1)
    copies = math.ceil(side / 512)
    mosaic = photo.repeat(1, copies, copies)[:, :side, :side]
    return encode_jpeg(mosaic if colour else mosaic[1:2], quality)


def seconds(work: Work, device: torch.device) -> float:
    synchronize = torch.get_device_module(device).synchronize
    on_device = partial(synchronize, device) if device.type == "cuda" else synchronize
    on_device()
    start = time.perf_counter()
    work()
    on_device()
    return time.perf_counter() - start


def peak_megabytes(work: Work, device: torch.device) -> float:
    """On CUDA, the tensors' peak. On Linux, how far the process grew; elsewhere unknown."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        work()
        return torch.cuda.max_memory_allocated(device) / 2**20
    if sys.platform != "linux":
        work()
        return math.nan

    def high_water_mark() -> float:
        return int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    # Memory that an earlier method freed would hide this one's.
    release_freed_memory()
    Path("/proc/self/clear_refs").write_text("5")
    before = high_water_mark()
    work()
    return high_water_mark() - before


def decoder(files: list[bytes], preset: str, device: torch.device, compiled: bool) -> Work:
    if len(files) == 1:
        return partial(lerag.decode, files[0], preset, device, compile=compiled)
    return lambda: list(lerag.decode_many(files, preset, device, compile=compiled))


def contenders(
    options: argparse.Namespace, megapixels: float, batch: int
) -> dict[tuple[str, str], Work]:
    """What to time, by (method, "gray" or "colour")."""
    device = options.device
    found: dict[tuple[str, str], Work] = {}
    slow_ones_run = megapixels * batch <= options.slow_limit
    for kind in ("gray", "colour"):
        files = [sample_file(megapixels, kind == "colour")] * batch
        if kind == "gray" and slow_ones_run and options.dncnn:
            pixels = plain_decode(files[0]).to(device).expand(batch, -1, -1, -1) / 255
            tuned = DnCNN3(options.dncnn).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
            found["DnCNN-3", kind] = partial(tuned, pixels)
        for preset in options.presets:
            if preset != "paper" or slow_ones_run:
                found[preset, kind] = decoder(files, preset, device, False)
            if preset != "paper" and kind in options.compile:
                found[f"{preset} compiled", kind] = decoder(files, preset, device, True)
    return found


def throughput(options: argparse.Namespace, peak_flops: float) -> list[Row]:
    rows = []
    cases = [
        case
        for case in product(options.megapixels, options.batches)
        if math.prod(case) <= options.limit
    ]
    flops_per_megapixel: dict[tuple[str, str], float] = {}
    for megapixels, batch in tqdm(cases, leave=False, disable=None):
        works = contenders(options, megapixels, batch)
        times: dict[tuple[str, str], list[float]] = defaultdict(list)
        for key, work in works.items():
            eager = (key[0].removesuffix(" compiled"), key[1])
            if eager != key:
                work()
            elif key not in flops_per_megapixel:
                with FlopCounterMode(display=False) as counter:
                    work()
                flops_per_megapixel[key] = counter.get_total_flops() / (megapixels * batch)
            flops_per_megapixel[key] = flops_per_megapixel[eager]
        memory = {key: peak_megabytes(work, options.device) for key, work in works.items()}
        for _, (key, work) in product(range(options.rounds), works.items()):
            turn = [seconds(work, options.device)]
            while sum(turn) < options.turn:
                turn.append(seconds(work, options.device))
            times[key] += turn
        typical = {key: median(values) for key, values in times.items()}
        for (method, kind), taken in typical.items():
            row = {"method": method, "kind": kind, "megapixels": megapixels, "batch": batch}
            row |= {"seconds": taken, "megapixels_per_second": megapixels * batch / taken}
            flops = flops_per_megapixel[method, kind] * megapixels * batch
            row |= {"peak_mb": memory[method, kind], "share_of_peak": flops / taken / peak_flops}
            if kind == "colour":
                row["against_gray"] = taken / typical[method, "gray"]
            elif ("DnCNN-3", kind) in typical:
                row["speedup"] = typical["DnCNN-3", kind] / taken
            rows.append(row)
    return rows


def loop_steps(preset: str, data: bytes, device: torch.device) -> Row:
    """Milliseconds in each step of the luma loop, summed over its iterations."""
    loop = shared_model(preset, None, device).luma
    totals: dict[str, float] = defaultdict(float)

    def timed(name: str, step: Callable[..., Any], *arguments: object) -> Any:
        results: list[object] = []
        totals[f"{name}_ms"] += 1000 * seconds(lambda: results.append(step(*arguments)), device)
        return results[0]

    for _ in ("warm-up", "measurement"):
        totals.clear()
        jpeg = timed("read", lerag.read_jpeg, data).to(device)
        estimate = timed("start", loop.start, bins_of(jpeg, [0], torch.float32), None, None)
        for stage in loop.schedule():
            estimate = timed(
                "graph", stage.graph_step, timed("sparse", stage.sparse_step, estimate)
            )
    return {"method": preset, **totals}


def cold_start(preset: str, data: bytes, device: torch.device) -> float:
    """Seconds from starting `lerag decode` to its written file."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "a.jpg")).write_bytes(data)
        command = [sys.executable, "-m", "lerag_torch", "decode", str(path), "--preset", preset]
        return seconds(
            partial(subprocess.run, [*command, "--device", str(device)], check=True), device
        )


def omp_against_scikit_learn(data: bytes, device: torch.device, atoms: int = 8) -> list[Row]:
    dictionary = F.normalize(
        shared_model("paper", None, device).state_dict()["luma.dictionary"], dim=0
    )
    image = plain_decode(data)[None].float().to(device)
    patches = around_blocks(image).extract(image)[0]
    patches = (patches - patches.mean(1, keepdim=True))[patches.std(1) > 4]
    basis, signals = dictionary.cpu().numpy(), patches.cpu().numpy().T

    def ours() -> Tensor:
        return reconstruct(omp(patches, dictionary, 0.0, atoms), patches, dictionary)

    def theirs() -> Tensor:
        codes = orthogonal_mp_gram(basis.T @ basis, basis.T @ signals, n_nonzero_coefs=atoms)
        return torch.from_numpy((basis @ codes).T).to(device)

    rows: list[Row] = []
    for name, work in (("scikit-learn", theirs), ("batched OMP", ours)):
        error = float((work() - patches).square().mean().sqrt())
        taken = median(seconds(work, device) for _ in range(3))
        rows.append({"method": name, "patches": len(patches), "rms_error": error, "seconds": taken})
    return [row | {"speedup": rows[0]["seconds"] / row["seconds"]} for row in rows]


@torch.no_grad()
def main() -> None:
    parser = parser_for(__doc__)
    add = parser.add_argument
    add("dncnn", type=Path, nargs="?", help="DnCNN3.mat")
    add("--presets", nargs="+", choices=PRESETS, default=PRESETS)
    add("--megapixels", type=float, nargs="+", default=[0.25, 1, 12])
    add("--batches", type=int, nargs="+", default=[1, 16])
    add("--limit", type=float, default=16, help="skip batches of more megapixels")
    add("--slow-limit", type=float, default=1, help="the same, for DnCNN-3 and paper")
    add("--rounds", type=int, default=3)
    add("--turn", type=float, default=1, help="seconds that a quick method repeats in each round")
    add("--compile", nargs="+", choices=("gray", "colour"), default=[], help="also time compiled")
    options = parser.parse_args()
    if "colour" in options.compile:
        options.compile.append("gray")
    device = options.device
    square = torch.randn(2048, 2048, device=device)
    peak = 2 * 2048**3 / min(seconds(lambda: square @ square, device) for _ in range(5))
    print(
        f"{device}, {torch.get_num_threads()} threads, float32 matmul peak {peak / 1e9:.0f} GFLOP/s"
    )
    report(options.output, "speed", throughput(options, peak))
    data = sample_file(options.megapixels[0], colour=False)
    steps = [
        loop_steps(preset, data, device) | {"process_seconds": cold_start(preset, data, device)}
        for preset in options.presets
    ]
    report(options.output, "speed_steps", steps)
    report(options.output, "speed_omp", omp_against_scikit_learn(data, device))


if __name__ == "__main__":
    main()
