"""Choosing a device."""

import multiprocessing

import torch

Device = torch.device | str | None


def resolve_device(device: Device) -> torch.device:
    """The named device once it has proved usable; for None, CUDA if it can start, else the CPU."""
    if device is None:
        device = "cuda" if not _is_forked() and torch.cuda.is_available() else "cpu"
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).strip().splitlines()[0].split(". ")[0]
        raise ValueError(f"device {device} is not available: {reason}") from error


def _is_forked() -> bool:
    """CUDA cannot start in a fork of a process that has so much as asked for it."""
    is_worker = torch.utils.data.get_worker_info() is not None
    by_fork = multiprocessing.get_start_method(allow_none=True) in (None, "fork")
    return (is_worker and by_fork) or torch.cuda._is_in_bad_fork()
