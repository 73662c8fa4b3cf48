"""Random, augmented crops of the training images."""

import math
import random
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from kornia.filters import gaussian_blur2d
from torch import Tensor

from ..jpeg.colour import from_components, to_components
from ..jpeg.sampling import fit
from ..support.files import PathLike
from ..support.images import find_images, load_image, to_gray
from .graphics import draw_graphic
from .textures import textured
from .warping import Warp

_GRAPHICS_POOL = 600
# Larger images count as this many pixels, or a few flat screenshots would fill the batches.
_MOST_AREA = 1 << 20
_RESIZED_SHARE, _NEGATIVE_SHARE = 0.3, 0.08
# Scans, video frames and demosaiced photos have softer chroma than luma: by a blur of about 1.5
# pixels in the Kodak scenes. A model that never meets them paints luma's detail into their colours.
_SOFT_CHROMA_SHARE, _SOFT_GRAPHICS_SHARE = 0.4, 0.15
# Gray and sepia pictures that were saved as colour.
_TONED_SHARE = 0.05
# In gray levels between neighbours. Skies must still be drawn, and one hard edge is no texture.
_LEAST_DETAIL, _LARGEST_STEP = 0.3, 20.0


def load_parts(folder: PathLike, parts: Sequence[str]) -> dict[str, list[Tensor]]:
    """Every image as gray for "luma" and as RGB for "joint"; any colour ones for "chroma"."""
    found: dict[str, list[Tensor]] = {part: [] for part in parts}
    for path in find_images(folder):
        image = load_image(path)
        if "luma" in found:
            found["luma"].append(to_gray(image))
        if "joint" in found:
            found["joint"].append(image.expand(3, -1, -1))
        if "chroma" in found and len(image) == 3:
            found["chroma"].append(image)
    if not any(found.values()):
        raise ValueError(f"{folder}: holds no colour images, which chroma training needs")
    return {part: images for part, images in found.items() if images}


def soften_chroma(image: Tensor, sigma: float) -> Tensor:
    """Blur the Cb and Cr of an RGB image (3, H, W) in [0, 255], and keep its luma."""
    luma, chroma = to_components(image[None] / 255).split([1, 2], 1)
    chroma = gaussian_blur2d(chroma, 11, (sigma, sigma), border_type="replicate")
    return from_components(torch.cat([luma, chroma], 1), "YCbCr")[0] * 255


def _window(image: Tensor, side: int, rng: random.Random) -> Tensor:
    top, left = (rng.randint(0, max(extent - side, 0)) for extent in image.shape[1:])
    return fit(image[None, :, top : top + side, left : left + side].float(), side, side)


def _detail(window: Tensor) -> float:
    steps = (window.diff(dim=axis).abs().clamp(max=_LARGEST_STEP) for axis in (2, 3))
    return sum(float(each.mean()) for each in steps)


class Crops:
    """Samples images, all gray or all colour, in proportion to their area, and synthetic ones."""

    def __init__(
        self,
        images: list[Tensor],
        seed: int,
        graphics_share: float = 0.04,
        texture_share: float = 0.0,
        candidates: int = 1,
        warped_share: float = 0.0,
    ) -> None:
        self.images, self.colour = images, len(images[0]) == 3
        self.areas = [image[0].numel() for image in self.images]
        self.weights = np.minimum(self.areas, _MOST_AREA)
        self.shorter_sides = np.array([min(image.shape[1:]) for image in self.images])
        self.seed, self.graphics_share, self.texture_share = seed, graphics_share, texture_share
        self.candidates, self.warped_share = candidates, warped_share
        self.graphics: dict[int, Tensor] = {}

    def batch(self, count: int, height: int, width: int, rng: random.Random) -> Tensor:
        """(count, C, height, width) in [0, 1], on the 8-bit grid."""
        crops = [self.crop(max(height, width), rng)[:, :height, :width] for _ in range(count)]
        return torch.stack(crops).round().clamp(0, 255) / 255

    def crop(self, side: int, rng: random.Random) -> Tensor:
        """(C, side, side) in gray levels, neither rounded nor clamped."""
        is_graphic = rng.random() < self.graphics_share
        crop = _window(self._graphic(rng), side, rng) if is_graphic else self._scene(side, rng)
        crop = crop[0].rot90(rng.randrange(4), (1, 2))
        crop = crop.flip(2) if rng.random() < 0.5 else crop
        if len(crop) == 3 and not self.colour:
            crop = crop.mean(0, keepdim=True)
        if self.texture_share and not is_graphic and rng.random() < self.texture_share:
            crop = textured(crop, rng)
        if rng.random() < _NEGATIVE_SHARE:
            crop = 255 - crop
        if self.colour and rng.random() < 0.25:
            crop = crop[rng.sample(range(3), 3)]
        soft_share = _SOFT_GRAPHICS_SHARE if is_graphic else _SOFT_CHROMA_SHARE
        if self.colour and rng.random() < soft_share:
            crop = soften_chroma(crop, rng.uniform(0.6, 2))
        if self.colour and rng.random() < _TONED_SHARE:
            tone = [1 + rng.choice((0, 0.3)) * rng.uniform(-1, 1) for _ in range(3)]
            crop = crop.mean(0) * torch.tensor(tone)[:, None, None]
        if not is_graphic and rng.random() < 0.3:
            crop = (crop - 128) * rng.uniform(0.7, 1.15) + 128 + rng.uniform(-15, 15)
        if not is_graphic and rng.random() < 0.15:
            grain = torch.Generator().manual_seed(rng.getrandbits(32))
            crop = crop + rng.uniform(0.5, 3) * torch.randn(1, side, side, generator=grain)
        return crop

    def _scene(self, side: int, rng: random.Random) -> Tensor:
        """A window of a photo: as it is, resized, or warped."""
        if self.warped_share and rng.random() < self.warped_share:
            warp = Warp.random(rng)
            return warp(self._detailed(warp.span(side), rng), side)
        if rng.random() >= _RESIZED_SHARE:
            return self._detailed(side, rng)
        # Enlarging stands in for the softness of camera originals, shrinking for more scenes.
        span = round(side * math.exp(rng.uniform(-0.5, 0.4)))
        window = self._detailed(span, rng)
        return F.interpolate(window, (side, side), mode="bicubic", antialias=span > side)

    def _detailed(self, side: int, rng: random.Random) -> Tensor:
        """One of a few windows of photos, drawn by their detail: most of the error is there."""
        windows = [_window(self._photo(side, rng), side, rng) for _ in range(self.candidates)]
        return rng.choices(windows, [_detail(window) + _LEAST_DETAIL for window in windows])[0]

    def _photo(self, side: int, rng: random.Random) -> Tensor:
        weights = self.weights * (self.shorter_sides >= side)
        return rng.choices(self.images, (weights if weights.any() else self.weights).tolist())[0]

    def _graphic(self, rng: random.Random) -> Tensor:
        number = rng.randrange(_GRAPHICS_POOL)
        if number not in self.graphics:
            painting = random.Random(f"{self.seed} graphic {number}")
            self.graphics[number] = draw_graphic(painting, for_chroma=self.colour)
        return self.graphics[number]
