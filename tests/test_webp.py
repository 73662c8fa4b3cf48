"""Lossy WebP: what its header says, and what is made of that."""

import pytest
from PIL import Image, ImageFilter
from samples import encode, photo, psnr, reopened, scene, tensor

import lerag_torch as lerag
from lerag_torch.history.record import strength_of
from lerag_torch.picture import Picture
from lerag_torch.reading.pictures import read_picture
from lerag_torch.reading.source import Limits
from lerag_torch.reading.webp import quantizer_of, stated_level


@pytest.mark.parametrize("quality", [0, 30, 75, 90, 100])
@pytest.mark.parametrize("image", [photo(), Image.new("RGBA", (9, 9), (9, 99, 9, 99))])
def test_the_quantizer_is_the_one_that_libwebp_chooses(image, quality):
    share = quality / 150 if quality < 75 else quality / 50 - 1
    # Its segments lie to either side of that.
    expected = pytest.approx(127 * (1 - share ** (1 / 3)), rel=0.3, abs=0.5)
    assert quantizer_of(encode(image, "WEBP", quality=quality)) == expected
    assert quantizer_of(encode(image, "WEBP", quality=quality, lossless=True)) is None


@pytest.mark.parametrize("preset", ["balanced", "fast"])
@pytest.mark.parametrize("quality", [88, 93, 98])
def test_a_fine_save_of_soft_colours_is_not_made_worse(preset, quality):
    luma, *chroma = scene().convert("YCbCr").split()
    soft = [each.filter(ImageFilter.GaussianBlur(1.2)) for each in chroma]
    image = Image.merge("YCbCr", [luma, *soft]).convert("RGB")
    data, truth = encode(image, "WEBP", quality=quality), tensor(image)
    assert lerag.analyse(data).strength < 12
    plain = tensor(reopened(image, "WEBP", quality=quality))
    assert psnr(lerag.restore(data, preset, "cpu"), truth) > psnr(plain, truth) - 0.05


def test_earlier_damage_still_counts_under_a_fine_save():
    image = reopened(scene().resize((400, 400)), quality=10).resize((210, 210))
    strengths = [
        lerag.analyse(encode(image, kind, quality=92)).strength for kind in ("WEBP", "PNG")
    ]
    assert strengths[0] == pytest.approx(strengths[1], abs=4) and strengths[0] > 25


def test_each_file_of_a_batch_gets_the_strength_of_its_own_quantizer():
    files = [encode(scene(), "WEBP", quality=quality) for quality in (20, 50, 80)]
    pictures = [read_picture(data, Limits()) for data in files]
    assert Picture.stacked(pictures).losses == tuple(map(stated_level, files))
    assert len({each.kind for each in pictures}) == 1
    for data in files:
        assert 0 <= lerag.analyse(data).strength - strength_of(stated_level(data)) <= 3
