"""`texture`: what it adds, and what it must leave."""

import pytest
import torch
import torch.nn.functional as F
from PIL import Image, ImageDraw
from samples import encode, libjpeg_encode, photo, psnr, reopened, scene, steps_from_centres, tensor
from test_history import screenshot

import lerag_torch as lerag
from lerag_torch.cli.main import main
from lerag_torch.history.plan import WithGrain
from lerag_torch.history.record import Box
from lerag_torch.model.with_grain import Job, with_grain

DATA = encode(scene(), quality=12)
RESIZED = reopened(scene(), quality=15).resize((300, 280))
TURNED = reopened(scene(), quality=15).rotate(4, 3).crop((12, 12, 228, 212))


@pytest.mark.parametrize("texture", [30, 100])
@pytest.mark.parametrize(
    "data",
    [
        DATA,
        encode(photo(mode="CMYK"), quality=90),
        libjpeg_encode(photo(), [[1, 1], [2, 2], [2, 1]]),
    ],
    ids=range(3),
)
@torch.no_grad()
def test_the_bins_hold(data, texture):
    model, jpeg = lerag.LERaG.from_preset("fast"), lerag.read_jpeg(data)
    planes = model.components(jpeg, texture)
    assert not torch.equal(planes[0], model.components(jpeg)[0])
    for plane, indices, tables in zip(planes, jpeg.indices, jpeg.tables, strict=True):
        assert steps_from_centres(plane, indices, tables).max() <= 0.5


@pytest.mark.parametrize("source", [DATA, RESIZED, TURNED], ids=range(3))
def test_it_grows_steadily_and_keeps_to_its_place_in_any_tiling_or_batch(source):
    smooth, some, most = (lerag.restore(source, "fast", "cpu", texture=t) for t in (0, 50, 100))
    assert 50 > psnr(some, smooth) > psnr(most, smooth) + 3 > 33
    assert torch.equal(lerag.restore(source, "fast", "cpu", texture=100), most)
    assert psnr(lerag.restore(source, "fast", "cpu", texture=100, tile_size=64) + 1e-7, most) > 60
    others = [encode(photo(200, 236), quality=30), scene().crop((0, 0, 230, 190)), source]
    assert psnr(list(lerag.restore_many(others, "fast", "cpu", texture=100))[2] + 1e-7, most) > 60


def test_every_way_in_gives_the_same(tmp_path):
    expected, jpeg = lerag.decode(DATA, "fast", "cpu", texture=60), lerag.read_jpeg(DATA)
    torch.testing.assert_close(lerag.LERaG.from_preset("fast")(jpeg, texture=60)[0], expected)
    torch.testing.assert_close(lerag.Restorer.from_preset("fast")(jpeg, texture=60)[0], expected)
    module = lerag.Restore("fast", texture=60)
    restored = lerag.restore(RESIZED, "fast", "cpu", texture=60)
    with torch.no_grad():
        torch.testing.assert_close(module(tensor(RESIZED)), restored)
    # Autograd's operators round otherwise, which can tip a coefficient into the next bin.
    assert (module(tensor(RESIZED)) - restored).abs().max() < 0.5 / 255
    (source := tmp_path / "a.jpg").write_bytes(DATA)
    assert main(["decode", str(source), "--preset", "fast", "--texture", "60"]) == 0
    assert psnr(tensor(Image.open(tmp_path / "a.png")), expected) > 55
    with pytest.raises(ValueError, match="texture must be from 0 to 100"):
        lerag.decode(DATA, texture=101)


def test_rounding_does_not_decide_which_pixels_get_grain():
    images = lerag.decode(DATA, "fast", "cpu")[None]
    table = lerag.read_jpeg(DATA).tables[0][0].tolist()
    jobs = [Job(0, WithGrain(Box(0, 0, *images.shape[2:]), 100, table, (0, 0)))]
    same, rounded, changed = (with_grain(images, images + by, jobs) for by in (0, 1e-6, 1e-3))
    assert torch.equal(same[..., : images.shape[2], : images.shape[3]], images)
    assert (rounded - same).abs().max() < (changed - same).abs().max() / 50


def drawing(ground=(180, 210, 240), fill=(240, 200, 60), outline=3):
    image = Image.new("RGB", (200, 160), ground)
    ImageDraw.Draw(image).ellipse((30, 20, 150, 130), fill, (20, 20, 20), outline)
    return image


def terminal(ink, ground):
    image = Image.new("RGB", (160, 96), ground)
    ImageDraw.Draw(image).text(
        (6, 4), "for each in range(10):\n  print(each)\n" * 3, ink, font_size=12
    )
    return image


FLAT = {
    "screenshot": screenshot(),
    "drawing": drawing(),
    "faint edge": drawing("gray", "teal", 0),
    "thin outline": drawing("lightgreen", "purple", 1),
    "red text": terminal("red", "black"),
    "blue text": terminal((80, 80, 255), (30, 30, 30)),
}


@pytest.mark.parametrize(
    ("preset", "quality"), [("fast", 10), ("balanced", 10), ("balanced", 50), ("best", 10)]
)
@pytest.mark.parametrize("name", FLAT)
def test_flat_areas_get_no_grain(name, preset, quality):
    data, truth = encode(FLAT[name], quality=quality), tensor(FLAT[name])
    grain = (
        lerag.decode(data, preset, "cpu", texture=100) - lerag.decode(data, preset, "cpu")
    ) * 255
    is_flat = (F.max_pool2d(truth, 5, 1, 2) == -F.max_pool2d(-truth, 5, 1, 2)).all(0)
    assert grain[:, is_flat].square().mean().sqrt() < 0.5


def test_what_is_clean_stays_untouched():
    assert torch.equal(lerag.restore(scene(), "fast", "cpu", texture=100), tensor(scene()))
    page = screenshot().resize((500, 300), 0)
    page.paste(reopened(scene(), quality=15), (250, 40))
    found = lerag.restore(page, "fast", "cpu", texture=100)
    assert torch.equal(found[..., :250], tensor(page)[..., :250])
