import io

import pytest
import torch
from PIL import Image
from samples import encode, photo, tensor

import lerag_torch as lerag
from lerag_torch.jpeg.hard_decoder import hard_decode
from lerag_torch.jpeg.tables import libjpeg_tables, nearest_quality


def test_tables_are_libjpegs_at_every_quality():
    for quality in range(1, 101):
        written = Image.open(io.BytesIO(encode(photo(8, 8), quality=quality))).quantization
        assert libjpeg_tables(quality).reshape(2, 64).tolist() == [written[0], written[1]]
    assert nearest_quality(libjpeg_tables(37)[0]) == (37, True)
    assert not nearest_quality(libjpeg_tables(37)[0] + 1)[1]


@pytest.mark.parametrize("quality", [10, 75])
@pytest.mark.parametrize("size", [(64, 64), (37, 51), (34, 22)])
@pytest.mark.parametrize("layout", ["gray", "4:2:0", "4:2:2", "4:4:4"])
def test_indices_are_those_that_libjpeg_writes(layout, size, quality, device):
    image = photo(*size, "L" if layout == "gray" else "RGB")
    options = {} if layout == "gray" else {"subsampling": layout}
    written = lerag.read_jpeg(encode(image, quality=quality, **options))
    ours = lerag.compress(tensor(image)[None].to(device), quality, **options).to("cpu")
    assert (ours.sampling, ours.size) == (written.sampling, written.size)
    assert all(map(torch.equal, ours.tables, written.tables))
    errors = torch.cat(
        [(a - b).flatten() for a, b in zip(ours.indices, written.indices, strict=True)]
    )
    # libjpeg's fixed-point DCT tips a few near-ties the other way.
    assert errors.abs().max() <= 1
    assert errors.ne(0).float().mean() < 0.002


def test_the_gradient_passes_straight_through():
    images = (0.25 + 0.5 * torch.rand(1, 3, 16, 16)).requires_grad_()
    probe = torch.randn_like(images)
    (hard_decode(lerag.compress(images, 90, subsampling="4:4:4")) * probe).sum().backward()
    torch.testing.assert_close(images.grad, probe, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    ("images", "options", "message"),
    [
        (torch.rand(3, 8, 8), {}, "shape"),
        (torch.zeros(1, 3, 8, 8, dtype=torch.uint8), {}, "floating-point"),
        (torch.rand(1, 3, 8, 8), {"quality": 0}, "1 to 100"),
        (torch.rand(3, 3, 8, 8), {"quality": [5, 6]}, "2 qualities"),
        (torch.rand(1, 3, 8, 8), {"subsampling": "420"}, "subsampling"),
        (torch.rand(1, 3, 8, 8), {"tables": torch.zeros(8, 8)}, "steps >= 1"),
    ],
)
def test_bad_arguments(images, options, message):
    with pytest.raises(ValueError, match=message):
        lerag.compress(images, **options)
