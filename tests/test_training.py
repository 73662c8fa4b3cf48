import random
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from extras import needs
from isolation import run_isolated
from samples import encode, photo, pillow_decode, psnr, reopened, tensor
from scipy.ndimage import gaussian_filter

import lerag_torch as lerag
from lerag_torch.cli.main import main
from lerag_torch.jpeg.dct import block_dct
from lerag_torch.jpeg.hard_decoder import hard_decode
from lerag_torch.model.estimator import Estimator
from lerag_torch.model.presets.architecture import ARCHITECTURES
from lerag_torch.model.presets.trained import TrainedLoop
from lerag_torch.model.solver import Solver
from lerag_torch.support.images import to_8_bits
from lerag_torch.training.crops import Crops, soften_chroma
from lerag_torch.training.decoder_task import DecoderTask
from lerag_torch.training.encoders import random_compress, random_tables, with_real_encoders
from lerag_torch.training.estimator_task import EstimatorTask
from lerag_torch.training.histories import _weathered
from lerag_torch.training.known_grids import cropped_once, warped_once
from lerag_torch.training.locator_task import LocatorTask
from lerag_torch.training.reshaping import reshaped
from lerag_torch.training.solver_task import SolverTask
from lerag_torch.training.textures import textured

SMALL = ["--batch", "2", "--crop", "16", "--device", "cpu"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    photo(128, 128).save("images/large.png")
    photo(9, 12, "L").save("images/tiny.bmp")


def train(output, *arguments, steps=4):
    return main(["train", "images", "-o", output, "--steps", str(steps), *SMALL, *arguments])


def weights(path, part="luma"):
    return torch.nn.utils.parameters_to_vector(
        getattr(lerag.LERaG.from_weights(path), part).parameters()
    )


def test_training_from_scratch_learns(capsys):
    checks = ["--part", "luma", "--validation", "images", "--validate-every", "40"]
    assert train("w", "--preset", "fast", "--crop", "32", "--batch", "4", *checks, steps=80) == 0
    assert capsys.readouterr().out.count("validation gain") == 2
    truth = photo(96, 96, "L")
    data = encode(truth, quality=10)
    gain = psnr(lerag.decode(data, weights="w"), tensor(truth)) - psnr(
        pillow_decode(data), tensor(truth)
    )
    assert gain > 0.7


def test_a_killed_run_resumes_to_the_same_weights(monkeypatch, capsys):
    assert train("whole", "--preset", "fast", steps=6) == 0
    calls, original = [], DecoderTask.lesson

    def die_in_step_5(*arguments):
        calls.append(1)
        if len(calls) == 9:  # Luma and chroma each draw a batch.
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(DecoderTask, "lesson", die_in_step_5)
    resumable = ("resumed", "--preset", "fast", "--validate-every", "3")
    assert train(*resumable, steps=6) == 130
    assert train(*resumable, "--seed", "1", steps=6) == 1
    assert "different seed" in capsys.readouterr().err
    assert train(*resumable, steps=6) == 0
    assert len(calls) == 9 + 2 * 3
    for part in ("luma", "chroma"):
        torch.testing.assert_close(
            weights("resumed", part), weights("whole", part), atol=1e-6, rtol=0
        )


@pytest.mark.parametrize(("part", "other"), [("luma", "chroma"), ("chroma", "luma")])
def test_fine_tuning_changes_one_part(part, other):
    lerag.LERaG.from_preset("fast").save_weights("start")
    assert train("tuned", "--init", "fast", "--part", part) == 0
    assert not torch.equal(weights("tuned", part), weights("start", part))
    assert torch.equal(weights("tuned", other), weights("start", other))
    assert train("start", "--init", "fast") == 1


def test_added_stages_begin_near_the_old_output(capsys):
    assert train("deeper", "--init", "fast", "--stages", "3", steps=1) == 0
    model = lerag.LERaG.from_weights("deeper")
    assert len(model.luma.stages) == len(model.chroma.stages) == 3
    data = encode(photo(), quality=10)
    old, plain = lerag.decode(data, "fast"), pillow_decode(data)
    assert psnr(lerag.decode(data, weights="deeper"), old) > psnr(plain, old) + 10
    assert train("cut", "--init", "deeper", "--stages", "2") == 1
    assert "deeper: its luma has 3 stages" in capsys.readouterr().err


@pytest.mark.parametrize("preset", ARCHITECTURES)
def test_a_new_model_has_the_size_of_its_preset(preset):
    shipped = lerag.LERaG.from_preset(preset)
    assert ARCHITECTURES[preset] == (shipped.luma.architecture, shipped.chroma.architecture)


def test_reshaping_to_a_preset(capsys, monkeypatch):
    monkeypatch.setattr("lerag_torch.training.tasks._SAMPLE_CROPS", 12)
    assert train("w", "--init", "best", "--reshape", "balanced", "--part", "luma", steps=1) == 0
    model = lerag.LERaG.from_weights("w")
    assert model.luma.architecture == ARCHITECTURES["balanced"][0]
    assert model.chroma.architecture == replace(ARCHITECTURES["best"][1], views=1, turned=False)
    assert len(model.luma.views) == 1
    assert train("narrow", "--init", "balanced", "--reshape", "fast") == 1
    assert "balanced: its luma has" in capsys.readouterr().err


def test_a_deeper_model_starts_near_its_source_and_cools_on_a_branch():
    start, shapes = lerag.LERaG.from_preset("best"), ARCHITECTURES["best"]
    smaller = replace(shapes[0].with_stages(5), similar=0), replace(shapes[1], context=0, similar=0)
    start.luma, start.chroma = (
        reshaped(loop, shape, None) for loop, shape in zip(start.children(), smaller, strict=True)
    )
    start.save_weights("start")
    options = ["--init", "start", "--reshape", "best", "--part", "joint", "--crop", "32"]
    options += ["--learning-rate", "1e-6", "--log", "log.csv"]
    assert train("level", *options, "--decay", "0", steps=2) == 0
    assert train("cool", *options, "--cool", "level.checkpoint", "--crop", "40", steps=1) == 0
    steps, hours = np.loadtxt("log.csv", delimiter=",", skiprows=1, usecols=(0, 1)).T
    assert steps.tolist() == [2, 1] and hours[1] >= hours[0]
    model, jpeg = lerag.LERaG.from_weights("cool"), lerag.compress(tensor(photo(32, 32))[None], 20)
    assert 3e6 < sum(each.numel() for each in model.parameters()) <= 4e6
    with torch.no_grad():
        assert psnr(model(jpeg), start(jpeg)) > 45


def test_the_texture_network_learns(capsys):
    options = ("--model", "texture", "--validation", "images", "--crop", "32")
    assert train("w", *options, "--validate-every", "2", "--force", steps=3) == 0
    first, later = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert later > first


def test_block_contexts_and_late_stages_learn_faster_than_the_loop_that_they_join():
    rate, start = 0.06, lerag.LERaG.from_preset("balanced")
    start.luma = TrainedLoop(replace(ARCHITECTURES["best"][0], context=0), guided=False)
    start.save_weights("start")
    arguments = ["--init", "start", "--reshape", "best", "--part", "luma"]
    assert train("w", *arguments, "--learning-rate", str(rate), steps=2) == 0
    old, new = start.luma.stages, lerag.LERaG.from_weights("w").luma.stages
    # SOAP's first move has the same size for every bias, whatever its gradient.
    early, late = (new[each].read_offsets.bias - old[each].read_offsets.bias for each in (5, 6))
    for move in (new[5].context.write.bias, late):
        assert (move.norm() / early.norm()).item() == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize(("candidates", "expected"), [(1, 1 / 2), (2, 3 / 4), (4, 15 / 16)])
def test_a_flat_crop_is_drawn_only_when_no_candidate_has_detail(candidates, expected):
    flat, noise = torch.full((1, 32, 32), 128), torch.randint(256, (1, 32, 32))
    crops = Crops([flat.byte(), noise.byte()], 0, graphics_share=0, candidates=candidates)
    detailed = crops.batch(600, 8, 8, random.Random(0)).std((1, 2, 3)) > 0.05
    assert detailed.float().mean().item() == pytest.approx(expected, abs=0.05)


def test_warped_crops_change_what_is_learned(capsys):
    assert train("plain", "--init", "fast") == 0
    assert train("warped", "--init", "fast", "--warped", "1") == 0
    for part in ("luma", "chroma"):
        assert not torch.equal(weights("plain", part), weights("warped", part))
    assert train("w", "--warped", "1.5") == 1
    assert "--warped must be from 0 to 1" in capsys.readouterr().err


@pytest.mark.parametrize("part", ["luma", "chroma"])
def test_all_views_are_trained_as_they_are_used(part, monkeypatch):
    seen, lesson = [], DecoderTask.lesson

    def watched(task, *arguments):
        seen.append({name: getattr(task.model, name).views for name in ("luma", "chroma")})
        return lesson(task, *arguments)

    monkeypatch.setattr(DecoderTask, "lesson", watched)
    options = ["--init", "best", "--part", part]
    assert train("one", *options, steps=2) == train("all", *options, "--all-views", steps=2) == 0
    used = getattr(lerag.LERaG.from_preset("best"), part).views
    assert seen[0] == {"luma": used[:1], "chroma": used[:1]}
    assert seen[-1] == seen[0] | {part: used}
    assert not torch.equal(weights("one", part), weights("all", part))
    assert getattr(lerag.LERaG.from_weights("one"), part).views == used


@pytest.mark.parametrize(
    ("model", "option", "suited"),
    [
        ("texture", "--all-views", "decoder"),
        ("grid-free", "--without=graph", "decoder"),
        ("paper", "--encoders=0.1", "decoder"),
        ("solver", "--teacher=best", "decoder or paper or grid-free"),
        ("paper", "--reshape=fast", "decoder or grid-free"),
        ("estimator", "--reuse=2", "decoder or grid-free"),
    ],
)
def test_an_option_that_does_not_suit_the_model_is_refused(model, option, suited, capsys):
    assert train("w", "--model", model, option) == 1
    assert f"{option.split('=')[0]} needs --model {suited}\n" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("model", "option", "warns"),
    [
        ("solver", "--luma=fast", True),
        ("solver", "--stages=3", True),
        ("decoder", "--estimator=absent", True),
        ("decoder", "--stages=2", False),
    ],
)
def test_an_option_without_effect_draws_a_warning(model, option, warns, capsys, monkeypatch):
    monkeypatch.setattr("lerag_torch.training.trainer.train", lambda *_, **__: None)
    assert train("w", "--model", model, option) == 0
    assert (f"warning: {option.split('=')[0]} has no effect" in capsys.readouterr().err) == warns


