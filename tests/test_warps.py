"""Faint grids that were resized or turned: resampling, finding them, and restoring on them."""

import math

import numpy as np
import pytest
import torch
from PIL import Image, ImageEnhance
from samples import cropped, encode, photo, psnr, reopened, scene, tensor
from scipy.ndimage import affine_transform

import lerag_torch as lerag
from lerag_torch.analysis.chroma import _scaled_to
from lerag_torch.analysis.phases import likeliest_grids
from lerag_torch.history.record import Box, Finding, Findings
from lerag_torch.history.words import in_words
from lerag_torch.jpeg.tables import libjpeg_tables
from lerag_torch.jpeg.warping import Warp
from lerag_torch.planner import judge


def warp_of(scales, degrees, shift, dtype=torch.float32):
    facts = (scales, math.radians(degrees), shift)
    return Warp.of(*(torch.tensor([each], dtype=dtype) for each in facts))


def test_sampling_agrees_with_scipy():
    image, warp = tensor(photo(90, 100)), warp_of((0.8, 0.85), 5, (12.3, 6.6))
    matrix, shift = (each[0].numpy() for each in warp)
    # SciPy has pixel n at n, and not at n + 1/2.
    expected = [
        affine_transform(plane, matrix, shift + matrix.sum(1) / 2 - 0.5, (70, 80), order=5)
        for plane in image.numpy()
    ]
    errors = (warp.sample(image[None], (70, 80))[0].numpy() - expected) * 255
    assert np.sqrt(np.square(errors).mean()) < 0.5


def test_an_angle_turns_as_pillow_does():
    image, turn = photo(96, 96), warp_of((1, 1), 6, (48, 48))
    back = turn._replace(shift=turn(torch.tensor([[-48.0, -48.0]]))).inverse()
    errors = back.sample(tensor(image)[None], (96, 96))[0] - tensor(image.rotate(6, Image.BICUBIC))
    assert errors[:, 10:-10, 10:-10].square().mean().sqrt() < 3 / 255


def test_whole_shifts_lose_nothing_and_gradients_are_right():
    images = torch.rand(1, 2, 7, 9, dtype=torch.float64, generator=torch.manual_seed(0))
    moved = warp_of((1, 1), 0, (2, 3), torch.float64).sample(images, (5, 6))
    torch.testing.assert_close(moved, images[..., 2:, 3:])
    warp = warp_of((0.7, 1.2), -4, (0.4, -1), torch.float64)
    assert torch.autograd.gradcheck(lambda x: warp.sample(x, (6, 5)), images.requires_grad_())


@pytest.mark.parametrize("seed", range(6))
def test_a_grid_is_found_in_guesses_that_are_mostly_noise(seed):
    rng = np.random.default_rng(seed)
    scale, degrees, shift = rng.uniform(0.65, 1.6), rng.uniform(-8, 8), rng.uniform(0, 30, 2)
    back = warp_of((scale, scale), degrees, shift.tolist()).inverse()
    axes = (torch.arange(2.0, side, 4) for side in (256, 320))
    cells = torch.stack(torch.meshgrid(*axes, indexing="ij"), -1)[None]
    angles = back(cells)[..., None, :] * (2 * math.pi / torch.tensor([[8], [16]]))
    guesses = torch.stack([angles.cos(), angles.sin()], -1)
    guesses += torch.from_numpy(rng.normal(0, 2, guesses.shape)).float()
    warp, scores = likeliest_grids(guesses, torch.ones(1, 64, 80, dtype=torch.bool))
    assert ((warp.inverse()(cells) - back(cells) + 8) % 16 - 8).abs().max() < 0.35
    # Each sum has 5120 terms of size 1, under noise of 2.
    assert scores.flatten().tolist() == pytest.approx([math.sqrt(5120) / 2] * 4, rel=0.25)


# What happened after a save at quality 30, the last save, the scale, and the turn in degrees.
JOURNEYS = {
    "shrunk": (lambda image: cropped(image.resize((204, 190)), 3, 6), "JPEG", 0.85, 0),
    "shrunk, as WebP": (lambda image: image.resize((192, 179), Image.LANCZOS), "WEBP", 0.8, 0),
    "turned": (
        lambda image: image.rotate(-4, Image.BICUBIC).crop((12, 12, 228, 212)),
        "JPEG",
        1,
        -4,
    ),
}


