"""Colours stay true: no specks in drawings, no tint in gray, and no loss under fine tables."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw, ImageFont, ImageOps
from samples import encode, libjpeg_encode, photo, pillow_decode, psnr, scene, tensor

import lerag_torch as lerag
from lerag_torch.jpeg.colour import to_components
from lerag_torch.model.layers.chroma import upsample_within_gamut
from lerag_torch.model.presets.architecture import ARCHITECTURES
from lerag_torch.support.images import to_8_bits, to_pillow
from lerag_torch.training.crops import soften_chroma

INKS = ("red", "lime", "blue", "yellow", "cyan", "magenta", "orange")


@pytest.fixture(params=ARCHITECTURES)
def trained(request):
    return request.param


def outlined_shapes(side=128):
    rng, image = np.random.default_rng(0), Image.new("RGB", (side, side), "white")
    pen = ImageDraw.Draw(image)
    for number in range(14):
        corner, extent = rng.integers(0, side * 3 // 4, 2), rng.integers(side // 10, side // 3, 2)
        shape = pen.ellipse if number % 2 else pen.rectangle
        shape([*corner, *(corner + extent)], INKS[number % 7], "black", 1 + number % 3 // 2)
    return image


def coloured_text():
    image = Image.new("RGB", (128, 128), "white")
    pen = ImageDraw.Draw(image)
    for row, paper in enumerate(("white", "black", "white", "black", "navy", "black", "white")):
        pen.rectangle((0, 18 * row, 128, 18 * row + 18), paper)
        pen.text((2, 18 * row), "Sphinx of quartz", INKS[row], ImageFont.load_default(15))
    return image


@pytest.mark.parametrize("draw", [outlined_shapes, coloured_text])
@pytest.mark.parametrize("quality", [50, 75, 90])
def test_drawings_get_no_specks(trained, draw, quality):
    data, truth = encode(draw(), quality=quality), tensor(draw())
    restored, plain = lerag.decode(data, trained, "cpu"), pillow_decode(data)
    excess = (restored - truth).abs().amax(0) - (plain - truth).abs().amax(0)
    assert (excess > 60 / 255).float().mean() < (0.0016 if trained == "fast" else 0.0008)
    assert psnr(restored, truth) > psnr(plain, truth) + 1


def test_a_saturated_drawing_with_unlike_chroma_at_quality_100(trained):
    drawing = outlined_shapes(32)
    data = libjpeg_encode(drawing, [[2, 2], [1, 2], [2, 1]], quality=100)
    truth = tensor(drawing)
    assert psnr(lerag.decode(data, trained), truth) > psnr(pillow_decode(data), truth) + 0.5


@pytest.mark.parametrize("subsampling", ["4:2:0", "4:2:2", "4:4:4"])
@pytest.mark.parametrize("quality", [10, 90])
def test_gray_saved_as_colour_stays_gray(trained, quality, subsampling):
    data = encode(photo(mode="L").convert("RGB"), quality=quality, subsampling=subsampling)
    restored = lerag.decode(data, trained)
    assert (restored - restored[1]).abs().max() < 1e-6


def test_gray_stays_gray_away_from_a_coloured_mark(trained):
    image = photo(32, 200, "L").convert("RGB")
    image.paste("red", (0, 0, 16, 16))
    restored = lerag.decode(encode(image, quality=30), trained)[..., 96:]
    assert (restored - restored[1]).abs().max() < 1e-6


@pytest.mark.parametrize("quality", [30, 75])
def test_sepia_stays_sepia(trained, quality):
    sepia = ImageOps.colorize(scene("L"), (20, 10, 0), (255, 240, 205), (150, 115, 75))
    data = encode(sepia, quality=quality)
    ours, plain = (
        (to_components(each[None].cpu()) - to_components(tensor(sepia)[None]))[:, 1:].abs()
        for each in (lerag.decode(data, trained), pillow_decode(data))
    )
    assert ours.square().mean() < plain.square().mean()
    assert ours.quantile(0.999) < plain.quantile(0.999)


@pytest.mark.parametrize("quality", [97, 100])
def test_fine_texture_survives_the_finest_bins(trained, quality):
    data, truth = encode(photo(96, 96), quality=quality, subsampling="4:4:4"), tensor(photo(96, 96))
    restored = to_8_bits(lerag.decode(data, trained)) / 255
    assert psnr(restored, truth) > psnr(pillow_decode(data), truth) - 0.05


@pytest.mark.parametrize("quality", [90, 100])
def test_a_sharp_line_lends_no_detail_to_soft_chroma(trained, quality):
    lined = tensor(photo(64, 64)) * 40 + torch.tensor([170.0, 40, 20])[:, None, None]
    lined[:, 7::8] *= 0.4
    truth = to_8_bits(soften_chroma(lined, 1.5) / 255)
    data = encode(to_pillow(truth), quality=quality)
    assert psnr(lerag.decode(data, trained), truth / 255) > psnr(pillow_decode(data), truth / 255)


def test_saturated_edges_bleed_less(trained):
    drawing = Image.new("RGB", (64, 64), "white")
    ImageDraw.Draw(drawing).ellipse((7, 9, 41, 45), "red")
    ImageDraw.Draw(drawing).line((5, 60, 60, 30), "blue", 4)
    data, truth = encode(drawing, quality=30), tensor(drawing)

    def chroma_error(image):
        return (to_components(image[None]) - to_components(truth[None]))[:, 1:].square().mean()

    restored = lerag.decode(data, trained, "cpu")
    assert chroma_error(restored) < 0.6 * chroma_error(pillow_decode(data))


@pytest.mark.parametrize("ratio", [(2, 2), (1, 2), (1, 4)])
def test_upsampling_keeps_the_samples_and_has_a_true_gradient(ratio):
    samples, slopes = torch.randn(2, 1, 2, 2, 2).double() * 30
    slack, luma = (
        torch.rand(1, 1, 2, 2) + 1,
        torch.rand(1, 1, 2 * ratio[0], 2 * ratio[1]) * 255 - 128,
    )

    def upsampled(samples, slopes, slack, luma):
        return upsample_within_gamut(samples, slopes, slack, luma, F.avg_pool2d(luma, ratio), ratio)

    inputs = [each.double().requires_grad_() for each in (samples, slopes, slack, luma)]
    torch.testing.assert_close(F.avg_pool2d(upsampled(*inputs), ratio), samples)
    assert torch.autograd.gradcheck(upsampled, inputs)


@pytest.mark.parametrize("line", [0.0, 1.0])
def test_a_black_or_white_line_leaves_its_share_of_colour_to_its_neighbour(line):
    image = torch.tensor([1.0, 0, 0]).view(1, 3, 1, 1).repeat(1, 1, 2, 4)
    image[..., ::2] = line
    luma, chroma = to_components(image).split([1, 2], 1)
    samples, coarse = F.avg_pool2d(chroma, 2), F.avg_pool2d(luma, 2)
    found = upsample_within_gamut(samples, samples * 0, coarse * 0 + 1e-4, luma, coarse, (2, 2))
    torch.testing.assert_close(found, chroma, atol=0.01, rtol=0)
