"""Quality measures on 8-bit (C, H, W) images, and the check of the bin promise."""

from collections.abc import Sequence

import kornia.metrics
import torch
from torch import Tensor

from ..jpeg.coefficients import JpegCoefficients, bins_of, ratio_of
from ..jpeg.colour import to_components
from ..jpeg.dct import BLOCK
from ..jpeg.sampling import downsample, fit

_SSIM_WINDOW = 11


def psnr(image: Tensor, truth: Tensor) -> float:
    """PSNR in dB over all channels, with no border cut."""
    return float(kornia.metrics.psnr(image.double(), truth.double(), 255.0))


def ssim(image: Tensor, truth: Tensor) -> float:
    """Wang's SSIM, averaged over the channels. NaN if the image is smaller than the window."""
    if min(image.shape[1:]) < _SSIM_WINDOW:
        return float("nan")
    pair = (image[None].double(), truth[None].double())
    return float(kornia.metrics.ssim(*pair, _SSIM_WINDOW, 255.0, padding="valid").mean())


def psnr_b(image: Tensor, truth: Tensor) -> float:
    """Yim and Bovik's PSNR-B: the error also counts excess jumps across block boundaries."""
    planes = image.double()
    jumps = [planes.diff(dim=axis).square().movedim(axis, 2) for axis in (1, 2)]
    across = [jump[..., BLOCK - 1 :: BLOCK].flatten(1) for jump in jumps]
    boundary, everywhere = torch.cat(across, 1), torch.cat([jump.flatten(1) for jump in jumps], 1)
    inside = (everywhere.sum(1) - boundary.sum(1)) / (everywhere.shape[1] - boundary.shape[1])
    weight = 3 / torch.tensor(min(image.shape[1:])).log2()
    blocking = (weight * (boundary.mean(1) - inside)).nan_to_num(0, 0, 0).clamp(min=0)
    return float(10 * (255**2 / ((planes - truth).square().mean() + blocking.mean())).log10())


def outside_bins(components: Sequence[Tensor], jpeg: JpegCoefficients) -> float:
    """The share of coefficients that contradict the file, given planes like `LERaG.components`."""
    distances = [
        bins_of(jpeg, [number], torch.float64).offsets(plane[:, None].double()).abs().flatten()
        for number, plane in enumerate(components)
    ]
    return float((torch.cat(distances) > 0.5).double().mean())


def components_of(images: Tensor, jpeg: JpegCoefficients) -> list[Tensor]:
    """Another restorer's (B, C, H, W) output, in the form that `outside_bins` takes."""
    components = []
    for number, plane in enumerate(to_components(images).split(1, 1)):
        rows, columns = jpeg.indices[number].shape[1:3]
        samples = downsample(plane, ratio_of(jpeg, number))
        components.append(fit(samples, BLOCK * rows, BLOCK * columns)[:, 0])
    return components
