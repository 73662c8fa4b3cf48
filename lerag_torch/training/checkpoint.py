"""A training run's full state, stored without pickle."""

from pathlib import Path
from typing import Any

from torch import Tensor

from ..model.presets.storage import read_tensors, write_tensors


def save_checkpoint(path: Path, state: dict[str, Any]) -> None:
    """Store nested dicts, lists and tensors; the nesting goes into the header as JSON."""
    tensors: dict[str, Tensor] = {}

    def pack(value: Any) -> Any:
        if isinstance(value, Tensor):
            tensors[name := str(len(tensors))] = value
            return {"tensor": name}
        if isinstance(value, dict):
            # Pairs, because JSON would turn an optimizer's integer keys into strings.
            return {"items": [[key, pack(item)] for key, item in value.items()]}
        return [pack(item) for item in value] if isinstance(value, list | tuple) else value

    write_tensors(path, "checkpoint", tensors, pack(state), overwrite=True)


def load_checkpoint(path: Path) -> dict[str, Any]:
    """The inverse of `save_checkpoint`."""
    _, tensors, packed = read_tensors(path, "checkpoint")

    def unpack(value: Any) -> Any:
        if isinstance(value, dict):
            if "tensor" in value:
                return tensors[value["tensor"]]
            return {key: unpack(item) for key, item in value["items"]}
        return [unpack(item) for item in value] if isinstance(value, list) else value

    return unpack(packed)
