"""Decoding and restoring on a Ray cluster. Needs the `ray` extra.

All functions return lazy datasets: the work happens when they are consumed.
"""

import math
import os
import re
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import ray
import ray.data

from ..output.formats import Encoding, choose_encoding
from ..pipeline.api import many
from ..pipeline.batch import Batch
from ..pipeline.jobs import Job, schedule
from ..pipeline.single import Pipeline, Settings
from ..support.files import PathLike

_BLOCKS_PER_ACTOR, _ROWS_PER_CALL = 8, 64
_APPLE = re.compile(r":(Apple|M[1-9]\b)")

Columns = dict[str, Any]


def decode_folder(
    folder: PathLike,
    output: PathLike,
    *,
    preset: str | None = None,
    weights: PathLike | None = None,
    format: str = "png",
    bits: int = 8,
    quality: int | None = None,
    actors: int | None = None,
) -> ray.data.Dataset:
    """Decode every JPEG under `folder` into the same layout under `output`.

    All nodes must see both folders. Outputs that exist are skipped, so a rerun resumes.

    Returns:
        Rows of `path`, `output`, `status` ("decoded", "skipped" or "failed") and `error`.
    """
    encoding = choose_encoding(None, format, bits, quality)
    return _folder(folder, output, Settings(False, preset, weights), encoding, actors)


def restore_folder(
    folder: PathLike,
    output: PathLike,
    *,
    preset: str | None = None,
    weights: PathLike | None = None,
    strength: float | None = None,
    format: str = "png",
    bits: int | None = None,
    quality: int | None = None,
    actors: int | None = None,
) -> ray.data.Dataset:
    """The same with `restore`, for every image. Rows say "restored", and have a `history`."""
    settings = Settings(True, preset, weights, strength=strength)
    return _folder(folder, output, settings, choose_encoding(None, format, bits, quality), actors)


def decode_dataset(
    dataset: ray.data.Dataset,
    *,
    column: str = "bytes",
    preset: str | None = None,
    weights: PathLike | None = None,
    actors: int | None = None,
) -> ray.data.Dataset:
    """Replace a column of JPEG bytes by `image`, float32 (C, H, W), and `error`.

    A row that fails has its message in `error` and an empty image; the others have "".
    """
    return _on_actors(dataset, _BytesWorker, actors, Settings(False, preset, weights), column)


def restore_dataset(
    dataset: ray.data.Dataset,
    *,
    column: str = "bytes",
    preset: str | None = None,
    weights: PathLike | None = None,
    strength: float | None = None,
    actors: int | None = None,
) -> ray.data.Dataset:
    """The same with `restore`, for the bytes of any image file."""
    settings = Settings(True, preset, weights, strength=strength)
    return _on_actors(dataset, _BytesWorker, actors, settings, column)


def _folder(
    folder: PathLike, output: PathLike, settings: Settings, encoding: Encoding, actors: int | None
) -> ray.data.Dataset:
    if not Path(folder).is_dir():
        raise ValueError(f"{folder}: no such folder")
    source, target = str(Path(folder).absolute()), f"{Path(output).absolute()}/"
    jobs, errors, _ = schedule([source], target, encoding.suffix, settings.restoring)
    rows = [{"path": str(job.source), "output": str(job.output), "error": ""} for job in jobs]
    rows += [{"path": str(each.filename), "output": "", "error": str(each)} for each in errors]
    actors = actors or _default_actors()
    files = ray.data.from_items(
        rows, override_num_blocks=min(len(rows), actors * _BLOCKS_PER_ACTOR)
    )
    return _on_actors(files, _FileWorker, actors, settings, encoding)


class _FileWorker:
    def __init__(self, settings: Settings, encoding: Encoding) -> None:
        self.pipeline, self.encoding = Pipeline(settings), encoding

    def __call__(self, columns: Columns) -> Columns:
        jobs = list(map(Job, map(Path, columns["path"]), map(Path, columns["output"])))
        errors, histories = list(columns["error"]), [""] * len(jobs)
        statuses = ["failed" if error else "skipped" for error in errors]
        todo = [
            n for n, job in enumerate(jobs) if not (errors[n] or os.path.isfile(str(job.output)))
        ]
        restoring = self.pipeline.settings.restoring
        outcomes = Batch(self.pipeline, self.encoding).run([jobs[n] for n in todo])
        for n, (_, history, _, error) in zip(todo, outcomes, strict=True):
            statuses[n] = "failed" if error else "restored" if restoring else "decoded"
            errors[n], histories[n] = str(error or ""), str(history or "")
        found = {"history": histories} if restoring else {}
        return columns | found | {"status": statuses, "error": errors}


class _BytesWorker:
    def __init__(self, settings: Settings, column: str) -> None:
        self.pipeline, self.column = Pipeline(settings), column

    def __call__(self, columns: Columns) -> Columns:
        sources = [bytes(each or b"") for each in columns[self.column]]
        images, errors = np.empty(len(sources), object), []
        for number, each in enumerate(many(sources, self.pipeline, "tensor")):
            has_failed = isinstance(each, Exception)
            images[number] = np.zeros((0, 0, 0), np.float32) if has_failed else each.cpu().numpy()
            errors.append(str(each) if has_failed else "")
        others = {name: values for name, values in columns.items() if name != self.column}
        return others | {"image": images, "error": errors}


def _resource(name: str) -> int:
    if not ray.is_initialized():
        ray.init()
    return math.floor(ray.cluster_resources().get(name, 0))


def _cuda_devices() -> int:
    """Ray also counts an Apple GPU, which `device=None` would leave idle."""
    count = _resource("GPU")
    kinds = [name for name in ray.cluster_resources() if name.startswith("accelerator_type:")]
    is_apple = all(_APPLE.search(kind) for kind in kinds) if kinds else sys.platform == "darwin"
    return 0 if is_apple else count


def _default_actors() -> int:
    # One CPU stays free for the tasks that read.
    return _cuda_devices() or max(_resource("CPU") - 1, 1)


def _on_actors(
    dataset: ray.data.Dataset, worker: type, actors: int | None, settings: Settings, option: object
) -> ray.data.Dataset:
    # A wrong preset or weights file should fail here, not in every actor.
    Pipeline(replace(settings, device="cpu"))
    weights = settings.weights and Path(settings.weights).absolute()
    return dataset.map_batches(
        worker,
        batch_size=_ROWS_PER_CALL,
        fn_constructor_args=(replace(settings, weights=weights), option),
        compute=ray.data.ActorPoolStrategy(min_size=1, max_size=actors or _default_actors()),
        num_cpus=1,
        num_gpus=1 if _cuda_devices() else 0,
    )