def test_a_teacher_changes_what_is_learned(capsys):
    assert train("alone", "--init", "fast") == 0
    assert train("taught", "--init", "fast", "--teacher", "best") == 0
    for part in ("luma", "chroma"):
        assert not torch.equal(weights("alone", part), weights("taught", part))
    assert train("w", "--init", "fast", "--teacher", "absent") == 1
    assert "absent" in capsys.readouterr().err


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_real_encoders_bring_their_own_tables_for_the_same_pictures(mode):
    needs("av"), needs("pyjpegli")
    images = torch.stack([tensor(photo(mode=mode)).roll(9 * n, 2) for n in range(12)])
    jpeg = with_real_encoders(lerag.compress(images, 1), images, 1, random.Random(0))
    assert (jpeg.tables[0][:, 0, 0] < 255).all()
    assert all(psnr(*pair) > 26 for pair in zip(hard_decode(jpeg), images, strict=True))


@pytest.mark.parametrize("module", ["av", "pyjpegli"])
def test_a_missing_encoder_names_the_extra_before_a_crop_needs_it(module, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, module, None)
    assert train("w", "--preset", "fast", "--encoders", "1e-9") == 1
    assert "install the extra `train`" in capsys.readouterr().err


def test_textures_add_fine_detail_and_keep_the_brightness():
    rng, flat = random.Random(0), torch.full((1, 64, 64), 120.0)
    changes = torch.stack([textured(flat, rng) - flat for _ in range(30)])
    assert changes.diff().std() > 3
    assert changes.mean((1, 2, 3)).abs().max() < 12


