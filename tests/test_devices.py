"""What can be proved about accelerators and compilers without having a GPU."""

import re
import shutil

import pytest
import torch
from samples import encode, photo, steps_from_centres, tensor
from torch._inductor.utils import run_and_get_code
from torch._subclasses import FakeTensorMode
from torch.utils._pytree import tree_map

import lerag_torch as lerag
from lerag_torch.jpeg import dct
from lerag_torch.model import compilation
from lerag_torch.model.compilation import compile_loop
from lerag_torch.model.presets import PRESETS
from lerag_torch.pipeline import models

JPEG = lerag.compress(tensor(photo(24, 32))[None], 20)


@pytest.fixture(params=PRESETS)
def preset(request):
    return request.param


def traceable(preset, iterations=1):
    small = {"fixed_steps": True, "iterations": iterations, "max_atoms": 3, "qp_steps": 2}
    model = lerag.LERaG.from_preset(preset, **(small if preset == "paper" else {}))
    for loop in model.children():  # Further views would only repeat the same code.
        loop.views = loop.views[-1:]
    return model


@torch.no_grad()
def test_forward_on_fake_cuda_has_no_stray_tensor_or_host_read(preset):
    model = traceable(preset)

    def fake(real):
        return torch.empty(real.shape, dtype=real.dtype, device="cuda")

    with FakeTensorMode():
        parameters = tree_map(fake, dict(model.named_parameters()))
        images = torch.func.functional_call(model, parameters, (tree_map(fake, JPEG),))
    assert (images.device.type, images.shape) == ("cuda", (1, 3, 24, 32))


def test_backward_on_meta(preset):
    model = traceable(preset, iterations=3).to("meta")
    images = torch.empty(2, 3, 24, 32, device="meta", requires_grad=True)
    model(lerag.compress(images, 20)).sum().backward()
    assert all(each.grad.is_meta for each in (images, *model.parameters()))


@torch.no_grad()
def test_one_graph_and_export(preset):
    model, other = traceable(preset), lerag.compress(tensor(photo(24, 32))[None].flip(3), 60)
    for loop in model.children() if preset != "paper" else ():
        del loop.stages[2:]  # The first two already have every kind of step.
    compiled = torch.compile(model, fullgraph=True, backend="eager", dynamic=False)
    torch.testing.assert_close(compiled(JPEG), model(JPEG))
    torch.testing.assert_close(torch.export.export(model, (JPEG,)).module()(other), model(other))


@torch.no_grad()
def test_fixed_steps_give_the_same_image():
    fixed = lerag.LERaG.from_preset("paper", fixed_steps=True).double()
    torch.testing.assert_close(fixed(JPEG), lerag.LERaG.from_preset("paper").double()(JPEG))


@torch.no_grad()
def test_bins_hold_under_autocast_and_reduced_matmuls(preset, device):
    model = lerag.LERaG.from_preset(preset).to(device)
    images = tensor(photo(24, 32))[None].to(device)
    exact, jpeg = dct.block_dct(images * 255), lerag.compress(images, 100)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type, torch.bfloat16):
            torch.testing.assert_close(dct.block_dct(images * 255), exact, atol=1e-3, rtol=0)
            components = model.components(jpeg)
    finally:
        torch.set_float32_matmul_precision("highest")
    for plane, indices, tables in zip(components, jpeg.indices, jpeg.tables, strict=True):
        assert steps_from_centres(plane, indices, tables).max() <= 0.5


def test_the_dct_avoids_tf32_on_cuda():
    assert not dct._matmul_may_round("cuda")
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        assert dct._matmul_may_round("cuda")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_compiled_code_takes_float64_for_the_dct_only_under_tf32():
    graphs = []
    compiled = torch.compile(dct.block_dct, backend=lambda graph, _: graphs.append(graph) or graph)
    with FakeTensorMode():
        planes = torch.empty(1, 8, 8, device="cuda")
        compiled(planes)
        torch.backends.cuda.matmul.allow_tf32 = True
        try:
            compiled(planes)
        finally:
            torch.set_float32_matmul_precision("highest")
    assert ["double" in each.code for each in graphs] == [False, True]


def test_a_recurring_shape_is_replayed_and_its_results_are_copied_out(monkeypatch):
    """The stand-in spoils each result at its next call, as a CUDA graph may."""
    given, files = [], [encode(photo(*size, "L")) for size in ((200, 200), (208, 200))]

    def replaying(function, options, **_):
        def replay(stage, estimate):
            for old in given:
                old.planes.zero_(), old.memory.state.zero_(), old.memory.offsets.zero_()
            given.append(function(stage, estimate))
            return given[-1]

        wanted = torch._inductor.list_mode_options("reduce-overhead")
        return replay if wanted.items() <= options.items() else function

    monkeypatch.setattr(torch, "compile", replaying)
    monkeypatch.setattr(compilation, "_can_replay", lambda _: True)
    monkeypatch.setattr(compilation, "_ITERATIONS_BEFORE_A_GRAPH", 2)
    model = lerag.LERaG.from_preset("fast")
    compile_loop(model.luma, any_size=True)
    with torch.no_grad():
        for data in (*files, files[0], files[0]):
            assert torch.equal(model(lerag.read_jpeg(data))[0], lerag.decode(data, "fast", "cpu"))
    assert len(given) == 4


@pytest.fixture
def fresh_compiler():
    torch.compiler.reset()
    models._shared.cache_clear()
    yield
    models._shared.cache_clear()


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_compiled_code_serves_every_size(fresh_compiler):
    files = [
        encode(photo(*size, "L"), quality=10)
        for size in ((200, 200), (300, 130), (150, 333), (5, 9))
    ]
    lerag.decode(files[0], "fast", "cpu", compile=True)
    with torch.compiler.set_stance("fail_on_recompile"):
        for data in files:
            compiled = lerag.decode(data, "fast", "cpu", compile=True)
            torch.testing.assert_close(
                compiled, lerag.decode(data, "fast", "cpu"), atol=1e-4, rtol=0
            )


@pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")
def test_compiled_chroma_gives_the_eager_gradients_and_keeps_features_last(fresh_compiler):
    model = lerag.LERaG.from_preset("fast")
    model.chroma.checkpointing = False

    def gradients():
        return torch.autograd.grad(model(JPEG).square().sum(), list(model.chroma.parameters()))

    eager = gradients()
    compile_loop(model.chroma, any_size=False)
    compiled, sources = run_and_get_code(gradients)
    torch.testing.assert_close(compiled, eager, atol=1e-4, rtol=1e-3)
    assert not model.chroma.iterate.failed
    # Buffers on a square grid of cells, and the stride of their features.
    pattern = r"empty_strided_cpu\(\(\d+, (\d+), \1, (?:32|64|96)\), \(\d+, \d+, \d+, (\d+)\)"
    assert {stride for _, stride in re.findall(pattern, "".join(sources))} == {"1"}


def test_compilation_falls_back_without_a_compiler(fresh_compiler):
    data = encode(photo(200, 200, "L"))
    missing = {"cpp.cxx": (None, "no-such-compiler"), "force_disable_caches": True}
    with (
        torch._inductor.config.patch(missing),
        pytest.warns(RuntimeWarning, match="without compil"),
    ):
        image = lerag.decode(data, "fast", "cpu", compile=True)
    assert torch.equal(image, lerag.decode(data, "fast", "cpu"))
