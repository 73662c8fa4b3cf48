"""What `analyse` finds."""

import dataclasses

import numpy as np
import pytest
import scipy.fft
import skimage.data
import torch
from PIL import Image, ImageDraw, ImageFilter
from samples import cropped, encode, libjpeg_encode, reopened, scene

import lerag_torch as lerag
from lerag_torch.analysis import offsets
from lerag_torch.analysis.plausibility import plausibility
from lerag_torch.analysis.search import Networks, find_facts
from lerag_torch.history.damage_map import DamageMap
from lerag_torch.history.record import level_of, strength_of
from lerag_torch.jpeg.steps import LOW_FREQUENCIES
from lerag_torch.picture import Picture


def table_of(image, number=0):
    return np.reshape(image.quantization[number], (8, 8))


@pytest.mark.parametrize("quality", [5, 30, 60, 85, 100])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_one_save(mode, quality):
    history = lerag.analyse(encode(scene(mode), quality=quality))
    (save,) = history.compressions
    assert (history.route, save.quality, save.offset, save.kind) == (
        "once",
        quality,
        (0, 0),
        "file",
    )


@pytest.mark.parametrize("subsampling", ["4:2:0", "4:2:2", "4:4:4"])
def test_one_save_is_found_in_its_pixels(subsampling):
    first = reopened(scene(), quality=40, subsampling=subsampling)
    history = lerag.analyse(encode(first, "PNG"))
    (save,) = history.compressions
    assert (history.route, save.quality, save.subsampling) == ("once", 40, subsampling)
    assert np.array_equal(save.tables[2], table_of(first, 1))


@pytest.mark.parametrize(("top", "left"), [(0, 0), (4, 4), (0, 3), (13, 10)])
@pytest.mark.parametrize(("first", "last"), [(10, 50), (30, 90)])
def test_an_earlier_grid_and_its_offset(first, last, top, left):
    history = lerag.analyse(
        encode(cropped(reopened(scene(), quality=first), top, left), quality=last)
    )
    assert history.route == "earlier grid"
    assert [save.quality for save in history.compressions] == [last, first]
    earlier = history.compressions[1]
    assert (earlier.offset, earlier.subsampling) == ((-top % 16, -left % 16), "4:2:0")


@pytest.mark.parametrize("corner", [(10, 10), (520, 280)])
def test_a_glance_serves_a_picture_that_looks_clean_unless_it_shows_a_grid(corner, monkeypatch):
    def scores_of(windows, last):
        searched.append(windows.luma.shape[1])
        return true_scores_of(windows, last)

    def looks_clean(planes, _):
        cells = torch.ones_like(planes[:, 0, ::4, ::4])
        return DamageMap(-5 * cells, cells, cells, cells)

    def saves_in(image):
        picture = Picture(jpeg=lerag.read_jpeg(encode(image, quality=96)))
        (findings,), _ = find_facts(picture, Networks(looks_clean, None, None), torch.zeros(()))
        return [save.quality for part in findings.parts for save in part.saves[1:]]

    searched, true_scores_of = [], offsets.scores_of
    monkeypatch.setattr(offsets, "scores_of", scores_of)
    wall = Image.new("L", (768, 512), 90)
    wall.paste(scene("L"), corner)
    assert (saves_in(wall), searched) == ([], [2])
    assert set(saves_in(cropped(reopened(wall, quality=75), 3, 5))) == {75}


@pytest.mark.parametrize("quality", [15, 40, 80])
@pytest.mark.parametrize("side", [48, 64, 96])
def test_a_small_picture_is_not_judged_by_its_few_blocks(side, quality):
    corners = [(left, top) for left in range(0, 144, 48) for top in range(0, 128, 42)]
    crops = [scene("L").crop((left, top, left + side, top + side)) for left, top in corners]
    assert {lerag.analyse(encode(crop, quality=quality)).route for crop in crops} == {"once"}


def test_a_grid_too_faint_to_recover():
    data = encode(cropped(reopened(scene("L"), quality=30), 4, 4), quality=50)
    earlier = lerag.analyse(data).compressions[1]
    assert (earlier.kind, earlier.offset, earlier.quality) == ("faint", (4, 4), 30)


