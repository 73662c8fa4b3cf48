import copy
import pickle
from dataclasses import replace

import pytest
import torch
import torch.nn.functional as F
from samples import encode, photo, pillow_decode, psnr, scene, steps_from_centres, tensor
from torch.func import functional_call

import lerag_torch as lerag
from lerag_torch.jpeg.coefficients import bins_of
from lerag_torch.jpeg.colour import to_components
from lerag_torch.jpeg.encoder import SUBSAMPLINGS
from lerag_torch.jpeg.hard_decoder import hard_decode
from lerag_torch.model.presets import PRESETS
from lerag_torch.model.priors.graph import REGULARISERS
from lerag_torch.model.views import FLIPS, QUARTER_TURNS

COLOUR, GRAY = tensor(photo(40, 48))[None], tensor(photo(40, 48, "L"))[None]
every_preset = pytest.mark.parametrize("preset", PRESETS)


def assert_in_bins(model, jpeg):
    for plane, indices, tables in zip(
        model.components(jpeg), jpeg.indices, jpeg.tables, strict=True
    ):
        assert steps_from_centres(plane, indices, tables).max() <= 0.5


@pytest.mark.parametrize("seed", range(10))
@torch.no_grad()
@every_preset
def test_every_coefficient_stays_in_its_bin(preset, seed, device):
    torch.manual_seed(seed)
    height, width = torch.randint(1, 36, (2,)).tolist()
    noise = torch.rand(3, height, width)
    images = torch.stack(
        [noise, noise.round(), noise * 0 + seed % 2, COLOUR[0, :, :height, :width]]
    )
    tables = torch.randint(1, [2, 9, 256, 65536][seed % 4], (4, 3, 8, 8))
    jpeg = lerag.compress(images, tables=tables, subsampling=list(SUBSAMPLINGS)[seed % 5])
    assert_in_bins(lerag.LERaG.from_preset(preset).to(device), jpeg.to(device))


@pytest.mark.parametrize("subsampling", SUBSAMPLINGS)
@torch.no_grad()
@every_preset
def test_the_returned_image_keeps_the_bins_of_subsampled_chroma(preset, subsampling):
    jpeg = lerag.compress(tensor(photo(32, 64))[None] / 2 + 0.25, 15, subsampling=subsampling)
    components = to_components(lerag.LERaG.from_preset(preset)(jpeg).double())
    chroma = F.avg_pool2d(components[:, 1:], SUBSAMPLINGS[subsampling])
    planes = (components[:, 0], *chroma.unbind(1))
    for plane, indices, tables in zip(planes, jpeg.indices, jpeg.tables, strict=True):
        assert steps_from_centres(plane, indices, tables).max() <= 0.5


@pytest.mark.parametrize("view", FLIPS[1:] + QUARTER_TURNS[1::2])
def test_the_bins_of_a_view_are_those_of_the_image_in_it(view):
    bins = bins_of(lerag.compress(GRAY, 30), [0], torch.float64)
    torch.testing.assert_close(view.bins(bins).pixels(), view.planes(bins.pixels()))
    assert torch.equal(view.bins(bins).indices.abs().sum(), bins.indices.abs().sum())
    assert torch.equal(view.undone(view.planes(GRAY)), GRAY)


@pytest.mark.parametrize("view", QUARTER_TURNS)
def test_a_view_can_follow_a_flip(view):
    for flip in FLIPS:
        assert torch.equal(view.after_flip(flip.axes).planes(GRAY), view.planes(flip.planes(GRAY)))


def test_quarter_turns_are_those_of_torch():
    for turns, view in enumerate(QUARTER_TURNS):
        assert torch.equal(view.planes(GRAY), GRAY.rot90(-turns, (2, 3)))


@torch.no_grad()
def test_all_four_flips_give_the_same_picture_in_a_mirror():
    model, jpeg = lerag.LERaG.from_preset("best"), lerag.compress(COLOUR[..., :32, :], 20)
    model.luma.views = model.chroma.views = FLIPS
    signs = (-1.0) ** torch.arange(8)
    mirrored = replace(jpeg, indices=tuple(each.flip(2) * signs for each in jpeg.indices))
    torch.testing.assert_close(model(mirrored).flip(3), model(jpeg), atol=1e-4, rtol=0)


