"""Decoding on a Ray cluster. Needs the `ray` extra.

Both functions return lazy datasets: the work happens when they are consumed.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np
import ray
import ray.data

from ..pipeline.decoding import decode, shared_model
from ..support.devices import resolve_device
from ..errors import FILE_ERRORS
from ..support.files import PathLike
from ..pipeline.jobs import check_clashes, plan
from ..output.formats import choose_format
from ..output.saving import decode_to_file

_BLOCKS_PER_ACTOR = 8

Row = dict[str, Any]


def decode_folder(
    folder: PathLike,
    output: PathLike,
    *,
    preset: str = "balanced",
    weights: PathLike | None = None,
    format: str = "png",
    bits: int = 8,
    actors: int | None = None,
) -> ray.data.Dataset:
    """Decode every JPEG under `folder` into the same layout under `output`.

    All nodes must see both folders. Outputs that exist are skipped, so a rerun resumes.

    Returns:
        Rows of `path`, `output`, `status` ("decoded", "skipped" or "failed") and `error`.
    """
    if not Path(folder).is_dir():
        raise ValueError(f"{folder}: no such folder")
    suffix = f".{choose_format(None, format, bits)}"
    jobs = plan([str(Path(folder).absolute())], f"{Path(output).absolute()}/", suffix)
    check_clashes(jobs, compare=False)
    rows = [{"path": str(job.source), "output": str(job.output)} for job in jobs]
    actors = actors or _default_actors()
    blocks = min(len(rows), actors * _BLOCKS_PER_ACTOR)
    files = ray.data.from_items(rows, override_num_blocks=blocks)
    return _on_actors(files, _FileDecoder, actors, preset=preset, weights=weights, bits=bits)


def decode_dataset(
    dataset: ray.data.Dataset,
    *,
    column: str = "bytes",
    preset: str = "balanced",
    weights: PathLike | None = None,
    actors: int | None = None,
) -> ray.data.Dataset:
    """Replace a column of JPEG bytes by `image`, float32 (C, H, W), and `error`.

    A row that fails has its message in `error` and an empty image; the others have "".
    """
    actors = actors or _default_actors()
    return _on_actors(dataset, _BytesDecoder, actors, preset=preset, weights=weights, column=column)


class _Decoder:
    def __init__(self, preset: str, weights: PathLike | None) -> None:
        self.preset, self.weights = preset, weights
        # Loaded once here; `decode` finds it in this process's cache.
        shared_model(preset, weights, resolve_device(None))


class _FileDecoder(_Decoder):
    def __init__(self, preset: str, weights: PathLike | None, bits: int) -> None:
        super().__init__(preset, weights)
        self.bits = bits

    def __call__(self, row: Row) -> Row:
        output = Path(row["output"])
        if output.is_file():
            return row | {"status": "skipped", "error": ""}
        try:
            output.parent.mkdir(parents=True, exist_ok=True)
            decode_to_file(row["path"], output, self.preset, weights=self.weights, bits=self.bits)
        except FILE_ERRORS as error:
            return row | {"status": "failed", "error": str(error)}
        return row | {"status": "decoded", "error": ""}


class _BytesDecoder(_Decoder):
    def __init__(self, preset: str, weights: PathLike | None, column: str) -> None:
        super().__init__(preset, weights)
        self.column = column

    def __call__(self, row: Row) -> Row:
        others = {name: value for name, value in row.items() if name != self.column}
        try:
            image = decode(row[self.column] or b"", self.preset, weights=self.weights)
        except FILE_ERRORS as error:
            return others | {"image": np.zeros((0, 0, 0), np.float32), "error": str(error)}
        return others | {"image": image.cpu().numpy(), "error": ""}


def _resource(name: str) -> int:
    if not ray.is_initialized():
        ray.init()
    return math.floor(ray.cluster_resources().get(name, 0))


def _default_actors() -> int:
    # One CPU stays free for the tasks that read.
    return _resource("GPU") or max(_resource("CPU") - 1, 1)


def _on_actors(
    dataset: ray.data.Dataset, decoder: type, actors: int, **settings: Any
) -> ray.data.Dataset:
    # A wrong preset or weights file should fail here, not in every actor.
    shared_model(settings["preset"], settings["weights"], resolve_device("cpu"))
    if settings["weights"] is not None:
        settings["weights"] = Path(settings["weights"]).absolute()
    return dataset.map(
        decoder,
        fn_constructor_kwargs=settings,
        compute=ray.data.ActorPoolStrategy(min_size=1, max_size=actors),
        num_cpus=1,
        num_gpus=1 if _resource("GPU") else 0,
    )
