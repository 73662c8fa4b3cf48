"""Making a decoder from one of another size: pruning, reshaping and teaching."""

import random
from dataclasses import replace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from samples import photo, psnr, tensor
from scipy.signal import correlate
from sklearn.linear_model import LinearRegression

import lerag_torch as lerag
from lerag_torch.jpeg.coefficients import bins_of
from lerag_torch.model.estimator import Estimator
from lerag_torch.model.layers.cells import Mixer
from lerag_torch.model.layers.trained_stage import BlockContext
from lerag_torch.model.presets.architecture import Architecture
from lerag_torch.model.presets.trained import TrainedLoop
from lerag_torch.model.views import FLIPS
from lerag_torch.support.images import to_8_bits
from lerag_torch.training.crops import Crops
from lerag_torch.training.decoder_task import DecoderTask
from lerag_torch.training.factoring import factored, merged
from lerag_torch.training.halfway import write_halfway
from lerag_torch.training.joining import write_joined
from lerag_torch.training.pruning import pruned
from lerag_torch.training.reshaping import load_what_fits, reshaped


@pytest.fixture
def samples():
    images = tensor(photo(96, 96, "L")).expand(3, -1, -1, -1)
    return bins_of(lerag.compress(images, (10, 30, 70)), [0], torch.float32)


@torch.no_grad()
def test_a_reshaped_loop_keeps_the_layers_that_both_shapes_have(samples):
    model, jpeg = lerag.LERaG.from_preset("fast"), lerag.compress(tensor(photo())[None], 10)
    expected, old = model(jpeg), model.luma.state_dict()
    shape = replace(model.luma.architecture, graph_stages=2)
    model.luma = reshaped(model.luma, shape, lambda: (samples, None))
    new = model.luma.state_dict()
    assert old.keys() < new.keys() and all(torch.equal(new[name], old[name]) for name in old)
    assert psnr(model(jpeg), expected) > 35


@torch.no_grad()
def test_a_new_block_context_changes_nothing(samples):
    loop = lerag.LERaG.from_preset("fast").luma
    wider = reshaped(loop, replace(loop.architecture, context=8), lambda: (samples, None))
    assert all(stage.context is not None for stage in wider.stages)
    assert torch.equal(wider(samples).planes, loop(samples).planes)


@pytest.mark.parametrize("layer", ["context", "similar"])
def test_a_layer_of_another_size_is_not_silently_begun_afresh(layer):
    shape = Architecture(1, 16, atoms=8, patch=8, graph_stages=1, **{layer: 2})
    with pytest.raises(ValueError, match=f"{layer} layer of size 2"):
        reshaped(TrainedLoop(shape, False), replace(shape, **{layer: 4}), None)


@torch.no_grad()
def test_a_block_context_reaches_the_neighbouring_blocks_and_no_further():
    context, state = BlockContext(4, 8), torch.zeros(2, 10, 10, 4)
    context.write.weight.normal_()
    state[1, 4, 5] = 1
    calm, stirred = context(state)
    expected = torch.zeros(10, 10, dtype=torch.bool)
    expected[2:8, 2:8] = True
    assert torch.equal((stirred - calm).abs().amax(-1) > 1e-6, expected)


@torch.no_grad()
def test_pruning_merges_atoms_that_are_there_twice(samples):
    loop = lerag.LERaG.from_preset("fast").luma
    atoms, tensors = loop.architecture.atoms, loop.state_dict()
    for name, value in tensors.items():
        if name.endswith("sparse.read.weight"):
            tensors[name] = value.repeat_interleave(2, 1) / 2
        elif ".sparse." in name and not name.endswith("read.bias"):
            tensors[name] = value.repeat_interleave(2, 0) / (1 + name.endswith("synthesis"))
    doubled = TrainedLoop(replace(loop.architecture, atoms=2 * atoms), guided=False)
    doubled.load_state_dict(tensors)
    expected, found = (
        each(samples).gray_levels() for each in (loop, pruned(doubled, atoms, samples))
    )
    assert (found - expected).square().mean().sqrt() < 0.1


@torch.no_grad()
def test_a_pruned_stage_reads_its_atoms_as_a_regression_would(samples):
    loop = lerag.LERaG.from_preset("fast").luma
    planes, readings, energies = loop.start(samples, None, None).planes, [], None
    for each in (loop, pruned(loop, 8, samples)):
        step = each.stages[0].sparse
        energies = step.analyse(planes, None)[1].flatten(0, -2)
        readings.append((energies @ step.read.weight.T / 2 + step.read.bias).numpy())
    expected = LinearRegression().fit(energies, readings[0]).predict(energies)
    np.testing.assert_allclose(readings[1], expected, atol=0.01)


@torch.no_grad()
def test_a_lean_mixer_correlates_with_the_product_of_its_columns_and_rows():
    mixer, state = Mixer(3, rank=2), torch.randn(1, 5, 6, 3)
    columns, rows = mixer.columns.weight[..., 0], mixer.weight[:, :, 0]
    active = np.pad(F.hardswish(state[0]), ((1, 1), (1, 1), (0, 0)))
    kernels = np.einsum("riy,orx->oyxi", columns, rows)
    changes = np.concatenate([correlate(active, kernel, "valid") for kernel in kernels], -1)
    np.testing.assert_allclose((mixer(state) - state - mixer.bias)[0], changes, atol=1e-5)


