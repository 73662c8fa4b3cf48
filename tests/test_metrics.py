import numpy as np
import pytest
import torch
from samples import encode, photo, pillow_decode, tensor
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import lerag_torch as lerag
from lerag_torch.evaluation import metrics
from lerag_torch.support.images import to_8_bits

DATA = encode(photo(), quality=10)
TRUTH, DECODED = to_8_bits(tensor(photo())), to_8_bits(pillow_decode(DATA))


def test_psnr_and_ssim_match_scikit_image():
    pair = (TRUTH.numpy(), DECODED.numpy())
    wang = {"gaussian_weights": True, "use_sample_covariance": False, "channel_axis": 0}
    assert metrics.psnr(DECODED, TRUTH) == pytest.approx(peak_signal_noise_ratio(*pair))
    assert metrics.ssim(DECODED, TRUTH) == pytest.approx(structural_similarity(*pair, **wang))


def test_psnr_b_charges_for_jumps_on_block_boundaries_only():
    truth, on_grid = torch.zeros(1, 16, 16), torch.zeros(1, 16, 16)
    on_grid[..., 8:] = 4
    # Half of the boundary pairs jump by 4, and the weight is log2(8) / log2(16).
    assert metrics.psnr_b(on_grid, truth) == pytest.approx(10 * np.log10(255**2 / (8 + 0.75 * 8)))
    off_grid = on_grid.roll(3, 2)
    assert metrics.psnr_b(off_grid, truth) == pytest.approx(metrics.psnr(off_grid, truth))


def test_outside_bins_catches_a_contradiction():
    images = torch.full((1, 1, 16, 16), 128 / 255)
    jpeg = lerag.compress(images, 50)
    assert metrics.outside_bins(metrics.components_of(images, jpeg), jpeg) == 0
    assert metrics.outside_bins(metrics.components_of(images + 0.1, jpeg), jpeg) == 1 / 64
