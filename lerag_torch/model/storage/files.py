"""Weights and dictionaries on disk: safetensors, with a format version and the configuration."""

import json
from collections.abc import Iterable, Iterator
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
from ..presets import PRESETS
from ..presets.architecture import ARCHITECTURES, Architecture
from ..presets.paper import PaperLoop, PaperSettings, paper_loops
from ..presets.soft_limits import SoftLimitLoop
from ..presets.trained import TrainedLoop
from .migration import stored_architecture

FORMAT_VERSION = 3
_HEADER_KEY = "lerag_torch"
SHIPPED = Path(__file__).parents[2] / "weights"
GRID_FREE, ESTIMATOR, TEXTURE, _RESTORER = "grid-free", "estimator", "texture", "restorer"
SOLVER = "solver"
# The part of a `Restorer` that each kind of file stands for.
_PARTS = dict.fromkeys(("trained", "paper", "dictionary"), "decoder")
_PARTS |= {GRID_FREE: "grid_free", ESTIMATOR: "estimator", SOLVER: "solver"}

# A kind, tensors, and a configuration.
Described = tuple[str, dict[str, Tensor], dict[str, Any]]

Trained = TypeVar("Trained", bound=TrainedLoop)


def write_tensors(
    path: PathLike, kind: str, tensors: dict[str, Tensor], config: dict[str, Any], overwrite: bool
) -> None:
    """Store tensors under a header that says what they are."""
    header = json.dumps({"format_version": FORMAT_VERSION, "kind": kind, "config": config})
    plain = {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}
    with atomic_write(path, overwrite) as file:
        file.write(safetensors.torch.save(plain, {_HEADER_KEY: header}))


def read_tensors(path: PathLike, *kinds: str) -> Described:
    """The kind, tensors and configuration in a file, which must be of one of `kinds`."""
    Path(path).open("rb").close()  # safetensors' own errors do not name the file.
    try:
        with torch.device("cpu"), safetensors.safe_open(path, "pt") as file:
            header = json.loads((file.metadata() or {})[_HEADER_KEY])
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
        version, kind, config = int(header["format_version"]), header["kind"], header["config"]
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: not a safetensors file written by lerag_torch") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path}: format version {version} needs a newer lerag_torch")
    if kind == _RESTORER and kind not in kinds:
        for name, part in config.items():
            if part["kind"] in kinds:
                own = {
                    k[len(name) + 1 :]: t for k, t in tensors.items() if k.startswith(f"{name}.")
                }
                return part["kind"], own, part["config"]
    if kind not in kinds:
        raise ValueError(f"{path}: is a {kind} file, but expected {' or '.join(kinds)}")
    return kind, tensors, config


def write_parts(path: PathLike, parts: dict[str, Described], overwrite: bool) -> None:
    """Store several models in one file, from which each can be read as from a file of its own."""
    tensors = {f"{name}.{key}": t for name, (_, own, _) in parts.items() for key, t in own.items()}
    config = {name: {"kind": kind, "config": own} for name, (kind, _, own) in parts.items()}
    write_tensors(path, _RESTORER, tensors, config, overwrite)


def parts_in(path: PathLike) -> set[str]:
    """Which parts of a `Restorer` a file holds."""
    kind, _, config = read_tensors(path, _RESTORER, *_PARTS)
    return set(config) if kind == _RESTORER else {_PARTS[kind]}


def preset_like(loops: Iterable[nn.Module]) -> str:
    """The preset whose other parts go with these loops: small ones with small ones."""
    small = ARCHITECTURES["fast"][0].channels
    sizes = [loop.architecture.channels for loop in loops if isinstance(loop, TrainedLoop)]
    return "fast" if sizes and max(sizes) <= small else "balanced"


def load_preset(preset: str, **settings: Any) -> tuple[Loop, Loop]:
    """The luma and chroma loops of a shipped preset."""
    if preset not in PRESETS:
        raise ValueError(f"preset must be one of {', '.join(PRESETS)}, not {preset!r}")
    if preset == "paper":
        with torch.device("cpu"):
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
def loading(path: PathLike, *kinds: str) -> Iterator[Described]:
    """`read_tensors`, for building modules from them. Any mismatch is blamed on the file."""
    kind, tensors, config = read_tensors(path, *kinds)
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise ValueError(f"{path}: some weights are not finite")
    try:
        # Loading must not disturb the random stream that the caller seeded.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            yield kind, tensors, config
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path}: the weights do not match their configuration") from error


def described(luma: Loop, chroma: Loop) -> Described:
    """What a file holds of two loops: the inverse of `load_weights` and `load_grid_free`."""
    if isinstance(luma, PaperLoop):
        kind, config = "paper", asdict(luma.settings)
    elif isinstance(luma, TrainedLoop) and isinstance(chroma, TrainedLoop):
        kind = GRID_FREE if isinstance(luma, SoftLimitLoop) else "trained"
        config = {"luma": asdict(luma.architecture), "chroma": asdict(chroma.architecture)}
    else:
        raise TypeError("only the loops of the presets can be saved")
    return kind, _named(luma, chroma).state_dict(), config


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
    return stored_architecture(config["luma"]), stored_architecture(config["chroma"])


def _trained_loops(
    kind: type[Trained], tensors: dict[str, Tensor], luma: Architecture, chroma: Architecture
) -> tuple[Trained, Trained]:
    loops = kind(luma, guided=False).float(), kind(chroma, guided=True).float()
    _named(*loops).load_state_dict(tensors)
    return loops


def _named(luma: Loop, chroma: Loop) -> nn.Module:
    return nn.ModuleDict({"luma": luma, "chroma": chroma})