@pytest.mark.parametrize("guided", [False, True])
@torch.no_grad()
def test_convolutions_of_low_rank_are_factored_without_loss(guided):
    images = tensor(photo(96, 96)).expand(3, -1, -1, -1)
    jpeg = lerag.compress(images, (10, 30, 70), subsampling="4:4:4")
    bins = bins_of(jpeg, [1, 2] if guided else [0], images.dtype)
    given = bins, images[:, :1] * 255 - 128 if guided else None
    loop = TrainedLoop(Architecture(2, 16, atoms=8, patch=8, graph_stages=1, rank=6), guided)
    whole = merged(loop)
    assert whole.stages[0].mix.weight.shape == (16, 16, 3, 3)
    expected = loop(*given).memory.state
    errors = [(factored(whole, rank, given)(*given).memory.state - expected) for rank in (6, 3)]
    assert errors[0].abs().max() < 0.01 < errors[1].std()


@torch.no_grad()
def test_a_lean_loop_lends_its_convolutions_to_a_plain_one():
    shape = Architecture(1, 16, atoms=8, patch=8, graph_stages=1)
    lean, plain = TrainedLoop(replace(shape, rank=6), False), TrainedLoop(shape, False)
    load_what_fits(plain, lean)
    # Both activations pass large values as they are.
    state = torch.rand(1, 4, 4, 16) + 20
    torch.testing.assert_close(
        plain.stages[0].mix(state), lean.stages[0].mix(state), atol=1e-4, rtol=0
    )


@torch.no_grad()
def test_a_graph_keeps_its_straight_edges_when_it_loses_or_gains_diagonals():
    image = tensor(photo(32, 32, "L"))[None]
    bins = bins_of(lerag.compress(image, 10), [0], image.dtype)
    shape = Architecture(1, 16, atoms=8, patch=8, graph_stages=1)
    full = TrainedLoop(shape, False)
    straight = reshaped(full, replace(shape, neighbours=4), None)
    expected = straight(bins).planes
    assert not torch.allclose(full(bins).planes, expected, atol=1e-3)
    for loop in full, reshaped(straight, shape, None):
        loop.stages[0].graph.settings.bias[32:64] = -1000
        torch.testing.assert_close(loop(bins).planes, expected)


@pytest.mark.parametrize("guided", [False, True])
@torch.no_grad()
def test_what_a_frugal_loop_does_without_begins_silent(guided):
    shape = Architecture(1, 16, atoms=8, patch=8, graph_stages=1)
    frugal = TrainedLoop(replace(shape, frugal=True, reads_signs=False), guided)
    full = reshaped(frugal, shape, None)
    signs, sizes = full.read_indices.weight.chunk(2, 1)
    (stage,) = full.stages
    assert not any(
        each.any() for each in (signs, stage.read_offsets.weight, *stage.nudge.parameters())
    )
    assert torch.equal(sizes, frugal.read_indices.weight)
    back = reshaped(full, frugal.architecture, None)
    torch.testing.assert_close(back.state_dict(), frugal.state_dict(), atol=0, rtol=0)


def test_an_estimator_halfway_between_two(tmp_path):
    start, tuned, paths = Estimator(), Estimator(), [tmp_path / name for name in "abc"]
    start.save_weights(paths[0]), tuned.save_weights(paths[1])
    write_halfway(*paths)
    for name, mean in Estimator.from_weights(paths[2]).state_dict().items():
        torch.testing.assert_close(2 * mean, start.state_dict()[name] + tuned.state_dict()[name])
    with pytest.raises(FileExistsError):
        write_halfway(*paths)


def test_a_decoder_joined_from_two(tmp_path):
    first, second = map(lerag.LERaG.from_preset, ("fast", "balanced"))
    paths = [tmp_path / name for name in "abc"]
    first.save_weights(paths[0]), second.save_weights(paths[1])
    write_joined(*paths)
    joined = lerag.LERaG.from_weights(paths[2])
    for found, expected in (joined.luma, first.luma), (joined.chroma, second.chroma):
        torch.testing.assert_close(found.state_dict(), expected.state_dict(), atol=0, rtol=0)
    with pytest.raises(FileExistsError):
        write_joined(*paths)


def taught_loss(teacher):
    crops = Crops([to_8_bits(tensor(photo(mode="L")))], 0)
    task = DecoderTask(lerag.LERaG.from_preset("fast"), teacher=teacher)
    return task.lesson(crops, 2, 32, random.Random(0))(()).item()


def test_a_pupil_that_agrees_with_its_teacher_keeps_a_fifth_of_its_error():
    assert taught_loss(lerag.LERaG.from_preset("fast")) == pytest.approx(
        taught_loss(None) / 25, rel=1e-3
    )


def test_a_teacher_shows_one_of_its_views_at_a_time():
    teacher, shown = lerag.LERaG.from_preset("fast"), []
    teacher.luma.views = FLIPS
    teacher.luma.register_forward_pre_hook(lambda loop, _: shown.append(loop.views))
    task = DecoderTask(lerag.LERaG.from_preset("fast"), teacher=teacher)
    crops, rng = Crops([to_8_bits(tensor(photo(mode="L")))], 0), random.Random(0)
    for _ in range(20):
        task.lesson(crops, 1, 16, rng)(())
    assert len(shown) == 20
    assert set(shown) == {(view,) for view in FLIPS}
