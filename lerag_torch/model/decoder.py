"""The soft decoder as an `nn.Module`: which loop restores which component."""

import os
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..jpeg.bins import Bins
from ..jpeg.coefficients import JpegCoefficients, bins_of, ratio_of
from ..jpeg.colour import from_components, inks_to_rgb
from ..jpeg.dct import BLOCK
from ..jpeg.orientation import orient
from ..jpeg.sampling import downsample, fit, upsample
from .loop import Estimate, Loop, rms_change
from .presets import storage

# Laplacian rates of the whole file, by component.
Rates = dict[int, Tensor]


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


class LERaG(nn.Module):
    """A differentiable soft JPEG decoder. Build one with `from_preset` or `from_weights`.

    Shape:
        - Input: `JpegCoefficients` of B images.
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
        """A new "balanced", "fast" or "paper" model. Only "paper" takes settings."""
        return cls(*storage.load_preset(preset, **settings))

    @classmethod
    def from_weights(cls, path: str | os.PathLike[str]) -> "LERaG":
        """The model in a file from `save_weights`, `lerag train` or `lerag train-dictionary`."""
        return cls(*storage.load_weights(path))

    def save_weights(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the parameters and configuration as safetensors."""
        storage.save_weights(self.luma, self.chroma, path, overwrite=overwrite)

    def forward(self, jpeg: JpegCoefficients) -> Tensor:
        return inks_to_rgb(orient(self._decode(jpeg, {})[0], jpeg.orientation))

    def components(self, jpeg: JpegCoefficients) -> list[Tensor]:
        """Each restored component before any clamp, (B, 8 * block rows, 8 * block columns).

        Values are gray levels minus 128 on the component's own grid, so the block DCT of each
        lies in the file's bins.
        """
        return [samples for samples, _ in self._restore(jpeg, {})]

    @torch.no_grad()
    def diagnose(self, jpeg: JpegCoefficients) -> list[Iteration]:
        """Run the loop on the first component, and report each iteration."""
        history: list[Estimate] = []
        self.luma(bins_of(jpeg, [0], self._dtype), history=history)
        return [
            Iteration(
                number,
                (fit(estimate.gray_levels(), *jpeg.size) + 128) / 255,
                rms_change(history[max(number - 1, 0)], estimate),
                {name: value for name, value in estimate.memory.items() if value.ndim == 1},
            )
            for number, estimate in enumerate(history)
        ]

    @property
    def _dtype(self) -> torch.dtype:
        return next(self.parameters()).dtype

    def _loop_for(self, jpeg: JpegCoefficients, component: int) -> Loop:
        is_chroma = jpeg.colour_space in ("YCbCr", "YCCK") and component in (1, 2)
        return self.chroma if is_chroma else self.luma

    def _decode(self, jpeg: JpegCoefficients, rates: Rates) -> tuple[Tensor, list[Tensor]]:
        """Gray, RGB or CMYK in [0, 1] before orientation, and the components that it comes from."""
        components, planes = zip(*self._restore(jpeg, rates), strict=True)
        stacked = torch.cat([fit(plane, *jpeg.size) for plane in planes], 1)
        return from_components(stacked, jpeg.colour_space).clamp(0, 1), list(components)

    def _restore(
        self, jpeg: JpegCoefficients, rates: Rates, frozen_luma: bool = False
    ) -> list[tuple[Tensor, Tensor]]:
        """Each component on its own grid, and at full size."""
        if not isinstance(jpeg, JpegCoefficients):
            raise TypeError(
                f"expected JpegCoefficients, not {type(jpeg).__name__}: see read_jpeg, compress, "
                "from_pixels, or Restore for a module that takes pixels"
            )
        if self._dtype not in (torch.float32, torch.float64):
            raise TypeError(f"{self._dtype} is too coarse to keep the bins: use float32 or float64")
        device = jpeg.indices[0].device.type
        restored: list[tuple[Tensor, Tensor]] = []
        with nullcontext() if device == "meta" else torch.autocast(device, enabled=False):
            while (component := len(restored)) < len(jpeg.indices):
                if self._loop_for(jpeg, component) is self.luma:
                    with torch.no_grad() if frozen_luma else nullcontext():
                        restored.append(self._restore_alone(jpeg, component, rates))
                    continue
                together = jpeg.sampling[1] == jpeg.sampling[2]
                group = [1, 2] if together else [component]
                restored += self._restore_chroma(jpeg, group, restored[0][1], rates)
        return restored

    def _restore_alone(
        self, jpeg: JpegCoefficients, component: int, rates: Rates
    ) -> tuple[Tensor, Tensor]:
        bins = bins_of(jpeg, [component], self._dtype)
        samples = self.luma(bins, None, rates.get(component)).gray_levels()
        return samples[:, 0], upsample(samples, ratio_of(jpeg, component))

    def _restore_chroma(
        self, jpeg: JpegCoefficients, group: Sequence[int], luma: Tensor, rates: Rates
    ) -> list[tuple[Tensor, Tensor]]:
        pair = (group[0], group[-1])
        bins = bins_of(jpeg, pair, self._dtype)
        if len(group) == 1:
            # Cb and Cr lie on different grids, so each is restored beside a neutral partner.
            own = (torch.arange(1, 3, device=luma.device) == group[0])[:, None, None, None]
            bins = Bins(bins.indices * own, bins.steps)
        ratio = ratio_of(jpeg, group[0])
        rows, columns = (BLOCK * count for count in bins.indices.shape[2:4])
        luma = fit(luma, int(rows * ratio[0]), int(columns * ratio[1]))
        guide = fit(downsample(luma, ratio), rows, columns)
        pair_rates = torch.cat([rates[each] for each in pair], 1) if pair[0] in rates else None
        estimate = self.chroma(bins, guide, pair_rates)
        samples, full = estimate.gray_levels(), self.chroma.upsample(estimate, luma, ratio)
        return [(samples[:, each - 1], full[:, each - 1 : each]) for each in group]
