"""JPEG as an inverse problem for deepinv. Needs the `deepinv` extra."""

from typing import Any

import deepinv
from torch import Tensor

from ..jpeg.coefficients import JpegCoefficients, bins_of, ratio_of
from ..jpeg.colour import from_components, to_components
from ..jpeg.dct import BLOCK, block_dct
from ..jpeg.encoder import assemble, check_images, component_tables, luma_factors, straight_through
from ..jpeg.hard_decoder import bin_centres
from ..jpeg.recovery import from_pixels
from ..jpeg.sampling import downsample, fit, match_means, pad_to_multiple
from ..jpeg.tables import libjpeg_tables
from ..model.decoder import LERaG

# In steps. A measurement that misses the lattice by more was not made by `A`.
_ON_LATTICE = 0.01


class JPEG(deepinv.physics.Physics):  # type: ignore[misc]
    """Quantization with libjpeg's tables, for gray or RGB (B, C, H, W) in [0, 1].

    `A` neither rounds its result to 8 bits nor clamps it, so that it states its bins exactly, and
    passes gradients straight through. Pixels from an ordinary decoder also serve as `y`.

    Where the sides do not divide by the minimum coded unit (16 at 4:2:0), `y` lacks a part of the
    last blocks, and the projection is only approximate there.

    Example:
        >>> physics, x = JPEG(quality=10), torch.rand(1, 3, 32, 32)
        >>> y = physics(x)
        >>> torch.allclose(physics(physics.project(torch.zeros_like(x), y)), y, atol=1e-5)
        True
    """

    def __init__(self, quality: int = 75, subsampling: str = "4:2:0", **options: Any) -> None:
        super().__init__(**options)
        libjpeg_tables(quality)  # Refuses a wrong quality here, and not at the first use.
        self.quality, self.subsampling = quality, subsampling

    def A(self, x: Tensor, **_: Any) -> Tensor:
        """Compress and decode."""
        jpeg = self._rounded(self._unrounded(x), x)
        centres = from_components(bin_centres(jpeg, x.dtype), jpeg.colour_space)
        return straight_through(x, centres)

    def A_dagger(self, y: Tensor, *_: Any, **__: Any) -> Tensor:
        """`y` itself, which lies at the centre of its bins."""
        return y

    def A_adjoint(self, y: Tensor, **_: Any) -> Tensor:
        """That of the straight-through gradient. deepinv's algorithms start from it."""
        return y

    def coefficients(self, y: Tensor) -> JpegCoefficients:
        """The JPEG that `y` was decoded from."""
        unrounded = self._unrounded(y)
        # Without the last blocks, which may be cut.
        whole = (
            each[:, : max(each.shape[1] - 1, 1), : max(each.shape[2] - 1, 1)] for each in unrounded
        )
        if all((each - each.round()).abs().max() < _ON_LATTICE for each in whole):
            return self._rounded(unrounded, y)
        return from_pixels(y.clamp(0, 1), self.quality, subsampling=self.subsampling)

    def project(self, x: Tensor, y: Tensor) -> Tensor:
        """The image nearest to `x`, measured in Y, Cb and Cr, that has the bins of `y`."""
        jpeg, planes = self.coefficients(y.detach()), []
        for number, plane in enumerate(to_components(x).split(1, 1)):
            bins = bins_of(jpeg, [number], x.dtype)
            ratio, (rows, columns) = ratio_of(jpeg, number), bins.indices.shape[2:4]
            plane = fit(plane, int(BLOCK * rows * ratio[0]), int(BLOCK * columns * ratio[1]))
            projected = match_means(plane, bins.project(downsample(plane, ratio)), ratio)
            planes.append(fit(projected, *jpeg.size))
        return from_components(planes, jpeg.colour_space)

    def prox_l2(self, z: Tensor, y: Tensor, gamma: object, **_: Any) -> Tensor:
        """`project`, whatever `gamma` is: the data are a constraint, and have no noise to weigh."""
        return self.project(z, y)

    def _unrounded(self, images: Tensor) -> list[Tensor]:
        check_images(images)
        factors = luma_factors(images, self.subsampling)
        indices: list[Tensor] = []
        planes = to_components(images).split(1, 1)
        for plane, table in zip(planes, component_tables(images, self.quality, None), strict=True):
            samples = pad_to_multiple(
                downsample(plane, factors) if indices else plane, BLOCK, BLOCK
            )
            indices.append(
                block_dct(samples[:, 0]).unflatten(-1, (BLOCK, BLOCK)) / table[:, None, None]
            )
        return indices

    def _rounded(self, indices: list[Tensor], images: Tensor) -> JpegCoefficients:
        rounded = [straight_through(each, each.round()) for each in indices]
        return assemble(
            rounded, component_tables(images, self.quality, None), images, self.subsampling
        )


class Reconstructor(deepinv.models.Reconstructor):  # type: ignore[misc]
    """The soft decoder, called as `model(y, physics)`.

    Args:
        model: a preset's name, or a `LERaG`. Its parameters can be trained.
    """

    def __init__(self, model: str | LERaG = "balanced") -> None:
        super().__init__()
        self.model = LERaG.from_preset(model) if isinstance(model, str) else model

    def forward(self, y: Tensor, physics: JPEG, **_: Any) -> Tensor:
        if not isinstance(physics, JPEG):
            raise TypeError(f"expected this module's JPEG as physics, not {type(physics).__name__}")
        return self.model(physics.coefficients(y)).to(y.dtype)