def test_most_textures_are_thin_shadows_and_not_even_waves():
    rng, flat = random.Random(0), torch.full((1, 64, 64), 120.0)
    skews = [scipy.stats.skew((textured(flat, rng) - flat).flatten()) for _ in range(40)]
    assert np.median(skews) < -0.3


def test_colour_that_is_worse_than_the_plain_decode_costs_extra(monkeypatch):
    crops = Crops([to_8_bits(tensor(photo()))], 0)

    def loss(error):
        def errors(is_plain, images, _):
            return torch.full_like(images, 2.0 if is_plain else error**0.5)

        monkeypatch.setattr("lerag_torch.training.decoder_task._planes", lambda m, *_: m is None)
        monkeypatch.setattr("lerag_torch.training.decoder_task._errors", errors)
        return DecoderTask(lerag.LERaG.from_preset("fast")).lesson(crops, 2, 16, random.Random(0))(
            ()
        )

    assert loss(5) - loss(4) > 5 * (loss(4) - loss(3)) > 0


def test_fitting_paper_moves_its_atoms_and_factors():
    assert (
        train("w", "--model", "paper", "--teacher", "fast", "--learning-rate", "0.001", steps=3)
        == 0
    )
    fitted, start = lerag.LERaG.from_weights("w"), lerag.LERaG.from_preset("paper", fitted=False)
    assert not torch.equal(fitted.luma.dictionary, start.luma.dictionary)
    assert fitted.luma.fit.atoms and all(each.any() for each in fitted.luma.fit.parameters())
    jpeg = lerag.compress(tensor(photo())[None], 10)
    assert psnr(fitted(jpeg), start(jpeg).detach()) > 50


