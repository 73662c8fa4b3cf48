import os

import pytest
import torch

# Tests are small, and run one process per core.
torch.set_num_threads(1)
os.environ["OMP_NUM_THREADS"] = "1"

ACCELERATORS = [
    name
    for name, present in (
        ("cuda", torch.cuda.is_available()),
        ("mps", torch.backends.mps.is_available()),
    )
    if present
]


@pytest.fixture(params=["cpu", *ACCELERATORS])
def device(request):
    """Every device of this machine. Tests compare what it computes with references on the CPU."""
    return torch.device(request.param)


@pytest.fixture
def double_device(device):
    if device.type == "mps":
        pytest.skip("MPS has no float64")
    return device


@pytest.fixture(params=["balanced", "fast", "paper"])
def preset(request):
    """`best` is slow and runs the same code as `balanced`, so tests ask for it by name."""
    return request.param


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
