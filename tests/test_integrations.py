"""ONNX in onnxruntime, deepinv's own algorithms, and the ComfyUI node."""

import importlib.util
import shutil
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from extras import needs
from samples import encode, photo, pillow_decode, psnr, reopened, scene, steps_from_centres, tensor
from test_docs import ROOT, blocks

import lerag_torch as lerag
from lerag_torch.cli.main import main
from lerag_torch.jpeg.colour import to_components
from lerag_torch.jpeg.sampling import downsample

# Stretched, so that no grid is found.
GRIDLESS = tensor(
    reopened(scene(), quality=15).resize((240, 270)).rotate(4, 3).crop((12, 12, 228, 212))
)


def sample(marker):
    (found,) = (each for each in blocks(ROOT / "docs/integrations.md", "python") if marker in each)
    names = {}
    exec(found, names)
    return names


def exported(folder, *options):
    needs("onnx")
    path = folder / "model.onnx"
    assert main(["export", "-o", str(path), "--preset", "fast", *options]) == 0
    assert str(ROOT).encode() not in path.read_bytes()
    return needs("onnxruntime").InferenceSession(path)


def run(session, *inputs):
    feed = {
        each.name: value.float().numpy()
        for each, value in zip(session.get_inputs(), inputs, strict=True)
    }
    (output,) = session.run(None, feed)
    return torch.from_numpy(output)


def in_half_precision(path):
    """A session that rounds every float tensor to FP16, which onnxruntime's CPU would not."""
    onnx = needs("onnx")
    model = onnx.shape_inference.infer_shapes(onnx.load(path))
    graph, half, full = model.graph, onnx.TensorProto.FLOAT16, onnx.TensorProto.FLOAT
    floats = {each.name for each in graph.value_info if each.type.tensor_type.elem_type == full}
    for weights in (each for each in graph.initializer if each.data_type == full):
        rounded = onnx.numpy_helper.to_array(weights).astype("f2").astype("f4")
        weights.CopyFrom(onnx.numpy_helper.from_array(rounded, weights.name))
    # The scales of a resize stay FP32 in every converter.
    floats -= {name for node in graph.node if node.op_type == "Resize" for name in node.input[1:]}
    nodes = []
    for node in graph.node:
        nodes.append(node)
        for number, name in enumerate(list(node.output)):
            if name in floats:
                node.output[number] = f"{name} exact"
                nodes.append(
                    onnx.helper.make_node("Cast", [f"{name} exact"], [f"{name} half"], to=half)
                )
                nodes.append(onnx.helper.make_node("Cast", [f"{name} half"], [name], to=full))
    assert len(nodes) > 1.3 * len(graph.node)
    graph = onnx.helper.make_graph(nodes, "half", graph.input, graph.output, graph.initializer)
    runtime = needs("onnxruntime")
    options = runtime.SessionOptions()
    options.graph_optimization_level = runtime.GraphOptimizationLevel.ORT_DISABLE_ALL
    model.graph.CopyFrom(graph)
    return runtime.InferenceSession(model.SerializeToString(), options)


@pytest.mark.parametrize("options", [(), ("--strength", "35"), ("--preset", "balanced")], ids=str)
def test_onnx_in_half_precision_at_a_width_of_3840(options, tmp_path):
    images = GRIDLESS[None, :, 40:104].repeat(1, 1, 1, 18)[..., :3840]
    expected = run(exported(tmp_path, *options), images)
    found = run(in_half_precision(tmp_path / "model.onnx"), images)
    assert 0 < (found - expected).abs().max() * 255 < 2
    assert (expected - images).abs().mean() * 255 > 1


def test_onnx_at_a_strength_is_restore_at_any_size(tmp_path):
    session = exported(tmp_path, "--strength", "35")
    assert [each.shape for each in (*session.get_inputs(), *session.get_outputs())] == [
        ["batch", 3, "height", "width"]
    ] * 2
    restorer = lerag.Restorer.from_preset("fast").requires_grad_(False)
    for count, height, width in [(1, 181, 203), (3, 64, 48), (1, 1, 1), (2, 17, 5)]:
        images = torch.stack([GRIDLESS.roll(n, 0)[:, :height, :width] for n in range(count)])
        # It reads no damage map, like `restore` where that has found nothing.
        expected = restorer(images, [lerag.History("clean", (), 0)] * count, 35)
        torch.testing.assert_close(run(session, images), expected, atol=0.05 / 255, rtol=0)


def test_onnx_estimates_the_strength_for_each_image(tmp_path, monkeypatch):
    clean = tensor(scene().resize((216, 200)))
    found = run(exported(tmp_path), torch.stack([GRIDLESS, clean]))
    assert psnr(found[0], lerag.restore(GRIDLESS, "fast", "cpu")) > 50
    assert torch.equal(found[1], clean)
    monkeypatch.chdir(tmp_path)
    photo().save("photo.jpg")
    assert sample("import onnxruntime")["restored"].shape == (1, 3, 48, 64)


