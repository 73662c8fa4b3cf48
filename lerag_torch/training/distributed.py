"""Working beside the other processes that torchrun started."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
import torch.distributed as dist
from torch import Tensor


@contextmanager
def process_group(device: torch.device) -> Iterator[tuple[int, torch.device]]:
    """This process's rank and device, joining the others if torchrun started it."""
    if "LOCAL_RANK" not in os.environ:
        yield 0, device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        # Rank 0 must not write before the others have looked for a checkpoint.
        dist.barrier()
        yield dist.get_rank(), device
    finally:
        dist.destroy_process_group()


def process_count() -> int:
    """How many share the run."""
    return dist.get_world_size() if dist.is_initialized() else 1


def average_(values: Tensor) -> None:
    """Replace `values` by their mean over the processes."""
    if dist.is_initialized():
        dist.all_reduce(values)
        values /= process_count()
