"""From a module to an ONNX file for inputs of any size.

This uses torch's tracing exporter, which takes seconds. The newer one reasons about every size
symbolically, and did not finish even the small preset in several minutes.
"""

import io
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import onnx
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_OPSET = 17

# For each input and then the output: its name, and a size or a name for each axis.
Signature = Mapping[str, Sequence[int | str]]


def to_onnx(module: nn.Module, example: tuple[Tensor, ...], signature: Signature) -> bytes:
    """Trace a module whose operations do not depend on the size of `example`."""
    axes = {
        name: {axis: size for axis, size in enumerate(shape) if isinstance(size, str)}
        for name, shape in signature.items()
    }
    *inputs, output = signature
    file: Any = io.BytesIO()
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        torch.onnx.export(
            _Traceable(module).eval(),
            example,
            file,
            input_names=inputs,
            output_names=[output],
            dynamic_axes=axes,
            opset_version=_OPSET,
            dynamo=False,
        )
    model = onnx.load_from_string(file.getvalue())
    # The exporter cannot tell how many channels come out.
    described = onnx.helper.make_tensor_value_info(
        output, onnx.TensorProto.FLOAT, signature[output]
    )
    model.graph.output[0].CopyFrom(described)
    onnx.checker.check_model(model)
    return model.SerializeToString()


class _Traceable(nn.Module):
    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, *inputs: Tensor) -> Tensor:
        with _Rewriting():
            return self.module(*inputs)


class _Rewriting(TorchFunctionMode):
    """Replaces operations that the exporter lacks, or after which it forgets a tensor's rank."""

    def __torch_function__(
        self, function: Any, _types: Any, arguments: Any = (), options: Any = None
    ) -> Any:
        name = getattr(function, "__name__", "")
        if name == "__get__":
            name = function.__self__.__name__
        return _REWRITES.get(name, function)(*arguments, **(options or {}))


def _unflatten(tensor: Tensor, axis: int, sizes: Sequence[Any]) -> Tensor:
    shape, axis = list(tensor.shape), axis % tensor.ndim
    return tensor.reshape(*shape[:axis], *sizes, *shape[axis + 1 :])


def _flatten(tensor: Tensor, first: int = 0, last: int = -1) -> Tensor:
    shape, first, last = list(tensor.shape), first % tensor.ndim, last % tensor.ndim
    return tensor.reshape(*shape[:first], math.prod(shape[first : last + 1]), *shape[last + 1 :])


def _movedim(tensor: Tensor, source: int, target: int) -> Tensor:
    order = list(range(tensor.ndim))
    order.insert(target % tensor.ndim, order.pop(source))
    return tensor.permute(order)


def _chunk(tensor: Tensor, count: int, axis: int) -> Sequence[Tensor]:
    return tensor.split([int(tensor.shape[axis]) // count] * count, axis)


def _split(tensor: Tensor, sizes: int | list[int], dim: int = 0) -> Sequence[Tensor]:
    """Only channels are ever split, and their number is fixed."""
    if isinstance(sizes, int):
        whole, rest = divmod(int(tensor.shape[dim]), sizes)
        sizes = [sizes] * whole + [rest] * (rest > 0)
    return tensor.split(sizes, dim)


_REWRITES: dict[str, Callable[..., Any]] = {
    "unflatten": _unflatten,
    "flatten": _flatten,
    "movedim": _movedim,
    "chunk": _chunk,
    "split": _split,
    "view_as": lambda tensor, other: tensor.reshape(*other.shape),
    "T": lambda tensor: tensor.permute(1, 0),
    "mT": lambda tensor: tensor.transpose(tensor.ndim - 2, tensor.ndim - 1),
    "expm1": lambda tensor: tensor.exp() - 1,
    "square": lambda tensor: tensor * tensor,
}
