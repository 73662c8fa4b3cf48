"""Behaving as torch's own modules do."""

import multiprocessing
import subprocess
import sys

import pytest
import torch
from isolation import run_isolated
from samples import cropped, encode, photo, reopened, scene, tensor
from torch.nn.parallel import scatter_gather
from torch.utils.data import DataLoader

import lerag_torch as lerag
from lerag_torch.cli.main import main
from lerag_torch.evaluation import device_check
from lerag_torch.support.devices import resolve_device

IMAGES = torch.stack([tensor(photo(16, 16)), tensor(photo(16, 16)).flip(1)])

UNDER_A_DEFAULT_DTYPE = """
import sys, torch
import lerag_torch as lerag
torch.set_default_dtype(getattr(torch, sys.argv[1]))
images = [lerag.decode(sys.argv[2], preset, "cpu") for preset in ("fast", "paper")]
images += [lerag.restore(sys.argv[2], "fast", "cpu", strength) for strength in (None, 70)]
torch.save(images, sys.argv[3])
"""


@pytest.mark.parametrize("dtype", ["float64", "bfloat16"])
def test_the_default_dtype_changes_nothing(dtype, tmp_path):

    cropped(reopened(scene(), quality=20), 131, 133).save(source := tmp_path / "a.jpg", quality=90)
    command = [sys.executable, "-c", UNDER_A_DEFAULT_DTYPE, dtype, source, tmp_path / "out"]
    subprocess.run(command, check=True)
    expected = [lerag.decode(source, preset, "cpu") for preset in ("fast", "paper")]
    expected += [lerag.restore(source, "fast", "cpu", strength) for strength in (None, 70)]
    torch.testing.assert_close(torch.load(tmp_path / "out"), expected, atol=1e-4, rtol=0)


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_func_grad_and_vmap(preset):
    settings = {"fixed_steps": True, "iterations": 1, "max_atoms": 3} if preset == "paper" else {}
    model = lerag.LERaG.from_preset(preset, **settings).double()

    def loss(image):
        return model(lerag.compress(image[None], 30)).square().sum()

    images = IMAGES.double().requires_grad_()
    losses = torch.stack([loss(image) for image in images])
    (expected,) = torch.autograd.grad(losses.sum(), images)
    torch.testing.assert_close(torch.func.grad(loss)(images[0]), expected[0])
    torch.testing.assert_close(torch.vmap(torch.func.grad(loss))(images), expected)
    with torch.no_grad():
        torch.testing.assert_close(torch.vmap(loss)(images), losses)


@torch.no_grad()
def test_data_parallel_splits_the_dict_form(preset, monkeypatch):
    """Torch's own scatter and replicas; only the copy to each GPU is stood in for."""
    monkeypatch.setattr(
        scatter_gather.Scatter, "apply", lambda _, __, dim, whole: whole.chunk(2, dim)
    )
    model, jpeg = lerag.LERaG.from_preset(preset), lerag.compress(IMAGES, [10, 60])

    def replicate(module):
        replica = module._replicate_for_data_parallel()
        for name, child in module._modules.items():
            replica._modules[name] = child and replicate(child)
        vars(replica).update(
            {name: each if each is None else each.data for name, each in module._parameters.items()}
        )
        return replica

    parts = scatter_gather.scatter(jpeg.as_dict(), [0, 1])
    torch.testing.assert_close(
        torch.cat([replicate(model)(part) for part in parts]), model(jpeg), atol=1e-4, rtol=0
    )
    with pytest.raises(TypeError, match="as_dict"):
        replicate(model)(jpeg)


DISTRIBUTED = """
import sys, torch
import lerag_torch as lerag
torch.distributed.init_process_group("gloo", f"file://{sys.argv[1]}", world_size=1, rank=0)
for decoder in (lerag.LERaG.from_preset("fast"), lerag.LERaG.from_preset("paper", iterations=1)):
    model = torch.nn.parallel.DistributedDataParallel(decoder)
    for channels, subsampling in [(1, "4:4:4"), (3, "4:4:4"), (3, "4:2:0")]:
        jpeg = lerag.compress(torch.rand(2, channels, 16, 16), 20, subsampling=subsampling)
        model(jpeg.as_dict()).sum().backward()
        print(all(each.grad is not None for each in model.parameters()))
torch.distributed.destroy_process_group()
"""


def test_distributed_data_parallel_meets_no_unused_parameter(tmp_path):
    command = [sys.executable, "-c", DISTRIBUTED, tmp_path / "store"]
    assert run_isolated(command, GLOO_SOCKET_IFNAME="lo").split()[-6:] == ["True"] * 6


def decoded_on(data):
    return lerag.decode(data, "fast").device.type


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_worker_stays_on_the_cpu(monkeypatch):
    if not torch.cuda.is_available():
        monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
        with pytest.raises(ValueError, match="device cuda"):
            resolve_device(None)
    options = {"num_workers": 1, "multiprocessing_context": "fork", "timeout": 60}
    assert list(DataLoader([encode(photo())], None, collate_fn=decoded_on, **options)) == ["cpu"]


def test_check_passes_a_true_device_and_fails_a_wrong_one(device, monkeypatch, capsys):
    command = ["check", "--device", str(device), "--size", "64", "--presets", "fast"]
    assert main(command) == 0
    printed = capsys.readouterr().out
    assert printed.count(" ok") == 3
    _, *speeds, busy, peak = printed.splitlines()[4].strip("|").split("|")
    assert min(map(float, speeds)) > 0 and 0 < int(busy.strip(" %")) <= 100 and int(peak) > 0
    drift = iter(range(99))
    monkeypatch.setattr(device_check, "decode", lambda *a: lerag.decode(*a) + next(drift) / 255)
    assert main(command) == 1
    assert capsys.readouterr().out.count("FAILED") == 1
