"""The soft decoder as an `nn.Module`."""

import os
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..history.record import check_percentages
from ..jpeg.coefficients import JpegCoefficients, bins_of
from ..jpeg.colour import inks_to_rgb
from ..jpeg.orientation import orient
from ..jpeg.sampling import fit
from .components import Component, restore_components, to_image
from .loop import Estimate, Loop, rms_change
from .storage import files
from .storage.migration import adopt_shapes
from .texture import whole_grain


class Iteration(NamedTuple):
    """The first component after one iteration; number 0 is the Laplacian start.

    Attributes:
        image: (B, 1, H, W), nominally in [0, 1].
        change: (B,), the RMS distance in gray levels from the iteration before.
        measures: for `paper`, (B,) each: `atoms` per patch and the QP `objective` per block.
    """

    number: int
    image: Tensor
    change: Tensor
    measures: dict[str, Tensor]


def with_idle_parameters(images: Tensor, module: nn.Module) -> Tensor:
    """Some batches leave parts idle, but `DistributedDataParallel` waits for every gradient."""
    is_shared = torch.distributed.is_available() and torch.distributed.is_initialized()
    if not (is_shared and torch.is_grad_enabled()):
        return images
    return images + 0 * sum(each.sum() for each in module.parameters())


class LERaG(nn.Module):
    """A differentiable soft JPEG decoder. Build one with `from_preset` or `from_weights`.

    Shape:
        - Input: `JpegCoefficients` of B images, or their `as_dict()`; then a `texture` as in
          `decode`.
        - Output: (B, C, H, W) in [0, 1], gray or RGB, upright.

    Example:
        >>> from lerag_torch import compress
        >>> model = LERaG.from_preset("fast")
        >>> model(compress(torch.rand(2, 3, 20, 30), quality=10)).shape
        torch.Size([2, 3, 20, 30])
    """

    def __init__(self, luma: Loop, chroma: Loop) -> None:
        super().__init__()
        self.luma, self.chroma = luma, chroma

    @classmethod
    def from_preset(cls, preset: str = "balanced", **settings: Any) -> "LERaG":
        """A new "balanced", "best", "fast" or "paper" model. Only "paper" takes settings."""
        return cls(*files.load_preset(preset, **settings))

    @classmethod
    def from_weights(cls, path: str | os.PathLike[str]) -> "LERaG":
        """The model in a file from `save_weights`, `lerag train` or `lerag train-dictionary`."""
        return cls(*files.load_weights(path))

    def save_weights(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the parameters and configuration as safetensors."""
        files.write_tensors(path, *files.described(self.luma, self.chroma), overwrite)

    @property
    def device(self) -> torch.device:
        """Where its parameters are."""
        return next(self.parameters()).device

    @property
    def takes_mixed_sizes(self) -> bool:
        """Whether a padded batch gives each image the pixels that it would get alone."""
        return self.luma.takes_mixed_sizes and self.chroma.takes_mixed_sizes

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:  # type: ignore[override]
        adopt_shapes(self.luma, self.chroma, state, prefix)
        super()._load_from_state_dict(state, prefix, *others)

    def forward(self, jpeg: JpegCoefficients | dict[str, Any], texture: float = 0) -> Tensor:
        if isinstance(jpeg, dict):
            jpeg = JpegCoefficients(**jpeg)
        elif getattr(self, "_is_replica", False):
            raise TypeError("DataParallel cannot split JpegCoefficients; pass jpeg.as_dict()")
        image = to_image(jpeg, self._restored(jpeg, texture))
        image = with_idle_parameters(image, self)
        return inks_to_rgb(orient(image, jpeg.orientation))

    def components(self, jpeg: JpegCoefficients, texture: float = 0) -> list[Tensor]:
        """Each restored component before any clamp, (B, 8 * block rows, 8 * block columns).

        Values are gray levels minus 128 on the component's own grid, so the block DCT of each
        lies in the file's bins.
        """
        return [component.samples for component in self._restored(jpeg, texture)]

    def _restored(self, jpeg: JpegCoefficients, texture: float) -> list[Component]:
        check_percentages(texture=texture)
        grain = whole_grain(texture, jpeg.tables[0]) if texture else None
        return restore_components(self, jpeg, None, grain)

    @torch.no_grad()
    def diagnose(self, jpeg: JpegCoefficients) -> list[Iteration]:
        """Run the loop on the first component, and report each iteration."""
        history: list[Estimate] = []
        self.luma.run(self.luma.start(bins_of(jpeg, [0], self.luma.dtype), None, None), history)
        return [
            Iteration(
                number,
                (fit(estimate.gray_levels(), *jpeg.size) + 128) / 255,
                rms_change(history[max(number - 1, 0)], estimate),
                self.luma.measures(estimate),
            )
            for number, estimate in enumerate(history)
        ]