@pytest.mark.parametrize("subsampling", ["4:2:0", "4:2:2"])
@torch.no_grad()
def test_all_four_turns_give_the_same_picture_on_its_side(subsampling):
    model = lerag.LERaG.from_preset("best")
    model.luma.views = model.chroma.views = QUARTER_TURNS
    jpeg = lerag.compress(COLOUR[..., :32, :], 20, subsampling=subsampling)
    signs = (-1.0) ** torch.arange(8)
    turned = replace(
        jpeg,
        indices=tuple(each.flip(1).transpose(1, 2).mT * signs for each in jpeg.indices),
        tables=tuple(each.mT for each in jpeg.tables),
        sampling=tuple(each[::-1] for each in jpeg.sampling),
        size=jpeg.size[::-1],
    )
    torch.testing.assert_close(model(turned).rot90(1, (2, 3)), model(jpeg), atol=1e-4, rtol=0)


@pytest.mark.parametrize("quality", [10, 40])
def test_each_larger_preset_does_better(quality):
    data, presets = encode(scene(), quality=quality), ("paper", "fast", "balanced", "best")
    scores = [psnr(lerag.decode(data, each), tensor(scene())) for each in presets]
    assert scores == sorted(scores)


@torch.no_grad()
@every_preset
def test_sampling_factors_that_do_not_divide(preset):
    flat = lerag.compress(torch.full((1, 3, 24, 32), 0.3), 90, subsampling="4:4:4")
    indices = (flat.indices[0], flat.indices[1][:, :2, :3], flat.indices[2][:, :1, :1])
    jpeg = replace(flat, indices=indices, sampling=((3, 4), (2, 3), (1, 1)))
    model = lerag.LERaG.from_preset(preset)
    assert_in_bins(model, jpeg)
    torch.testing.assert_close(model(jpeg), torch.full((1, 3, 24, 32), 0.3), atol=0.01, rtol=0)


@pytest.mark.parametrize(("quality", "gain"), [(10, 0.6), (50, 0.4), (90, 0.0)])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_restoring_beats_pillow(preset, mode, quality, gain, device):
    image = photo(96, 96, mode)
    data = encode(image, quality=quality)
    restored = lerag.decode(data, preset, device)
    assert (restored.dtype, restored.device.type) == (torch.float32, device.type)
    assert not restored.requires_grad
    assert psnr(restored, tensor(image)) > psnr(pillow_decode(data), tensor(image)) + gain
    assert psnr(restored, lerag.decode(data, preset, "cpu") + 1e-7) > 50


@torch.no_grad()
def test_a_batch_with_different_tables_equals_single_images(preset, device):
    model = lerag.LERaG.from_preset(preset).to(device)
    together = model(lerag.compress(COLOUR.expand(2, -1, -1, -1).to(device), [8, 60]))
    for image, quality in zip(together, (8, 60), strict=True):
        alone = model(lerag.compress(COLOUR.to(device), quality))[0]
        torch.testing.assert_close(image, alone, atol=1 / 255, rtol=0)


@torch.no_grad()
def test_it_is_an_ordinary_module(preset):
    model, jpeg = lerag.LERaG.from_preset(preset), lerag.compress(COLOUR, 20)
    expected, other = model(jpeg), copy.deepcopy(model)
    assert torch.equal(pickle.loads(pickle.dumps(model))(jpeg), expected)
    for parameter in other.parameters():
        parameter.mul_(0.9)
    assert not torch.equal(other(jpeg), expected)
    other.load_state_dict(model.state_dict())
    assert torch.equal(other(jpeg), expected)
    precise = model.double()(jpeg)
    assert precise.dtype == torch.float64
    assert psnr(precise, expected) > 55
    with pytest.raises(TypeError, match="float32 or float64"):
        model.bfloat16()(jpeg)


