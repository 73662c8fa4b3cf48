"""Counting what would keep a GPU waiting: operator calls, and reads on the host."""

from collections import Counter
from contextlib import contextmanager

from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# Each of these has to wait for a value, or for a size that depends on values.
_READING_OPERATORS = ("_local_scalar_dense", "nonzero", "unique", "masked_select", "equal")
_READING_METHODS = ("tolist", "numpy", "cpu")


class _Operators(TorchDispatchMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_dispatch__(self, function, _types, arguments=(), options=None):
        name = function.overloadpacket.__name__
        self.counts.update(
            ["calls", name] + ["reads"] * any(each in name for each in _READING_OPERATORS)
        )
        return function(*arguments, **(options or {}))


class _Methods(TorchFunctionMode):
    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, function, _types, arguments=(), options=None):
        self.counts["reads"] += getattr(function, "__name__", "") in _READING_METHODS
        return function(*arguments, **(options or {}))


@contextmanager
def counting():
    """Gives a Counter of "calls", "reads", and each operator by name."""
    counts = Counter()
    with _Methods(counts), _Operators(counts):
        yield counts
