"""Handing an image back as a tensor, a NumPy array or a Pillow image."""

from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..metadata.profiles import describes, is_xyb
from ..picture import Picture

OUTPUTS = ("tensor", "numpy", "pil")


def check_output(output: str) -> None:
    """Refuse an unknown kind."""
    if output not in OUTPUTS:
        raise ValueError(f"output must be one of {', '.join(OUTPUTS)}, not {output!r}")


def as_output(image: Tensor, output: str, picture: Picture, source: object) -> Any:
    """From float (C, H, W), which came from `picture`. An array keeps its source's axes."""
    if output == "tensor":
        return image
    values = image.clamp(0, 1).permute(1, 2, 0).cpu().numpy()
    if len(image) == 1 and not (output == "numpy" and getattr(source, "ndim", 0) == 3):
        values = values[..., 0]
    stored = torch.uint8 if picture.samples is None else picture.samples.dtype
    if output == "numpy" and stored.is_floating_point:
        return np.ascontiguousarray(values)
    # Pillow has 16 bits in plain gray alone.
    is_deep = stored == torch.uint16 and (output == "numpy" or len(image) == 1)
    dtype = np.uint16 if is_deep else np.uint8
    levels = np.ascontiguousarray((values * np.iinfo(dtype).max).round(), dtype)
    if output == "numpy":
        return levels
    result, profile = Image.fromarray(levels), picture.metadata.icc
    if profile and not is_xyb(profile) and describes(profile, 3 if len(image) > 2 else 1):
        result.info["icc_profile"] = profile
    return result