def journey(name, mode="RGB"):
    edit, last, *_ = JOURNEYS[name]
    original = scene().convert(mode)
    return encode(edit(reopened(original, quality=30)), last, quality=82), tensor(edit(original))


@pytest.mark.parametrize("name", JOURNEYS)
def test_a_blurred_grid_is_found_and_is_worth_finding(name, monkeypatch):
    (data, truth), (*_, scale, degrees) = journey(name), JOURNEYS[name]
    history = lerag.analyse(data)
    save = history.compressions[-1]
    assert (save.kind, save.subsampling) == ("faint", "4:2:0")
    assert save.quality == pytest.approx(30, abs=2)
    assert history.regions[0].scale == pytest.approx(scale, abs=0.003)
    assert math.degrees(save._resize.angle) == pytest.approx(degrees, abs=0.05)
    on_grid = psnr(lerag.restore(data, device="cpu"), truth)
    monkeypatch.setattr("lerag_torch.analysis.search.find_warps", lambda *_: {})
    assert on_grid > psnr(lerag.restore(data, device="cpu"), truth) + 0.1


def test_a_turn_is_told_in_words():
    assert in_words(lerag.analyse(journey("turned", "L")[0])) == (
        "saved as JPEG at quality 30, then turned by 4.0 degrees, then saved as JPEG at quality 82"
    )


@pytest.mark.parametrize("name", ["shrunk", "turned"])
def test_tiles_leave_no_seams(name):
    data = journey(name)[0]
    whole, tiled = (lerag.restore(data, "fast", "cpu", tile_size=side) for side in (1024, 64))
    # Beyond the picture, each tile repeats its edge for a different length.
    assert (whole - tiled)[:, 16:-16, 16:-16].abs().max() < 1 / 255


@pytest.mark.parametrize(("level", "route"), [(1.5, "earlier grid"), (5, "grid-free")])
def test_much_older_damage_outweighs_a_faint_grid(level, route):
    saves = lerag.analyse(journey("shrunk")[0]).compressions
    part = Finding(Box(0, 0, 300, 300), saves, log_odds=5, level=level)
    history = judge(Findings((300, 300), 3, False, saves[0], (part,)))
    assert history.route == route and len(history.compressions) == 1 + (route == "earlier grid")


@pytest.mark.parametrize("quality", [60, 80, 92])
def test_a_large_file_that_was_saved_once_shows_no_grid_in_place(quality):
    image = Image.fromarray(np.tile(np.asarray(photo(400, 400).rotate(7)), (3, 3, 1)))
    assert lerag.analyse(encode(image.resize((1117, 1063)), quality=quality)).route == "once"


def test_grading_does_not_hide_a_grid():
    image = ImageEnhance.Contrast(reopened(scene(), quality=30)).enhance(1.25)
    history = lerag.analyse(encode(ImageEnhance.Color(image).enhance(1.4), quality=92))
    assert history.route == "earlier grid"
    assert history.compressions[-1].quality == pytest.approx(24, abs=1)


@pytest.mark.parametrize(
    ("last", "cut", "added"), [("JPEG", 0, 0), ("JPEG", 3, 0), ("PNG", 0, 0), ("JPEG", 0, 70)]
)
def test_brightening_between_two_saves_costs_nothing(last, cut, added):
    def gain(lift):
        size = [side + added for side in original.size]
        first, truth = (
            cropped(each.point(lambda level: level + lift).resize(size), cut, cut)
            for each in (reopened(original, quality=20), original)
        )
        data = encode(first, last, quality=92)
        plain = tensor(reopened(first, last, quality=92))
        return psnr(lerag.restore(data, "fast", "cpu"), tensor(truth)) - psnr(plain, tensor(truth))

    # Two levels move each block's mean by nearly half a step.
    original = scene().point(lambda level: 40 + level * 2 // 3)
    assert gain(2) == pytest.approx(gain(0), abs=0.05)


def test_a_stray_step_does_not_enter_the_chroma_table_of_a_faint_grid():
    shape = torch.from_numpy(libjpeg_tables(50)[1]).float().view(1, 64)
    table = shape * 2
    table[0, [0, 3, 8]] = 7
    assert torch.equal(_scaled_to(shape, table), shape * 2)
