"""Choosing a device."""

import torch

Device = torch.device | str | None


def resolve_device(device: Device) -> torch.device:
    """The named device once it has proved usable; for None, CUDA if there is one, else the CPU."""
    if device is None:
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        reason = str(error).strip().splitlines()[0].split(". ")[0]
        raise ValueError(f"device {device} is not available: {reason}") from error