def test_luma_can_come_from_other_weights():
    assert train("w", "--init", "balanced", "--luma", "fast", "--part", "chroma", steps=1) == 0
    lerag.LERaG.from_preset("fast").save_weights("guide")
    assert torch.equal(weights("w"), weights("guide"))
    assert lerag.LERaG.from_weights("w").chroma.architecture == ARCHITECTURES["balanced"][1]


def test_stages_sizes_a_new_part():
    assert train("w", "--preset", "fast", "--part", "luma", "--stages", "1", steps=1) == 0
    assert len(lerag.LERaG.from_weights("w").luma.stages) == 1


@pytest.mark.parametrize("step", ["sparse", "graph"])
def test_ablations_leave_the_step_out(step):
    assert train("w", "--without", step, steps=2) == 0
    assert not [name for name in lerag.LERaG.from_weights("w").state_dict() if f".{step}." in name]


def test_two_processes_average_their_gradients():
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--master-addr=127.0.0.1", "--master-port=29511", "-m", "--", "lerag_torch"]
    command = ["train", "images", "-o", "pair", "--steps", "4", "--preset", "fast", *SMALL]
    output = run_isolated([*launcher, *command, "--log", "pair.csv"], GLOO_SOCKET_IFNAME="lo")
    assert output.count("step 4 of 4") == Path("pair.csv").read_text().count("\n4,") == 1
    # Rank 0 draws the same crops as a lone process, so any difference came from rank 1.
    assert train("alone", "--preset", "fast") == 0
    assert 1e-5 < (weights("pair") - weights("alone")).abs().max() < 0.05


