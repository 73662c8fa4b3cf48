"""A ComfyUI node. Copy this file into ComfyUI's custom_nodes folder."""

import sys
from typing import Any

import torch
from torch import Tensor

import lerag_torch as lerag  # Not relative, since ComfyUI loads the copy by its path.

_AUTOMATIC = -1


class LeragRestore:
    """Removes JPEG artefacts, which an upscaler would take for detail."""

    CATEGORY = "image/restoration"
    DESCRIPTION = __doc__
    FUNCTION = "restore"
    RETURN_TYPES = ("IMAGE",)

    @classmethod
    def INPUT_TYPES(cls) -> dict[str, Any]:
        """The node's sockets and widgets."""
        tooltip = "-1 estimates it for each image; 0 is the plain picture, 100 the smoothest"
        strength = {"default": _AUTOMATIC, "min": _AUTOMATIC, "max": 100, "tooltip": tooltip}
        return {"required": {"image": ("IMAGE",), "strength": ("INT", strength)}}

    def restore(self, image: Tensor, strength: float = _AUTOMATIC) -> tuple[Tensor]:
        """ComfyUI's images are (B, H, W, C) in [0, 1]."""
        # ComfyUI has loaded this by now, and it knows of options such as --cpu.
        manager = sys.modules.get("comfy.model_management")
        device = manager.get_torch_device() if manager else None
        chosen = None if strength < 0 else strength
        frames = []
        for frame in image.clamp(0, 1):
            restored = lerag.restore(frame.permute(2, 0, 1), device=device, strength=chosen)
            frames.append(restored.permute(1, 2, 0).to(image))
        return (torch.stack(frames),)


NODE_CLASS_MAPPINGS = {"LeragRestore": LeragRestore}
NODE_DISPLAY_NAME_MAPPINGS = {"LeragRestore": "Remove JPEG artefacts (LERaG)"}
