"""A training run's full state, stored without pickle."""

from pathlib import Path
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer

from ..model.storage.files import read_tensors, write_tensors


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


def optimizer_state(
    saved: dict[str, Any], model: nn.Module, optimizer: Optimizer
) -> dict[str, Any]:
    """A checkpoint's, for today's parameters. Since format 2, some layers came or went."""
    state, groups = saved["optimizer"], optimizer.param_groups
    if [len(each["params"]) for each in groups] == [
        len(g["params"]) for g in state["param_groups"]
    ]:
        return state
    names = {parameter: name for name, parameter in model.named_parameters()}
    today = [names[parameter] for parameter in groups[0]["params"]]
    parts = {name.partition(".")[0] for name in today}
    before = [name for name in saved["model"] if name.partition(".")[0] in parts]
    known = {name: state["state"].get(number) for number, name in enumerate(before)}
    return {
        "state": {number: known[name] for number, name in enumerate(today) if known.get(name)},
        "param_groups": [state["param_groups"][0] | {"params": list(range(len(today)))}],
    }
