"""A ComfyUI node. Copy this file into ComfyUI's custom_nodes folder."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

# Not relative, since ComfyUI loads the copy by its path.
from lerag_torch.pipeline.single import CPU, Pipeline, Settings, displayed

_AUTOMATIC = -1
# Room for the models and for tiles of a useful size.
_WANTED_BYTES = 3 << 29
_STEPS_A_FRAME = 100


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
        texture = {"default": 0, "min": 0, "max": 100, "tooltip": "Fine grain to give back"}
        return {
            "required": {"image": ("IMAGE",), "strength": ("INT", strength)},
            "optional": {"texture": ("INT", texture)},
        }

    def restore(
        self, image: Tensor, strength: float = _AUTOMATIC, texture: float = 0
    ) -> tuple[Tensor]:
        """ComfyUI's images are (B, H, W, C) in [0, 1]."""
        # ComfyUI has loaded these by now, and they know of options such as --cpu.
        manager, helpers = map(sys.modules.get, ("comfy.model_management", "comfy.utils"))
        device = manager.get_torch_device() if manager else None
        if manager:
            manager.free_memory(_WANTED_BYTES, device)
        bar = helpers.ProgressBar(_STEPS_A_FRAME * len(image)) if helpers else None
        frames: list[Tensor] = []

        def progress(parts: Sequence[Any]) -> Iterator[Any]:
            for number, part in enumerate(parts, 1):
                if manager:
                    manager.throw_exception_if_processing_interrupted()
                yield part
                if bar is not None:
                    bar.update_absolute(int(_STEPS_A_FRAME * (len(frames) + number / len(parts))))

        chosen = None if strength < 0 else strength
        pipeline = Pipeline(Settings(True, device=device, strength=chosen, texture=texture))
        for frame in image:
            examined = pipeline.examine(pipeline.read(frame.clamp(0, 1).permute(2, 0, 1)))
            (restored,) = pipeline.restore([examined], CPU, progress)
            frames.append(displayed(examined.picture, restored).permute(1, 2, 0).to(image))
        return (torch.stack(frames),)


NODE_CLASS_MAPPINGS = {"LeragRestore": LeragRestore}
NODE_DISPLAY_NAME_MAPPINGS = {"LeragRestore": "Remove JPEG artefacts (LERaG)"}
