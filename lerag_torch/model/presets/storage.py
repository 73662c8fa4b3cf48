"""Weights and dictionaries on disk: safetensors, with a format version and the configuration."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from ...support.files import PathLike, atomic_write
from ..loop import Loop
from . import PRESETS
from .architecture import Architecture
from .paper import PaperLoop, PaperSettings, paper_loops
from .soft_limits import SoftLimitLoop
from .trained import TrainedLoop

FORMAT_VERSION = 2
_HEADER_KEY = "lerag_torch"
SHIPPED = Path(__file__).parents[2] / "weights"
GRID_FREE = "grid-free"

Trained = TypeVar("Trained", bound=TrainedLoop)


def write_tensors(
    path: PathLike, kind: str, tensors: dict[str, Tensor], config: dict[str, Any], overwrite: bool
) -> None:
    """Store tensors under a header that says what they are."""
    header = json.dumps({"format_version": FORMAT_VERSION, "kind": kind, "config": config})
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    with atomic_write(path, overwrite) as file:
        file.write(safetensors.torch.save(plain, {_HEADER_KEY: header}))


def read_tensors(path: PathLike, *kinds: str) -> tuple[str, dict[str, Tensor], dict[str, Any]]:
    """The kind, tensors and configuration in a file, which must be of one of `kinds`."""
    Path(path).open("rb").close()  # safetensors' own errors do not name the file.
    try:
        with safetensors.safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})[_HEADER_KEY])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        version, kind, config = int(header["format_version"]), header["kind"], header["config"]
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: not a safetensors file written by lerag_torch") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path}: format version {version} needs a newer lerag_torch")
    if kind not in kinds:
        raise ValueError(f"{path}: is a {kind} file, but expected {' or '.join(kinds)}")
    return kind, tensors, config


def kind_of(path: PathLike) -> str:
    """What a weights file for `restore` holds."""
    return read_tensors(path, "trained", "paper", "dictionary", GRID_FREE)[0]


def load_preset(preset: str, **settings: Any) -> tuple[Loop, Loop]:
    """The luma and chroma loops of a shipped preset."""
    if preset not in PRESETS:
        raise ValueError(f"preset must be one of {', '.join(PRESETS)}, not {preset!r}")
    if preset == "paper":
        return _paper(**settings)
    if settings:
        raise TypeError(f"only the paper preset takes settings, but got {', '.join(settings)}")
    return load_weights(SHIPPED / f"{preset}.safetensors")


def load_weights(path: PathLike) -> tuple[Loop, Loop]:
    """The luma and chroma loops in a file. A bare dictionary gives `paper` with those atoms."""
    with loading(path, "trained", "paper", "dictionary") as (kind, tensors, config):
        if kind == "dictionary":
            return paper_loops(tensors["dictionary"], PaperSettings())
        if kind == "trained":
            return _trained_loops(TrainedLoop, tensors, *_shapes(config))
        loops = paper_loops(tensors["luma.dictionary"], PaperSettings(**config))
        _named(*loops).load_state_dict(tensors)
        return loops


def load_grid_free(name: PathLike) -> tuple[SoftLimitLoop, SoftLimitLoop]:
    """The loops of a grid-free restorer: a preset's, or those in a file."""
    if name in PRESETS:
        name = SHIPPED / f"grid_free_{'fast' if name == 'fast' else 'balanced'}.safetensors"
    with loading(name, GRID_FREE) as (_, tensors, config):
        return _trained_loops(SoftLimitLoop, tensors, *_shapes(config))


@contextmanager
def loading(path: PathLike, *kinds: str) -> Iterator[tuple[str, dict[str, Tensor], dict[str, Any]]]:
    """`read_tensors`, for building modules from them. Any mismatch is blamed on the file."""
    kind, tensors, config = read_tensors(path, *kinds)
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"{path}: some weights are not finite")
    try:
        # Loading must not disturb the random stream that the caller seeded.
        with torch.random.fork_rng(devices=[]):
            yield kind, tensors, config
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path}: the weights do not match their configuration") from error


def save_weights(luma: Loop, chroma: Loop, path: PathLike, *, overwrite: bool) -> None:
    """The inverse of `load_weights` and `load_grid_free`."""
    if isinstance(luma, PaperLoop):
        kind, config = "paper", asdict(luma.settings)
    elif isinstance(luma, TrainedLoop) and isinstance(chroma, TrainedLoop):
        kind = GRID_FREE if isinstance(luma, SoftLimitLoop) else "trained"
        config = {"luma": asdict(luma.architecture), "chroma": asdict(chroma.architecture)}
    else:
        raise TypeError("only the loops of the presets can be saved")
    write_tensors(path, kind, _named(luma, chroma).state_dict(), config, overwrite)


def _paper(dictionary: Tensor | PathLike | None = None, **changes: Any) -> tuple[Loop, Loop]:
    """The fitted factors belong to the fitted atoms, so other atoms go without them."""
    changes.setdefault("fitted", dictionary is None)
    settings = PaperSettings(**changes)
    if dictionary is None and settings.fitted:
        shipped = load_weights(SHIPPED / "paper.safetensors")[0].state_dict()
        loops = paper_loops(shipped["dictionary"], settings)
        factors = {name: value for name, value in shipped.items() if name.startswith("fit.")}
        loops[0].load_state_dict(factors, strict=False)
        return loops
    if not isinstance(dictionary, Tensor):
        path = SHIPPED / "dictionary.safetensors" if dictionary is None else dictionary
        dictionary = read_tensors(path, "dictionary")[1]["dictionary"]
    return paper_loops(dictionary, settings)


def _shapes(config: dict[str, Any]) -> tuple[Architecture, Architecture]:
    return Architecture(**config["luma"]), Architecture(**config["chroma"])


def _trained_loops(
    kind: type[Trained], tensors: dict[str, Tensor], luma: Architecture, chroma: Architecture
) -> tuple[Trained, Trained]:
    loops = kind(luma, guided=False).float(), kind(chroma, guided=True).float()
    _named(*loops).load_state_dict(tensors)
    return loops


def _named(luma: Loop, chroma: Loop) -> nn.Module:
    return nn.ModuleDict({"luma": luma, "chroma": chroma})