def test_onnx_coefficient_decoder(tmp_path):
    session = exported(tmp_path, "--decoder", "4:2:0")
    for size in [(48, 64), (16, 16)]:
        data = encode(photo(*size), quality=20)
        jpeg = lerag.read_jpeg(data)
        found = run(session, *jpeg.indices, torch.stack(jpeg.tables, 1))[0]
        torch.testing.assert_close(found, lerag.decode(data, "fast", "cpu"), atol=1 / 255, rtol=0)


@pytest.fixture
def adapter():
    needs("deepinv")
    from lerag_torch.integrations import deepinv

    return deepinv


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_deepinv_physics_is_jpeg_with_a_straight_gradient(mode, adapter):
    x, physics = (
        tensor(photo(mode=mode))[None].requires_grad_(),
        adapter.JPEG(quality=10, subsampling="4:4:4"),
    )
    y = physics(x)
    assert (
        psnr(y.clamp(0, 1), pillow_decode(encode(photo(mode=mode), quality=10, subsampling=0))) > 40
    )
    direction = torch.randn_like(x)
    torch.testing.assert_close(torch.autograd.grad(y, x, direction)[0], direction)


def test_deepinv_projection_is_the_nearest_point_in_the_bins(adapter):
    x, physics = tensor(photo())[None].double(), adapter.JPEG(quality=10)
    y, start = physics(x), torch.rand_like(x)
    projected, jpeg = physics.project(start, y), physics.coefficients(y)
    planes = to_components(projected)
    samples = [planes[:, 0], *downsample(planes[:, 1:], (2, 2)).unbind(1)]
    for plane, indices, tables in zip(samples, jpeg.indices, jpeg.tables, strict=True):
        assert steps_from_centres(plane, indices, tables).max() <= 0.5
    torch.testing.assert_close(physics(projected), y)
    torch.testing.assert_close(physics.project(x, y), x, atol=1e-3, rtol=0)
    # The angle to every other point of a convex set is obtuse at the nearest one alone.
    for other in (x, y, physics.project(start + torch.randn_like(x) / 20, y)):
        assert ((to_components(start) - planes) * (to_components(other) - planes)).sum() <= 0


def test_deepinv_reconstructor_and_plug_and_play(adapter, tmp_path, monkeypatch):
    data, physics = encode(photo(), quality=10), adapter.JPEG(quality=10)
    found = adapter.Reconstructor("fast")(pillow_decode(data)[None], physics)[0]
    assert psnr(found + 1e-7, lerag.decode(data, "fast", "cpu")) > 45
    monkeypatch.chdir(tmp_path)
    scene().save("original.png")
    names = sample("import deepinv")
    x, plain = names["x"], psnr(names["y"].clamp(0, 1), names["x"])
    assert psnr(names["ours"], x) > psnr(names["theirs"].clamp(0, 1), x) > plain + 0.2


@pytest.fixture
def node(tmp_path):
    path = shutil.copy(ROOT / "lerag_torch/integrations/comfyui.py", tmp_path / "lerag.py")
    spec = importlib.util.spec_from_file_location(str(tmp_path / "lerag"), path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    (found,) = module.NODE_CLASS_MAPPINGS.values()
    return found


def test_the_comfyui_node_frees_memory_shows_progress_and_can_be_stopped(node, monkeypatch):
    events = []

    def stop_in_the_second_frame():
        if 100 in events:
            raise InterruptedError

    manager = SimpleNamespace(
        get_torch_device=lambda: torch.device("cpu"),
        free_memory=lambda size, device: events.append(device.type),
        throw_exception_if_processing_interrupted=stop_in_the_second_frame,
    )
    bar = SimpleNamespace(update_absolute=events.append)
    helpers = SimpleNamespace(ProgressBar=lambda total: events.append(f"of {total}") or bar)
    monkeypatch.setitem(sys.modules, "comfy.model_management", manager)
    monkeypatch.setitem(sys.modules, "comfy.utils", helpers)
    with pytest.raises(InterruptedError):
        node().restore(torch.rand(2, 100, 1500, 3), strength=0)
    assert events[:2] == ["cpu", "of 200"] and events[-1] == 100


def test_the_comfyui_node_loads_and_runs_as_comfyui_would(node):
    inputs = node.INPUT_TYPES()["required"]
    assert (inputs["image"], node.RETURN_TYPES) == (("IMAGE",), ("IMAGE",))
    batch = torch.stack([GRIDLESS, GRIDLESS.flip(2)]).permute(0, 2, 3, 1)
    for strength, meant in ((inputs["strength"][1]["default"], None), (0, 0)):
        with torch.inference_mode():
            (found,) = getattr(node(), node.FUNCTION)(image=batch, strength=strength)
        expected = lerag.restore(GRIDLESS.flip(2), strength=meant).cpu().permute(1, 2, 0)
        np.testing.assert_allclose(found[1], expected, atol=1e-5)
