"""The solver: its maths against SciPy and Pillow, and the pictures that it is for."""

import random
from dataclasses import replace

import numpy as np
import pytest
import scipy.fft
import scipy.special
import scipy.stats
import torch
from counting import counting
from PIL import Image, ImageDraw, ImageFilter, ImageFont
from samples import cropped, encode, pillow_decode, psnr, reopened, scene, tensor

import lerag_torch as lerag
from lerag_torch import planner
from lerag_torch.analysis.solving import _without_chance_chroma
from lerag_torch.history.plan import ThroughBoth
from lerag_torch.jpeg.bands import Band
from lerag_torch.jpeg.coefficients import bins_of
from lerag_torch.jpeg.resizing import KERNELS, Axis, responses
from lerag_torch.jpeg.two_saves import Passage, TwoSaves
from lerag_torch.model.priors.lattice import pull_into_bins, whole_numbers
from lerag_torch.model.solver import Solver


@pytest.mark.parametrize("seed", range(5))
def test_a_band_multiplies_as_its_matrix_does(seed):
    rng, generator = random.Random(seed), torch.manual_seed(seed)
    rows, slope = rng.randint(20, 150), rng.uniform(0.5, 2)
    columns = int(rows * slope) + 1
    distances = torch.arange(columns) - slope * torch.arange(rows)[:, None]
    matrices = torch.randn(2, rows, columns, generator=generator) * (distances.abs() < 4)
    matrices[0, : rng.randrange(rows)] = 0
    planes, band = torch.randn(2, columns, 7, generator=generator), Band(matrices, slope, 9)
    torch.testing.assert_close(band.transposed_product(planes), (matrices @ planes).mT)
    torch.testing.assert_close(band.transposed_product(planes, True), (matrices**2 @ planes).mT)


def test_the_pull_is_the_slope_of_the_log_chance_of_the_bin():
    def log_chance(offsets):
        return np.log(noise.cdf(4 - offsets) - noise.cdf(-4 - offsets))

    noise, offsets, step = scipy.stats.logistic(scale=1.5), np.linspace(-12, 12, 49), 1e-3
    before, here, after = (log_chance(offsets + each) for each in (-step, 0, step))
    pull, stiffness = pull_into_bins(*map(torch.tensor, (offsets, 4.0, np.float64(1 / 1.5))))
    np.testing.assert_allclose(pull, (after - before) / (2 * step), atol=1e-6)
    np.testing.assert_allclose(
        stiffness - pull**2 / 4, (2 * here - after - before) / step**2, atol=1e-5
    )


def test_three_candidates_give_the_posterior_over_all_whole_numbers():
    rng, numbers = np.random.default_rng(0), np.arange(-20, 21)[:, None]
    seen, variance, rates = rng.uniform((-6, 0.005, 0), (6, 0.1, 4), (300, 3)).T
    chances = scipy.special.softmax(
        -((numbers - seen) ** 2) / 2 / variance - rates * abs(numbers), 0
    )
    mean = (chances * numbers).sum(0)
    inputs = [torch.tensor(each, requires_grad=True) for each in (seen, variance, rates)]
    found = [each.detach() for each in whole_numbers(*inputs)]
    np.testing.assert_allclose(found, [mean, (chances * (numbers - mean) ** 2).sum(0)], atol=1e-3)
    assert torch.autograd.gradcheck(whole_numbers, [each[:12] for each in inputs])