@every_preset
def test_gradients_reach_every_parameter_and_the_image(preset, device):
    model, images = lerag.LERaG.from_preset(preset).to(device), COLOUR.to(device, copy=True)
    F.mse_loss(model(lerag.compress(images.requires_grad_(), 20)), COLOUR.to(device)).backward()
    for name, tensor_ in [*model.named_parameters(), ("images", images)]:
        assert tensor_.grad.isfinite().all() and tensor_.grad.abs().max() > 0, name


@every_preset
def test_gradcheck(preset):
    model = lerag.LERaG.from_preset(preset).double()
    jpeg = lerag.compress(COLOUR[..., :16, :16].double() / 2 + 0.25, 30)
    names, values = zip(*model.named_parameters(), strict=True)
    directions = [torch.randn_like(value) * value.detach().abs().mean() for value in values]

    # One random direction for each of a few groups of parameters.
    def restore(moves):
        moved = (
            v + moves[n % 6] * d for n, (v, d) in enumerate(zip(values, directions, strict=True))
        )
        return functional_call(model, dict(zip(names, moved, strict=True)), jpeg)[
            ..., 5::6, 5::6
        ].sum()

    model.luma.checkpointing = model.chroma.checkpointing = False
    start = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(restore, start, atol=1e-7, rtol=1e-4)


def test_training_stores_little_and_recomputes_the_same_gradient(preset):
    model, jpeg = lerag.LERaG.from_preset(preset), lerag.compress(tensor(photo(96, 96, "L"))[None])

    def run():
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda saved: (sizes.append(saved.numel()), saved)[1], lambda saved: saved
        ):
            loss = model(jpeg).square().sum()
        return sum(sizes), torch.autograd.grad(loss, list(model.luma.parameters()))

    stored, gradients = run()
    assert stored < 40 * 96 * 96
    model.luma.checkpointing = False
    torch.testing.assert_close(gradients, run()[1])


@pytest.mark.parametrize(
    "settings",
    [
        {"laplacian": False},
        {"sparse": False},
        {"graph": False},
        {"stride": 8},
        {"adaptation": 0},
        {"fitted": False},
        *({"regulariser": name} for name in REGULARISERS if name != "lerag"),
    ],
    ids=str,
)
@torch.no_grad()
def test_each_setting_of_paper_has_an_effect_and_keeps_the_bins(settings):
    model, jpeg = lerag.LERaG.from_preset("paper", **settings), lerag.compress(GRAY, 10)
    assert_in_bins(model, jpeg)
    assert not torch.equal(model(jpeg), lerag.LERaG.from_preset("paper")(jpeg))


@torch.no_grad()
def test_paper_without_priors_is_a_hard_decode():
    model = lerag.LERaG.from_preset("paper", laplacian=False, sparse=False, graph=False)
    jpeg = lerag.compress(GRAY, 10)
    torch.testing.assert_close(model(jpeg), hard_decode(jpeg))


def test_diagnostics_and_the_stopping_rule():
    jpeg = lerag.compress(GRAY, 10)
    model = lerag.LERaG.from_preset("paper", iterations=5, tolerance=0)
    history = model.diagnose(jpeg)
    assert [each.number for each in history] == list(range(6))
    assert set(history[1].measures) == {"atoms", "objective"}
    torch.testing.assert_close(history[-1].image.clamp(0, 1), model(jpeg).detach())
    tolerance = float(history[3].change + history[4].change) / 2
    assert (
        len(lerag.LERaG.from_preset("paper", iterations=5, tolerance=tolerance).diagnose(jpeg)) == 5
    )


def test_bad_arguments():
    with pytest.raises(ValueError, match="balanced, best, fast, paper"):
        lerag.LERaG.from_preset("finest")
    with pytest.raises(ValueError, match="stride"):
        lerag.LERaG.from_preset("paper", stride=9)
    with pytest.raises(TypeError, match="only the paper"):
        lerag.LERaG.from_preset("fast", stride=2)
    with pytest.raises(TypeError, match="from_pixels"):
        lerag.LERaG.from_preset("fast")(GRAY)
    with pytest.raises(ValueError, match="cuda:99 is not available"):
        lerag.decode(b"", device="cuda:99")