def test_two_saves_under_a_lossless_one():
    image = reopened(cropped(reopened(scene("L"), quality=20), 2, 5), quality=85)
    saves = lerag.analyse(encode(image, "PNG")).compressions
    assert [(save.quality, save.offset) for save in saves] == [(85, (0, 0)), (20, (6, 3))]


@pytest.mark.parametrize("turn", list(Image.Transpose))
def test_flips_and_quarter_turns(turn):
    first = reopened(scene(), quality=25, subsampling="4:2:2")
    earlier = lerag.analyse(encode(cropped(first, 3, 5).transpose(turn), quality=95)).compressions[
        1
    ]
    is_transposed = first.transpose(turn).size != first.size
    assert earlier.subsampling == ("4:4:0" if is_transposed else "4:2:2")
    assert np.array_equal(
        earlier.tables[0], table_of(first).T if is_transposed else table_of(first)
    )
    assert earlier.quality == 25


@pytest.mark.parametrize("last", [{"image_format": "PNG"}, {"quality": 94}])
def test_other_tables_are_found_frequency_by_frequency(last):
    radius = np.hypot(*np.mgrid[:8, :8])
    table = (14 + 5 * radius).clip(max=30).round().astype(int)  # A ceiling, like Photoshop's.
    first = reopened(scene("L"), qtables=[table.flatten().tolist()])
    found = np.array(lerag.analyse(encode(cropped(first, 1, 6), **last)).compressions[-1].tables[0])
    assert np.abs(found - table)[:4, :4].max() <= 1
    assert np.abs(np.log(found / table)).mean() < 0.15


def test_a_trellis_does_not_look_like_a_second_save():
    assert lerag.analyse(libjpeg_encode(scene(), backend="mozjpeg403", quality=70)).route == "once"


@pytest.mark.parametrize("scale", [0.8, 1.5])
def test_pictures_without_a_grid_go_grid_free_and_harder_when_worse(scale):
    size = (round(scene().width * scale), round(scene().height * scale * 0.85))
    worse, better = (
        lerag.analyse(encode(reopened(scene(), quality=q).rotate(3, 3).resize(size), quality=90))
        for q in (10, 35)
    )
    assert worse.route == better.route == "grid-free"
    assert worse.strength > better.strength + 8


def screenshot():
    image = Image.new("RGB", (300, 200), (240, 240, 244))
    pen = ImageDraw.Draw(image)
    pen.rectangle((0, 0, 300, 23), (40, 70, 140))
    for top in range(32, 200, 16):
        pen.text((8, top), f"{top} The quick brown fox jumps over the lazy dog", (20, 20, 20))
    return image


def generated(values):
    return Image.fromarray(np.asarray(values, np.uint8))


