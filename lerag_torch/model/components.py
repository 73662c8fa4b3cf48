"""Which loop restores which component of a JPEG. The module, tiling and training all call this."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from ..jpeg.coefficients import JpegCoefficients, bins_of, cositing_of, largest_factors, ratio_of
from ..jpeg.colour import from_components
from ..jpeg.dct import BLOCK
from ..jpeg.extent import edged
from ..jpeg.sampling import FULL, downsample, fit, upsample
from ..jpeg.siting import shift_half_pixel
from .loop import Loop, full_precision
from .texture import Grain, textured
from .views import View

# Laplacian rates of the whole file, by component.
Rates = dict[int, Tensor]


class Loops(Protocol):
    """A decoder's two loops."""

    luma: Loop
    chroma: Loop


class Component(NamedTuple):
    """Gray levels minus 128: (B, h, w) on the component's own grid, and (B, 1, H, W) upsampled."""

    samples: Tensor
    full: Tensor


def loop_for(model: Loops, jpeg: JpegCoefficients, component: int) -> Loop:
    """The loop that restores a component."""
    is_chroma = jpeg.colour_space in ("YCbCr", "YCCK") and component in (1, 2)
    return model.chroma if is_chroma else model.luma


def restore_components(
    model: Loops,
    jpeg: JpegCoefficients,
    rates: Rates | None = None,
    grain: Grain | None = None,
    frozen_luma: bool = False,
) -> list[Component]:
    """Every component, inside its bins. `rates` come from the whole file, when this is a tile."""
    if not isinstance(jpeg, JpegCoefficients):
        raise TypeError(
            f"expected JpegCoefficients, not {type(jpeg).__name__}: see read_jpeg, compress, "
            "from_pixels, or Restore for a module that takes pixels"
        )
    rates = rates or {}
    restored: list[Component] = []
    with full_precision(model.luma, jpeg.indices[0].device):
        while (component := len(restored)) < len(jpeg.indices):
            if loop_for(model, jpeg, component) is model.luma:
                with torch.no_grad() if frozen_luma else nullcontext():
                    restored.append(_restore_alone(model.luma, jpeg, component, rates))
                continue
            group = [1, 2] if jpeg.sampling[1] == jpeg.sampling[2] else [component]
            restored += _restore_chroma(model.chroma, jpeg, group, restored[0].full, rates)
        # Only now, so that chroma is not guided by noise.
        for number in range(len(restored)):
            if grain is not None and loop_for(model, jpeg, number) is model.luma:
                restored[number] = _textured(restored[number], jpeg, number, grain)
    return restored


def to_image(jpeg: JpegCoefficients, components: Sequence[Component]) -> Tensor:
    """Gray, RGB or CMYK in [0, 1], before orientation."""
    planes = [fit(component.full, *jpeg.size) for component in components]
    return from_components(planes, jpeg.colour_space).clamp_(0, 1)


def _over_views(loop: Loop, restore: Callable[[View], list[Tensor]]) -> list[Tensor]:
    """The mean over the loop's views. Bins are convex, so it lies inside them as each view does."""
    views = [[view.undone(each) for each in restore(view)] for view in loop.views]
    if len(views) == 1:
        return views[0]
    return [torch.stack(each).mean(0) for each in zip(*views, strict=True)]


def _restore_alone(loop: Loop, jpeg: JpegCoefficients, component: int, rates: Rates) -> Component:
    bins = bins_of(jpeg, [component], loop.dtype)

    def restore(view: View) -> list[Tensor]:
        estimate = loop(view.bins(bins), None, rates.get(component))
        return [edged(estimate.gray_levels(), estimate.bins.extent)]

    (samples,) = _over_views(loop, restore)
    return Component(samples[:, 0], upsample(samples, ratio_of(jpeg, component)))


def _textured(smooth: Component, jpeg: JpegCoefficients, number: int, grain: Grain) -> Component:
    bins, ratio = bins_of(jpeg, [number], smooth.samples.dtype), ratio_of(jpeg, number)
    if ratio != FULL:
        origins = (grain.origins / grain.texture.new_tensor(ratio)).round().long()
        grain = grain._replace(origins=origins)
    samples = edged(textured(smooth.samples[:, None], bins, grain), bins.extent)
    return Component(samples[:, 0], upsample(samples, ratio))


def _restore_chroma(
    loop: Loop, jpeg: JpegCoefficients, group: Sequence[int], luma: Tensor, rates: Rates
) -> list[Component]:
    pair = (group[0], group[-1])
    bins = bins_of(jpeg, pair, luma.dtype)
    if len(group) == 1:
        # Cb and Cr lie on different grids, so each is restored beside a neutral partner.
        own = (torch.arange(1, 3, device=luma.device) == group[0])[:, None, None, None]
        bins = bins._replace(indices=bins.indices * own)
    ratio = ratio_of(jpeg, group[0])
    rows, columns = (BLOCK * count for count in bins.indices.shape[2:4])
    most, own_factors = largest_factors(jpeg), jpeg.sampling[group[0]]
    luma = fit(luma, rows * most[0] // own_factors[0], columns * most[1] // own_factors[1])
    # The loop takes chroma to be centred, so it works in a frame where it is.
    luma = shift_half_pixel(luma, cositing_of(jpeg), forwards=True)
    pair_rates = torch.cat([rates[each] for each in pair], 1) if pair[0] in rates else None
    guide = fit(downsample(luma, ratio), rows, columns)

    def restore(view: View) -> list[Tensor]:
        estimate = loop(view.bins(bins), view.planes(guide), pair_rates)
        full = loop.upsample(estimate, view.planes(luma), view.ratio(ratio))
        return [estimate.gray_levels(), full]

    samples, full = _over_views(loop, restore)
    full = shift_half_pixel(full, cositing_of(jpeg), forwards=False)
    return [Component(samples[:, each - 1], full[:, each - 1 : each]) for each in group]
