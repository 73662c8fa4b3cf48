import math
import random

import pytest
import torch

from lerag_torch.training.crops import Crops
from lerag_torch.training.warping import Warp

SIDE = 32


def ramp(span):
    """Mid-gray in the middle, and a level brighter with each column."""
    return (torch.arange(span) - (span - 1) / 2 + 128).expand(1, 1, span, span)


@pytest.mark.parametrize("angle", [0, 0.3, -0.8])
@pytest.mark.parametrize("factors", [(1, 1), (2, 1.5)])
def test_a_ramp_is_turned_and_steepened_right_up_to_the_corners(angle, factors):
    warp = Warp(angle, factors, gamma=1)
    warped = warp(ramp(warp.span(SIDE)), SIDE)[0, 0]
    place = torch.arange(SIDE) - (SIDE - 1) / 2
    down, across = -math.sin(angle) * factors[0], math.cos(angle) * factors[1]
    torch.testing.assert_close(
        warped, 128 + down * place[:, None] + across * place, atol=0.2, rtol=0
    )


def test_no_warp_reads_beyond_its_window():
    rng = random.Random(0)
    for warp in (Warp.random(rng) for _ in range(40)):
        span = warp.span(SIDE)
        wide = torch.rand(1, 1, span + 20, span + 20) * 255
        narrow = wide[..., 10:-10, 10:-10]
        torch.testing.assert_close(warp(narrow, SIDE), warp(wide, SIDE), atol=0.05, rtol=0)


def test_gamma_bends_the_middle_tones_alone():
    warp = Warp(0, (1, 1), gamma=2)
    tones = torch.tensor([0, 51, 255.0])[None, :, None, None].expand(1, 3, 12, 12)
    assert warp(tones, 8)[0, :, 4, 4].tolist() == pytest.approx([0, 10.2, 255], abs=0.01)


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_the_share_of_crops_that_are_warped(share):
    crops = Crops([ramp(160)[0].byte()], 0, graphics_share=0, warped_share=share)
    rng = random.Random(0)
    windows = torch.cat([crops._scene(SIDE, rng) for _ in range(300)])
    is_turned = windows.diff(dim=2).abs().amax((1, 2, 3)) > 0.002
    assert is_turned.float().mean().item() == pytest.approx(share, abs=0.06)
