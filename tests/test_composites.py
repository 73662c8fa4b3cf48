"""A small journey of each kind: pictures inside images, resizes and edits."""

import numpy as np
import pytest
import skimage.data
import torch
from extras import needs, needs_file
from PIL import Image, ImageDraw
from samples import encode, exif, psnr, reopened, scene, tensor
from travel import chromium, journeys, opened

import lerag_torch as lerag
from lerag_torch.analysis import search
from lerag_torch.cli.main import main

# The size and scale of the picture in each journey that keeps its first file.
FOUND = {
    "screenshot": (224, 240, None),
    "screenshot at 125%": (280, 300, 1.25),
    "screenshot at 200%": (448, 480, 2),
    "screenshot, picture at 90%": (202, 216, 0.9),
    "screenshot at 150%, as JPEG": (336, 360, 1.5),
    "caption": (224, 240, None),
    "collage": (224, 240, None),
    "pixels doubled": (448, 480, 2),
    "enlarged, cropped, as JPEG": (308, 310, 1.4),
    "shrunk to 80%": (179, 192, 0.8),
}


@pytest.fixture(scope="module")
def travelled():
    needs("playwright"), needs_file("chromium")
    with chromium() as browser:
        return {name: journey.of(scene()) for name, journey in journeys(browser).items()}


@pytest.fixture
def paint_map(monkeypatch):
    """Sets the log odds of a spot in every damage map, and perhaps those of all other cells."""
    map_damage = search.map_damage

    def paint(spot, odds, elsewhere=None):
        def painted(*arguments):
            found = map_damage(*arguments)
            if elsewhere is not None:
                found.log_odds[:], found.log_level[:] = elsewhere, 0
            found.log_odds[:, *spot] = odds
            return found

        monkeypatch.setattr(search, "map_damage", painted)

    return paint


@pytest.mark.parametrize("name", journeys(None))
def test_each_journey_gains_and_leaves_its_surroundings(name, travelled):
    data, truth = travelled[name]
    plain, restored = tensor(opened(data)), lerag.restore(data, device="cpu")
    assert psnr(restored, tensor(truth)) - psnr(plain, tensor(truth)) > (2 if name in FOUND else 1)
    regions, has_moved = lerag.analyse(data).regions, (restored != plain).any(0)
    for region in regions:
        has_moved[region.box.spans] = False
    assert not has_moved.any() or data.startswith(b"\xff\xd8")
    assert len(regions) == 1 + (name == "collage")
    if name in FOUND:
        *size, scale = FOUND[name]
        assert regions[0].box[2:] == pytest.approx(size, abs=1)
        assert regions[0].scale == pytest.approx(scale, abs=0.005)
        assert regions[0].compressions[-1].quality == (25 if name == "caption" else 30)


@pytest.mark.parametrize("name", ["screenshot at 125%", "screenshot at 200%"])
def test_a_false_spot_in_the_text_does_not_widen_a_picture(name, travelled, paint_map):
    data = travelled[name][0]
    (picture,) = lerag.analyse(data).regions
    row = picture.box.bottom // 4 - 20
    paint_map(np.s_[row : row + 8, 20:28], 4)
    assert [region.box for region in lerag.analyse(data).regions] == [picture.box]


def test_a_resized_picture_is_found_from_a_corner_that_shows_damage(paint_map):
    grass = Image.fromarray(skimage.data.grass()[:200, :200])
    page = Image.new("L", (480, 480), 255)
    page.paste(reopened(grass, quality=30).resize((400, 400), Image.BILINEAR), (40, 40))
    paint_map(np.s_[10:22, 10:22], 8, elsewhere=-8)
    assert [(each.box, each.scale) for each in lerag.analyse(page).regions] == [
        ((40, 40, 400, 400), 2)
    ]


@pytest.mark.parametrize("is_pasted", [False, True])
def test_suspect_cells_count_only_where_they_are_a_picture_of_their_own(is_pasted, paint_map):
    image = Image.fromarray(skimage.data.grass()[:320, :320] // 4)
    if is_pasted:
        image.paste(image.crop((0, 0, 160, 160)).point(lambda level: level + 150), (80, 80))
    paint_map(np.s_[20:60, 20:60], 8, elsewhere=-8)
    boxes = [region.box for region in lerag.analyse(image).regions]
    assert boxes == [(80, 80, 160, 160)] * is_pasted


def test_the_command_says_where_and_leaves_the_text_alone(travelled, tmp_path, capsys):
    (source := tmp_path / "shot.png").write_bytes(travelled["screenshot at 200%"][0])
    assert main(["restore", str(source), "--preset", "fast", "--compare"]) == 0
    top, left, height, width = lerag.analyse(source).regions[0].box
    assert capsys.readouterr().out == (
        f"{source}: a 480x448 picture at x {left}, y {top}, "
        "saved as JPEG at quality 30, then enlarged to 200%\n"
    )
    before, after = (np.array(Image.open(tmp_path / n)) for n in ("shot.png", "shot.restored.png"))
    assert not np.array_equal(before, after)
    after[top : top + height, left : left + width] = before[top : top + height, left : left + width]
    assert np.array_equal(before, after)
    sheet = Image.open(tmp_path / "shot.restored.compare.png")
    assert sheet.getpixel((left, top + 28 + 99)) == (255, 0, 160)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_places_are_told_in_the_upright_image(orientation, tmp_path, capsys):
    page = Image.new("RGB", (350, 300), (0, 255, 0))
    page.paste(reopened(scene(), quality=20), (21, 50))
    page.save(source := tmp_path / "a.png", exif=exif(Orientation=orientation))
    assert main(["restore", str(source), "--preset", "fast"]) == 0
    rows, columns = (
        (np.array(Image.open(tmp_path / "a.restored.png")) != (0, 255, 0)).any(2).nonzero()
    )
    place = (
        f"a {np.ptp(columns) + 1}x{np.ptp(rows) + 1} picture at x {columns.min()}, y {rows.min()}"
    )
    assert place in capsys.readouterr().out


def test_pictures_of_a_collage_have_their_own_tables():
    sheet = Image.new("RGB", (500, 240), "white")
    sheet.paste(reopened(scene(), quality=20), (5, 6))
    sheet.paste(reopened(scene().crop((0, 0, 220, 200)), quality=60, subsampling=0), (262, 11))
    found = [(*each.box, str(each.compressions[0])) for each in lerag.analyse(sheet).regions]
    assert found == [
        (6, 5, 224, 240, "quality 20 4:2:0 at offset (6, 5)"),
        (11, 262, 200, 220, "quality 60 4:4:4 at offset (3, 6)"),
    ]


def test_what_lies_under_alpha_0_is_no_evidence_and_leaves_no_specks():
    alpha = Image.new("L", scene().size)
    ImageDraw.Draw(alpha).ellipse((20, 15, 215, 205), 255)
    damaged, is_shown, results = reopened(scene(), quality=25), tensor(alpha)[0] > 0, []
    for filling in ("black", "red"):
        cut_out = Image.composite(damaged, Image.new("RGB", alpha.size, filling), alpha)
        cut_out.putalpha(alpha)
        results.append(lerag.restore(encode(cut_out, "PNG"), "fast", "cpu")[:3, is_shown])
    assert torch.equal(*results)
    plain, truth = tensor(damaged)[:, is_shown], tensor(scene())[:, is_shown]
    assert psnr(results[0], truth) > psnr(plain, truth) + 1
    assert ((results[0] - truth).abs() - (plain - truth).abs()).max() < 50 / 255
