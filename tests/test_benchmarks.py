"""Each script runs on tiny inputs, and writes what it promises."""

import csv
import importlib
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.ndimage
import torch
from dncnn import DnCNN3
from extras import needs, needs_file
from lpips import Lpips
from samples import photo, scene, tensor
from torchvision.models import alexnet

FIRST, LAST = np.random.default_rng(0).normal(0, 0.1, (2, 2, 3, 3)).astype("f4")


@pytest.fixture(autouse=True)
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("classic5").mkdir()
    photo(40, 40, "L").save("classic5/butterfly.png")
    # A two-layer network in MatConvNet's layout.
    with h5py.File("net.mat", "w") as file:
        layers = [file.create_group(name) for name in "abc"]
        for layer, kernel, outputs in ((layers[0], FIRST[:, None], 2), (layers[2], LAST, 1)):
            parts = [
                layer.create_dataset(name, data=values).ref
                for name, values in (("kernel", kernel), ("bias", np.zeros((1, outputs), "f4")))
            ]
            layer.create_dataset("weights", data=np.array(parts, h5py.ref_dtype)[:, None])
        references = np.array([layer.ref for layer in layers], h5py.ref_dtype)
        file.create_dataset("net/layers", data=references[:, None])


def test_dncnn_transposes_kernels_and_subtracts():
    image = torch.rand(9, 7).numpy()
    hidden = [scipy.ndimage.correlate(image, kernel.T, mode="constant").clip(0) for kernel in FIRST]
    noise = sum(
        scipy.ndimage.correlate(h, k.T, mode="constant") for h, k in zip(hidden, LAST, strict=True)
    )
    found = DnCNN3(Path("net.mat"))(torch.from_numpy(image)[None, None])
    assert found[0, 0].numpy() == pytest.approx(image - noise, abs=1e-6)


@pytest.mark.parametrize(
    ("command", "table", "picture"),
    [
        ("paper_tables classic5 --dncnn net.mat", "tables", "tables"),
        ("quality_curve classic5 --methods JPEG fast", "run_times", "quality_curve"),
        (
            "regularisers classic5 classic5 --crop 24 --lambdas 0.1 1",
            "regularisers",
            "regularisers",
        ),
        (
            "dictionary_size classic5 classic5 --sizes 20 40 --patches 300 --iterations 2",
            "dictionary_size",
            "dictionary_size",
        ),
        ("tune_paper classic5 lambda_2=0.1,iterations=1 --crop 24", "tune_paper", None),
        ("graph_spectra", "graph_spectra", "graph_spectra"),
        ("convergence classic5 --iterations 2", "convergence", "convergence"),
        ("standard_sets classic5 --quality 10", "standard_sets", "quality_against_time"),
        (
            "robustness classic5 --layouts gray --quality 20 --from-pixels",
            "robustness_balanced",
            None,
        ),
        ("speed net.mat --presets fast --megapixels 0.002 --rounds 1 --turn 0", "speed", None),
        ("histories classic5 30,4:4,90 30,x1.5,png --preset fast", "histories_classic5", None),
        ("many_files --presets fast --thumbnails 5 --large 0 --rounds 1", "many_files", None),
        ("jpeg_output classic5 --quality 30", "jpeg_output", None),
        ("thin_lines --presets fast", "thin_lines", None),
        ("large_images --preset fast --megapixels 0.01 --restore", "large_images_fast", None),
    ],
)
def test_script(command, table, picture, monkeypatch):
    monkeypatch.setattr(sys, "argv", command.split())
    importlib.import_module(sys.argv[0]).main()
    rows = list(csv.DictReader(Path("results", f"{table}.csv").read_text().splitlines()))
    assert rows and "published" not in str(rows)
    assert picture is None or Path("results", f"{picture}.png").exists()
    for path in Path("results").glob("*_published.csv"):
        assert all("(published)" in line for line in path.read_text().splitlines()[1:])


def test_onnx_speed(monkeypatch):
    needs("onnx"), needs("onnxruntime")
    monkeypatch.setattr(sys, "argv", ["onnx_speed", "--presets", "fast", "--megapixels", "0.002"])
    importlib.import_module("onnx_speed").main()
    (row,) = csv.DictReader(Path("results/onnx_speed.csv").read_text().splitlines())
    assert float(row["gray_levels_apart"]) < 1


def test_encoders(monkeypatch):
    needs("av"), needs("pyjpegli")
    Path("colour").mkdir()
    photo().save("colour/a.png")
    monkeypatch.setattr(sys, "argv", ["encoders", "colour", "--preset", "fast"])
    importlib.import_module("encoders").main()
    rows = list(csv.DictReader(Path("results/encoders.csv").read_text().splitlines()))
    assert {row["encoder"] for row in rows} == {"libjpeg", "mozjpeg", "jpegli", "ffmpeg"}
    assert min(float(row["mean_gain"]) for row in rows) > 0


def test_quant_smooth(monkeypatch):
    needs_file("jpegqs")
    monkeypatch.setattr(sys, "argv", ["quant_smooth", "--megapixels", "0.01", "--rounds", "1"])
    importlib.import_module("quant_smooth").main()
    rows = csv.DictReader(Path("results/quant_smooth.csv").read_text().splitlines())
    assert [row["method"] for row in rows] == ["jpegqs -q 6", "fast", "the whole process"]


def run(command, monkeypatch, table):
    monkeypatch.setattr(sys, "argv", command.split())
    importlib.import_module(sys.argv[0]).main()
    return list(csv.DictReader(Path("results", f"{table}.csv").read_text().splitlines()))


def test_composites(monkeypatch):
    needs("playwright"), needs_file("chromium")
    scene().save("classic5/butterfly.png")
    (row,) = run(
        "composites classic5 --preset fast --journeys caption", monkeypatch, "composites_fast"
    )
    assert float(row["gain"]) > 1


def test_texture_with_lpips_in_its_official_layout(monkeypatch):
    torch.save(alexnet().features.state_dict(prefix="features."), "alexnet.pth")
    widths = enumerate((64, 192, 384, 256, 256))
    torch.save({f"lin{n}.model.1.weight": torch.ones(1, c, 1, 1) for n, c in widths}, "alex.pth")
    distance, image = Lpips([Path("alexnet.pth"), Path("alex.pth")]), (tensor(scene()) * 255).byte()
    assert distance(image, image) == 0 < distance(image, image // 8 * 8) < distance(image, ~image)
    scene().save("classic5/butterfly.png")
    rows = run(
        "texture classic5 alexnet.pth alex.pth --preset fast --quality 10", monkeypatch, "texture"
    )
    plain, smooth, some, most = (float(row["psnr"]) for row in rows)
    assert plain < most < some < smooth


def test_downstream(monkeypatch):
    needs("rapidfuzz"), needs_file("tesseract")
    timm = needs("timm")
    build = timm.create_model
    monkeypatch.setattr(timm, "create_model", lambda *_, **__: build("resnet18"))
    _, text = run(
        "downstream classic5 --preset fast --quality 60 --pages 1", monkeypatch, "downstream"
    )
    assert float(text["restored"]) < 15


def test_demo(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["demo"])
    importlib.import_module("demo").main()
    before, after = (float(line.split()[1]) for line in capsys.readouterr().out.splitlines()[:2])
    assert after > before + 1
    assert Path("demo.png").exists()