def test_bad_folders(capsys):
    Path("images/broken.png").write_text("no image")
    assert train("w") == 1
    assert "broken.png: cannot be read" in capsys.readouterr().err
    assert main(["train-dictionary", "absent"]) == 1
    assert "absent: no such folder" in capsys.readouterr().err


def test_a_trained_dictionary_decodes():
    options = ["--atoms", "120", "--patches", "2000", "--iterations", "3"]
    assert main(["train-dictionary", "images", "-o", "atoms", *options]) == 0
    dictionary = lerag.LERaG.from_preset("paper", dictionary="atoms").luma.dictionary
    torch.testing.assert_close(dictionary.detach().norm(dim=0), torch.ones(120))
    truth = tensor(photo(mode="L"))
    data = encode(photo(mode="L"), quality=10)
    assert psnr(lerag.decode(data, weights="atoms"), truth) > psnr(pillow_decode(data), truth) + 0.5


def test_softening_blurs_chroma_and_keeps_luma():
    image = tensor(photo(32, 40)).numpy() * 255
    luma = np.tensordot([0.299, 0.587, 0.114], image, 1)
    expected = luma + gaussian_filter(image - luma, 0.9, mode="nearest", radius=5, axes=(1, 2))
    np.testing.assert_allclose(soften_chroma(torch.from_numpy(image), 0.9), expected, atol=1e-3)


def test_random_encoders_cover_the_range_and_sometimes_zero_more():
    rng = random.Random(0)
    tables = torch.stack([random_tables(rng)[0] for _ in range(12000)]).flatten(1)
    assert {1, 255} < set(tables[tables.std(1) == 0, 0].tolist())
    images = tensor(photo(32, 32, "L")).expand(100, -1, -1, -1)
    jpeg = random_compress(images, "4:4:4", rng)
    rounded = lerag.compress(images, tables=jpeg.tables[0][:, None]).indices[0]
    assert (jpeg.indices[0].abs() <= rounded.abs()).all()
    assert 0 < (jpeg.indices[0] != rounded).flatten(1).any(1).sum() < 30


def test_a_share_of_the_tables_can_be_the_coarsest():
    images = tensor(photo(8, 8, "L")).expand(400, -1, -1, -1)
    usual, coarse = (
        random_compress(images, "4:4:4", random.Random(0), coarse_share=share).tables[0][:, 0, 0]
        for share in (0, 0.5)
    )
    # libjpeg's DC step is 89 at quality 9.
    assert 0.3 < (coarse >= 89).float().mean() - (usual >= 89).float().mean() < 0.5


def test_the_grid_free_restorer_learns_and_restore_takes_its_file(monkeypatch):
    monkeypatch.setattr("lerag_torch.training.grid_free_task._VALIDATION_BATCHES", 2)
    options = ("--model", "grid-free", "--preset", "fast")
    assert train("first", *options, "--part", "chroma", "--validation", "images", steps=1) == 0
    assert train("later", *options, "--part", "luma", "--crop", "32", "--batch", "4", steps=90) == 0
    truth = photo(128, 128, "L").resize((96, 96))
    damaged = reopened(photo(128, 128, "L"), quality=15).resize((96, 96))
    first, later = (
        psnr(lerag.restore(damaged, weights=w, strength=40), tensor(truth))
        for w in ("first", "later")
    )
    assert later > max(first, psnr(tensor(damaged), tensor(truth))) + 0.1
    with pytest.raises(ValueError, match="later: is a grid-free file"):
        lerag.decode(encode(truth), weights="later")