@pytest.mark.parametrize(("first", "last"), [("4:2:0", "4:2:0"), ("4:4:4", "4:2:2")])
def test_the_passage_predicts_the_coefficients_that_pillow_makes(first, last):
    muted = scene().point(lambda level: 70 + level // 2)
    data = encode(muted, quality=40, subsampling=first)
    image = reopened(muted, quality=40, subsampling=first).resize((192, 176), Image.LANCZOS)
    jpegs = [lerag.read_jpeg(each) for each in (data, encode(image, quality=100, subsampling=last))]
    kernel = torch.tensor([KERNELS.index("lanczos")])
    axes = [
        Axis(*torch.tensor([[pixels / samples], [0], [0], [pixels]]), kernel)
        for pixels, samples in zip(*(jpeg.size for jpeg in jpegs[::-1]), strict=True)
    ]
    tables = torch.stack([torch.stack(jpeg.tables, 1) for jpeg in jpegs], 1).flatten(3)
    layouts = tuple(jpeg.sampling[0] for jpeg in jpegs)
    saves = TwoSaves(torch.zeros(1, 3, 176, 192), axes, (0.78, 0.8), (224, 240), tables, layouts)
    for components in ([0], [1, 2]):
        passage = Passage(saves, is_chroma=len(components) == 2)
        bins = [bins_of(jpeg, components, torch.float32) for jpeg in jpegs]
        before, after = ((each.indices * each.steps)[0] for each in bins)
        # What rounding to whole levels leaves, four times over.
        assert (passage.forward(before) - after).square().mean().sqrt() < 0.65
        probe = torch.randn(after.shape, generator=torch.manual_seed(0))
        one, other = (
            (passage.forward(before) * probe).sum(),
            (before * passage.backward(probe)).sum(),
        )
        assert one.item() == pytest.approx(other.item(), rel=1e-3)


def test_it_finds_far_more_indices_than_rounding_does():
    data = encode(scene("L"), quality=30)
    first = lerag.read_jpeg(data)
    last = lerag.read_jpeg(
        encode(reopened(scene("L"), quality=30).crop((3, 5, 227, 213)), quality=55)
    )
    planes = bins_of(last, [0], torch.float32).pixels()
    kernel = torch.tensor([KERNELS.index("bilinear")])
    axes = [
        Axis(*torch.tensor([[1.0], [-cut], [0], [n]]), kernel) for cut, n in ((5, 208), (3, 224))
    ]
    tables = torch.stack([first.tables[0], last.tables[0]], 1).view(1, 2, 1, 64)
    saves = TwoSaves(planes, axes, (1, 1), (224, 240), tables, ((1, 1), (1, 1)))
    with torch.no_grad():
        solved = Solver.from_weights()(saves).indices[0][0, 0, 1:26, 1:28]
    blocks = planes[0, 0, 3:203, 5:221].numpy().reshape(25, 8, 27, 8).swapaxes(1, 2)
    rounded = scipy.fft.dctn(blocks, axes=(2, 3), norm="ortho") / first.tables[0].numpy()
    truth = first.indices[0][0, 1:26, 1:28].numpy()
    wrong = [
        (each.round().reshape(truth.shape) != truth).sum() for each in (solved.numpy(), rounded)
    ]
    assert wrong[0] < wrong[1] / 4


# The first quality, the edit, and the last quality.
JOURNEYS = {
    "cropped": (30, lambda image: cropped(image, 4, 4), 55),
    "shrunk": (45, lambda image: cropped(image.resize((212, 198), Image.LANCZOS), 3, 6), 88),
}


def journey(name, mode="RGB", retouch=lambda image: image):
    first, edit, last = JOURNEYS[name]
    original = scene().convert(mode)
    damaged, truth = (retouch(edit(each)) for each in (reopened(original, quality=first), original))
    return encode(damaged, quality=last), tensor(truth)


def is_solved(history):
    steps = planner.plan(history, history._size, len(history.compressions[0].tables), None, 0).steps
    return any(isinstance(step, ThroughBoth) for _, step in steps)


@pytest.mark.parametrize("mode", ["RGB", "L"])
@pytest.mark.parametrize("name", JOURNEYS)
def test_it_beats_the_grid_free_restorer_from_the_file_and_from_its_pixels(name, mode, monkeypatch):
    data, truth = journey(name, mode)
    # Clipping in RGB hides this picture's cropped grid in its pixels.
    sources = [data] if (name, mode) == ("cropped", "RGB") else [data, pillow_decode(data)]
    solved = [psnr(lerag.restore(each, device="cpu"), truth) for each in sources]
    monkeypatch.setattr(planner, "_MOST_DOUBTS", (0, 0))
    assert min(solved) > psnr(lerag.restore(data, device="cpu"), truth) + 0.1


@pytest.mark.parametrize("kernel", ["lanczos", "bicubic"])
def test_the_indices_tell_the_kernel_and_the_exact_scale(kernel):
    image = reopened(scene(), quality=40).resize((204, 190), Image.Resampling[kernel.upper()])
    resize = lerag.analyse(encode(image, quality=90)).compressions[-1]._resize
    assert resize.kernel == kernel and resize.scales == pytest.approx((190 / 224, 0.85), abs=1e-6)


def test_it_knows_a_picture_that_was_sharpened_on_the_way():
    sharpened = journey(
        "shrunk", retouch=lambda image: image.filter(ImageFilter.UnsharpMask(1, 150))
    )
    assert is_solved(lerag.analyse(journey("shrunk")[0]))
    assert not is_solved(lerag.analyse(sharpened[0]))


@pytest.mark.parametrize("name", JOURNEYS)
def test_a_caption_from_between_the_saves_is_no_worse(name):
    def captioned(image):
        image = image.copy()
        pen, font = ImageDraw.Draw(image), ImageFont.load_default(18)
        pen.text((120, 20), "Hello", "white", font, stroke_width=2, stroke_fill="black")
        return image

    data, truth = journey(name, retouch=captioned)
    assert is_solved(lerag.analyse(data))
    caption = (slice(None), slice(22, 42), slice(118, 166))
    restored, plain = lerag.restore(data, device="cpu")[caption], pillow_decode(data)[caption]
    assert psnr(restored, truth[caption]) > psnr(plain, truth[caption])


def batch(count):
    files = []
    for number in range(count):
        image = cropped(reopened(scene(), quality=26 + number), 1 + number % 7, 3 + number)
        files.append(
            lerag.read_jpeg(encode(image.crop((0, 0, 176, 160)), quality=66 + number // 2))
        )
    return torch.utils.data.default_collate(files)


def test_a_batch_runs_together_and_gives_each_picture_its_own_result():
    restorer, calls = lerag.Restorer.from_preset("fast").requires_grad_(False), []
    for jpeg in map(batch, (4, 4, 16)):
        with counting() as of_analysis:
            histories = restorer.analyse(jpeg)
        with counting() as given:
            restored = restorer(jpeg, histories)
        calls.append((given["calls"], given["calls"] + of_analysis["calls"]))
    assert all(map(is_solved, histories)) and given["reads"] == 0
    assert calls[2][0] <= 1.3 * calls[1][0] and calls[2][1] <= 1.5 * calls[1][1]
    assert psnr(restorer(batch(1), histories[:1])[0] + 1e-7, restored[0]) > 55


def test_gradients_reach_the_solver_and_the_decoder_on_any_device():
    restorer, jpeg = lerag.Restorer.from_preset("fast"), batch(2)
    histories = restorer.analyse(jpeg)
    restorer(jpeg, histories).square().sum().backward()
    for part in (restorer.solver.rounds, restorer.decoder):
        reached = [each.grad is not None and each.grad.any() for each in part.parameters()]
        assert sum(reached) > 0.8 * len(reached)
    assert restorer.to("meta")(jpeg.to("meta"), histories).is_meta


@pytest.mark.parametrize("kernel", ["lanczos", "bicubic", "triangle"])
def test_a_kernel_blurs_waves_as_pillow_does(kernel):
    places, filters = np.arange(400) + 0.5, {"triangle": Image.BILINEAR}
    waves = np.cos(np.pi / 8 * np.arange(5)[:, None] * places).astype(np.float32)
    resample = filters.get(kernel) or Image.Resampling[kernel.upper()]
    shrunk = np.asarray(Image.fromarray(waves).resize((332, 5), resample))
    expected = np.sqrt(np.square(shrunk[:, 20:-20]).mean(1) / np.square(waves).mean(1))
    found = responses(torch.tensor([0.83]), torch.tensor([KERNELS.index(kernel)]))[0, :5]
    np.testing.assert_allclose(found, expected, atol=0.02)


def test_a_soft_kernel_does_not_pass_for_a_finer_table():
    image = reopened(scene(), quality=30).resize((204, 190), Image.BILINEAR)
    save = lerag.analyse(encode(image, quality=90)).compressions[-1]
    assert (save.quality, save._resize.kernel) == (30, "triangle")


@pytest.mark.parametrize(("subsampling", "found"), [("4:2:0", "4:2:0"), ("4:4:4", None)])
def test_chroma_under_a_coarse_save_gets_a_grid_only_if_it_had_one(subsampling, found):
    image = cropped(reopened(scene(), quality=60, subsampling=subsampling), 4, 11)
    save = lerag.analyse(encode(image, quality=78)).compressions[-1]
    assert (save.quality, save.subsampling) == (60, found)
    assert save.offset == ((12, 5) if found else (4, 5))


@pytest.mark.parametrize(("doubt", "is_kept"), [(0.04, True), (0.05, False)])
def test_weak_chroma_is_judged_on_the_scale_of_its_doubt_under_the_finest_saves(doubt, is_kept):
    first, last = (
        lerag.analyse(encode(scene(), quality=quality)).compressions[0] for quality in (20, 98)
    )
    first = replace(first, _is_chroma_weak=True, _doubts=(0.01, doubt))
    assert (_without_chance_chroma(first, last) == first) == is_kept


@pytest.mark.parametrize("name", JOURNEYS)
def test_tiles_agree_and_no_outermost_line_is_worse(name):
    first, edit, last = JOURNEYS[name]
    original = scene("L")
    damaged, truth = (
        each.crop((0, 0, each.width - 3, each.height - 2))
        for each in map(edit, (reopened(original, quality=first), original))
    )
    data = encode(damaged, quality=last)
    whole, tiled = (lerag.restore(data, "fast", "cpu", tile_size=side) for side in (1024, 64))
    assert is_solved(lerag.analyse(data)) and (whole - tiled).abs().max() < 1 / 255
    for axis in (1, 2):
        restored, plain = (
            (each - tensor(truth)).square().mean(axis)[0, [0, -1]]
            for each in (whole, pillow_decode(data))
        )
        assert (restored < 1.05 * plain).all()