NOISE = np.random.default_rng(0).integers(0, 256, (200, 200, 3))
DOWN, ACROSS = np.mgrid[:200, :200]
GRAIN = np.random.default_rng(1).normal(0, 3, (200, 201))
GRAY = np.asarray(scene().convert("L"))[:200, :200] * 0.7 + 40
CLEAN = {
    "scan with sharpened grain": generated(GRAY + GRAIN[:, 1:] - 0.6 * GRAIN[:, :-1]),
    "scan with hum": generated(GRAY + GRAIN[:, 1:] + 3 * np.cos(2.9 * DOWN + 2.7 * ACROSS)),
    "photo": scene(),
    "aliased thumbnail": Image.fromarray(skimage.data.coffee()).resize((260, 200), Image.NEAREST),
    "denoised": scene().filter(ImageFilter.MedianFilter(5)),
    "screenshot": screenshot(),
    "noise": generated(NOISE),
    "flat": generated(DOWN * 0 + 77),
    "nearly flat": generated(255 - 200 * ((DOWN // 8 == 3) & (ACROSS // 8 == 5))),
    "gradient": generated(DOWN * 0.7 + ACROSS * 0.4),
    "checks": generated((DOWN // 8 + ACROSS // 8) % 2 * 160 + 40),
    "stripes": generated(128 + 60 * np.cos((ACROSS + 0.5) * np.pi / 4)),
    "tiles": generated(np.tile(NOISE[:8, :8], (25, 25, 1))),
    **{
        f"pixel art {n}": scene().resize((240 // n, 224 // n)).quantize(16).resize((240, 224), 0)
        for n in (2, 4, 8)
    },
}


def test_a_blank_area_is_clean_whatever_the_estimator_says():
    def sure_of_damage(planes, _):
        ones = torch.ones_like(planes[:, 0, ::4, ::4])
        return DamageMap(9 * ones, 0 * ones, ones, ones)

    def odds(levels):
        picture = Picture(torch.from_numpy(levels).byte()[None, None])
        (found,), _ = find_facts(picture, Networks(sure_of_damage, None, None), torch.zeros(1))
        return max(part.log_odds for part in found.parts)

    framed = np.pad(np.full((60, 60), 200), 2, constant_values=90)
    assert odds(framed) < 0 < odds(framed + NOISE[:64, :64, 0] // 32)


@pytest.mark.parametrize("name", CLEAN)
def test_clean_pictures(name):
    history = lerag.analyse(CLEAN[name])
    assert (history.route, history.compressions, history.strength) == ("clean", (), 0)
    assert lerag.analyse(encode(CLEAN[name].convert("RGB"), quality=70)).route == "once"


def test_damage_is_seen_after_a_large_turn():
    turned = reopened(scene(), quality=15).rotate(30, 3).crop((40, 32, 200, 192))
    assert lerag.analyse(turned).route == "grid-free"


def test_stray_high_steps_do_not_make_a_noisy_lattice():
    blocks = 40 * torch.randn(1, 500, 64, generator=torch.manual_seed(0))
    stray = torch.ones(1, 64).index_fill(1, torch.arange(6, 64, 8), 6)
    assert plausibility(blocks, stray).tolist() == [[True, False, False]]
    assert plausibility(blocks, torch.full((1, 64), 6.0)).tolist() == [[True, True, True]]


def test_the_record_is_frozen_and_prints_as_one_line():
    history = lerag.analyse(encode(cropped(reopened(scene("L"), quality=20), 2, 5), quality=85))
    assert (
        str(history) == "earlier grid (quality 85, after quality 20 at offset (6, 3)), strength 40"
    )
    assert hash(history) == hash(dataclasses.replace(history))
    with pytest.raises(dataclasses.FrozenInstanceError):
        history.strength = 0


def test_strengths_and_levels_are_inverses():
    assert [strength_of(level_of(each)) for each in range(1, 101)] == list(range(1, 101))


def test_histograms_agree_with_scipy():
    pixels = torch.randint(-128, 128, (2, 24, 32)).float()
    found = offsets._histograms(pixels[None], torch.ones(1, 2, 24, 32, dtype=torch.bool))[0]
    top, left = 3, 6
    blocks = pixels[:, top : top + 16, left : left + 24].reshape(2, 2, 8, 3, 8).transpose(2, 3)
    exact = np.abs(scipy.fft.dctn(blocks.numpy(), axes=(3, 4), norm="ortho")).reshape(-1, 64)
    for row, frequency in zip(found[:, 8 * top + left], LOW_FREQUENCIES, strict=True):
        values = torch.arange(1024).repeat_interleave(row.long()) / 2
        np.testing.assert_allclose(values, np.sort(exact[:, frequency]), atol=0.251)


@pytest.mark.parametrize(("name", "quality"), [("gravel", 60), ("gravel", 70), ("grass", 80)])
def test_the_lattice_of_an_avif_is_not_taken_for_a_jpegs(name, quality):
    image = Image.fromarray(getattr(skimage.data, name)()[:256, :256])
    pixels = reopened(image, "AVIF", quality=quality).convert("L")
    assert lerag.analyse(encode(pixels, "PNG")).compressions == ()


def test_a_flat_table_is_found_if_the_means_lie_on_it_too():
    image = reopened(scene("L"), qtables=[[14] * 64])
    (save,) = lerag.analyse(encode(cropped(image, 3, 5), "PNG")).compressions
    assert save.tables[0][2] == (14,) * 8
