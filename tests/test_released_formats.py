"""Files of each released format keep their meaning. Never regenerate them; add a migration."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import safetensors.torch
import torch
from samples import photo

import lerag_torch as lerag
from lerag_torch.cli.main import main
from lerag_torch.model.presets.trained import TrainedLoop
from lerag_torch.model.storage.files import SHIPPED
from lerag_torch.model.views import FLIPS
from lerag_torch.training.checkpoint import load_checkpoint

FILES = Path(__file__).with_name("format_1")


@pytest.mark.parametrize("kind", ["trained", "paper", "dictionary"])
def test_weights_give_the_image_that_they_gave(kind):
    expected = safetensors.torch.load_file(FILES / "decodes.safetensors")[kind]
    found = lerag.decode(FILES / "photo.jpg", device="cpu", weights=FILES / f"{kind}.safetensors")
    # A mean, because another CPU may round a near tie in OMP the other way.
    assert (found - expected).abs().mean() < 0.02 / 255


@pytest.mark.parametrize("quality", [85, 100])
def test_chroma_keeps_its_guards_at_high_qualities(quality):
    expected = safetensors.torch.load_file(FILES / "fine_decodes.safetensors")[str(quality)]
    found = lerag.decode(
        FILES / f"photo_{quality}.jpg", device="cpu", weights=FILES / "trained.safetensors"
    )
    torch.testing.assert_close(found, expected, atol=0.01 / 255, rtol=0)


@pytest.mark.parametrize("preset", ["balanced", "fast"])
def test_a_state_dict_loads_into_the_preset_of_today(preset):
    old, model = (
        lerag.LERaG.from_weights(FILES / "trained.safetensors"),
        lerag.LERaG.from_preset(preset),
    )
    held = model.luma.log_rates.weight
    torch.nn.Sequential(model).load_state_dict(torch.nn.Sequential(old).state_dict())
    jpeg = lerag.read_jpeg(FILES / "photo_100.jpg")
    assert torch.equal(model(jpeg), old(jpeg))
    assert model.luma.log_rates.weight is held


@pytest.mark.parametrize(("saved", "preset"), [("fast", "balanced"), ("balanced", "fast")])
def test_a_state_dict_of_today_loads_after_an_older_one(saved, preset):
    new, model = map(lerag.LERaG.from_preset, (saved, preset))
    model.load_state_dict(safetensors.torch.load_file(FILES / "trained.safetensors"))
    model.load_state_dict(new.state_dict())
    for loop, expected in zip(model.children(), new.children(), strict=True):
        assert loop.architecture.frugal == expected.architecture.frugal
        torch.testing.assert_close(loop.state_dict(), expected.state_dict())


@pytest.mark.parametrize(("saved", "own"), [(None, 1), (1, None), (2, 1)])
def test_a_state_dict_brings_its_number_of_block_contexts(saved, own):
    source, model = (lerag.LERaG.from_preset("fast") for _ in range(2))
    for each, count in (source, saved), (model, own):
        shape = replace(each.luma.architecture.with_stages(3), context=8, context_stages=count)
        each.luma = TrainedLoop(shape, guided=False)
    model.load_state_dict(source.state_dict())
    assert model.luma.architecture == source.luma.architecture
    assert sum(stage.context is not None for stage in model.luma.stages) == (saved or 3)


def test_weights_that_never_met_a_transposed_table_are_not_turned_in_best():
    model = lerag.LERaG.from_preset("best")
    assert model.luma.views[1].transposed
    model.load_state_dict(lerag.LERaG.from_preset("balanced").state_dict())
    assert (model.luma.views, model.chroma.views) == (FLIPS[:2], FLIPS)


def test_a_state_dict_of_paper_loads_into_the_preset_of_today():
    old, model = lerag.LERaG.from_preset("paper", fitted=False), lerag.LERaG.from_preset("paper")
    model.load_state_dict(old.state_dict())
    jpeg = lerag.read_jpeg(FILES / "photo.jpg")
    assert torch.equal(model(jpeg), old(jpeg))


# A run that began from a preset finds other weights, of another size, under that name today.
@pytest.mark.parametrize("start", [FILES / "trained.safetensors", SHIPPED / "fast.safetensors"])
def test_a_checkpoint_resumes(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    photo(32, 32).save("images/photo.png")
    shutil.copy(start, "start")
    shutil.copy(FILES / "checkpoint.safetensors", "run.checkpoint")
    before = load_checkpoint(Path("run.checkpoint"))
    options = "--init start --part luma --batch 2 --crop 16 --device cpu --steps 4"
    assert main(["train", "images", "-o", "run", *options.split()]) == 0
    after = load_checkpoint(Path("run.checkpoint"))
    assert (before["step"], after["step"]) == (3, 4)
    # One stored weight was moved by 0.1, so a run that began again from "start" would be far off.
    torch.testing.assert_close(after["model"], before["model"], atol=1e-3, rtol=0)
    assert not torch.equal(*(each["model"]["luma.read_levels.weight"] for each in (before, after)))


SECOND = FILES.with_name("format_2")


def test_a_decoder_of_format_2_gives_its_image_from_a_file_or_a_state_dict():
    expected = safetensors.torch.load_file(SECOND / "decodes.safetensors")["trained"]
    path = SECOND / "trained.safetensors"
    for function in (lerag.decode, lerag.restore):
        found = function(FILES / "photo.jpg", device="cpu", weights=path)
        torch.testing.assert_close(found, expected, atol=0.01 / 255, rtol=0)
    module, state = lerag.Restore("best"), safetensors.torch.load_file(path)
    module.load_state_dict({f"model.{name}": each for name, each in state.items()})
    torch.testing.assert_close(module.model.state_dict(), state)


def test_a_grid_free_restorer_of_format_2_loads_and_its_checkpoint_resumes(tmp_path, monkeypatch):
    path, image = SECOND / "grid_free.safetensors", photo()
    assert not torch.equal(
        *(lerag.restore(image, "fast", strength=50, weights=w) for w in (path, None))
    )
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    photo(200, 200).save("images/a.png")
    shutil.copy(path, "start")
    shutil.copy(SECOND / "checkpoint.safetensors", "run.checkpoint")
    options = (
        "--model grid-free --init start --part luma --batch 2 --crop 32 --device cpu --steps 4"
    )
    assert main(["train", "images", "-o", "run", *options.split()]) == 0
    after = load_checkpoint(Path("run.checkpoint"))
    before = load_checkpoint(SECOND / "checkpoint.safetensors")
    steps = [
        {each["exp_avg"].shape for each in c["optimizer"]["state"].values()}
        for c in (before, after)
    ]
    assert after["step"] == 4 and steps[1] < steps[0]


def test_paper_of_format_2_gives_its_image_from_a_file_or_a_state_dict():
    expected = safetensors.torch.load_file(SECOND / "paper_decodes.safetensors")["paper"]
    path, jpeg = SECOND / "paper.safetensors", lerag.read_jpeg(FILES / "photo.jpg")
    old = lerag.LERaG.from_weights(path)
    model = lerag.LERaG.from_preset("paper", max_atoms=6)
    model.luma.dictionary = old.luma.dictionary
    model.load_state_dict(safetensors.torch.load_file(path))
    assert (old(jpeg)[0] - expected).abs().mean() < 0.02 / 255
    assert torch.equal(model(jpeg), old(jpeg))


def test_a_checkpoint_of_paper_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("images").mkdir()
    photo(32, 32).save("images/a.png")
    shutil.copy(SECOND / "paper.safetensors", "start")
    shutil.copy(SECOND / "paper_checkpoint.safetensors", "run.checkpoint")
    options = "--model paper --init start --batch 2 --crop 16 --device cpu --steps 4"
    assert main(["train", "images", "-o", "run", *options.split()]) == 0
    before, after = map(
        load_checkpoint, (SECOND / "paper_checkpoint.safetensors", Path("run.checkpoint"))
    )
    assert after["step"] == 4 and after["model"].keys() == before["model"].keys()
    assert not torch.equal(*(each["model"]["luma.fit.bins"] for each in (before, after)))