def test_the_estimator_learns(capsys, monkeypatch):
    monkeypatch.setattr(EstimatorTask, "validation", EstimatorTask.validation._replace(batches=3))
    options = ("--model", "estimator", "--validation", "images", "--batch", "8", "--crop", "48")
    assert train("first", *options, steps=1) == 0
    assert train("later", *options, steps=80) == 0
    first, later = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines())
    assert later > first + 0.05


@pytest.mark.parametrize("generations", [0, 1, 3])
def test_a_history_keeps_its_picture_in_line_with_the_original(generations):
    crops, rng = Crops([(tensor(photo(300, 300)) * 255).byte()], 0, 0), random.Random(0)
    for _ in range(15):
        aged = _weathered(crops, 48, generations, rng)
        image, truth, level = tensor(aged.image), tensor(aged.truth), aged.level
        assert image.shape == truth.shape == (3, 48, 48)
        assert (level == 0) == torch.equal(image, truth) == (generations == 0)
        error, shifted = ((image - truth.roll(n, 2)).square().mean() for n in (0, 3))
        assert error < shifted


def on_its_grid(sample, side):
    """How near each coefficient that is not 0 lies to its lattice, from -1 to 1."""
    luma = sample.warp.sample(tensor(sample.aged.image.convert("L"))[None], (side, side))
    indices = (block_dct(luma * 255 - 128) / sample.tables[0].flatten())[..., [1, 8, 9]]
    return (2 * torch.pi * indices[indices.abs() > 0.5]).cos()


@pytest.mark.parametrize(("make", "least"), [(cropped_once, 0.9), (warped_once, 0.35)])
def test_a_history_with_a_faint_grid_states_it_truly(make, least):
    crops, rng = Crops([(tensor(photo(200, 200, "L")) * 128 + 64).byte()], 0, 0), random.Random(0)
    assert torch.cat([on_its_grid(make(crops, 48, rng), 48) for _ in range(20)]).mean() > least


def test_a_teacher_puts_the_target_between_the_picture_and_its_original():
    crops, rng = Crops([(tensor(photo(300, 300)) * 255).byte()], 0, 0), random.Random(1)
    teacher, errors = lerag.LERaG.from_preset("fast"), []
    for _ in range(10):
        image, truth, target = map(tensor, _weathered(crops, 48, 1, rng, teacher)[:3])
        pairs = (image - truth, image - target, target - truth)
        errors.append([float(each.square().mean()) for each in pairs])
    plain, to_target, of_target = np.mean(errors, 0)
    assert 0 < of_target < 0.6 * plain and to_target < 0.6 * plain


def test_the_locator_learns_and_leaves_the_rest_of_the_estimator():
    Estimator().save_weights("new")
    options = ("--model", "locator", "--init", "new", "--batch", "8", "--crop", "48")
    assert train("later", *options, "--learning-rate", "0.005", steps=150) == 0
    first, later = map(Estimator.from_weights, ("new", "later"))
    crops = Crops([(tensor(photo(200, 200)) * 255).byte()], 0, 0)
    losses = [LocatorTask(each).loss(crops, 128, 64, random.Random(0)) for each in (first, later)]
    assert losses[0] == 0 and losses[1] < -0.05
    assert torch.equal(first.vote.weight, later.vote.weight)


def test_the_solver_learns_and_its_file_replaces_the_shipped_one():
    torch.manual_seed(0)
    Solver().save_weights("new")
    options = ("--model", "solver", "--init", "new", "--batch", "3", "--crop", "48")
    assert train("later", *options, "--learning-rate", "0.005", steps=40) == 0
    crops = Crops([(tensor(photo(200, 200)) * 255).byte()], 0, 0)
    solvers = Solver.from_weights("new"), lerag.Restorer.from_weights("later", "fast").solver
    with torch.no_grad():
        first, later, shipped = (
            sum(SolverTask(each).loss(crops, 6, 64, random.Random(seed)) for seed in range(4))
            for each in (*solvers, Solver.from_weights())
        )
    assert first > later > shipped
