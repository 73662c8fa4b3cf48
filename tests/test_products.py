"""The ways that products and functions take on a CPU, against NumPy and SciPy in float64."""

import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import torch
from counting import counting
from samples import encode, scene

import lerag_torch as lerag
from lerag_torch.history.record import Box
from lerag_torch.jpeg.dct import block_dct
from lerag_torch.jpeg.sampling import interpolate
from lerag_torch.model.layers.cells import add_linear_, join_cells, linear, read_blocks
from lerag_torch.support import products
from lerag_torch.support.functions import exp, piecewise_log_, tanh_of_half_
from lerag_torch.support.products import product
from lerag_torch.support.windows import Window, cut

needs_both = pytest.mark.skipif(
    not (torch.backends.mkl.is_available() and torch.backends.mkldnn.is_available()),
    reason="this torch has no choice between MKL and oneDNN",
)


@pytest.fixture(autouse=True)
def wide_cores(monkeypatch):
    """Any CPU can take the way that only some gain from."""
    monkeypatch.setattr(products, "_IS_WIDE_AMD", True)


def random(*shapes):
    generator = torch.manual_seed(0)
    return [torch.randn(shape, generator=generator) for shape in shapes]


@needs_both
@pytest.mark.parametrize("shape", [(4099, 67), (3, 1401, 67), (2, 3, 1, 701, 67), (4099, 1, 67)])
@torch.no_grad()
def test_onednn_gives_the_product(shape):
    features, wide, bias, total = random(shape, (33, 80), 33, (*shape[:-1], 33))
    weight = wide[:, 5:72]
    expected = features.double().numpy() @ weight.double().numpy().T
    with counting() as counts:
        alone, added = product(features, weight, bias), add_linear_(total.clone(), features, weight)
    assert counts["mkldnn_convolution"] == 2 and alone.is_contiguous()
    np.testing.assert_allclose(alone, expected + bias.numpy(), atol=1e-4)
    np.testing.assert_allclose(added, expected + total.numpy(), atol=1e-4)


@pytest.fixture(params=["none", "bf16"])
def conv_precision(request):
    setting = torch.backends.mkldnn.conv
    before, setting.fp32_precision = setting.fp32_precision, request.param
    yield
    setting.fp32_precision = before


@pytest.mark.usefixtures("conv_precision")
@torch.no_grad()
def test_the_dct_is_exact_whatever_convolutions_may_round():
    planes = random((1, 1, 384, 512))[0] * 60
    blocks = planes.double().numpy().reshape(48, 8, 64, 8).swapaxes(1, 2)
    expected = scipy.fft.dctn(blocks, axes=(2, 3), norm="ortho").reshape(48, 64, 64)
    np.testing.assert_allclose(block_dct(planes)[0, 0], expected, atol=1e-3)


@needs_both
@torch.no_grad()
def test_large_planes_are_transformed_where_they_lie():
    planes, steps = random((2, 3, 136, 200), (1, 1, 1, 1, 64))
    blocks = planes.double().numpy().reshape(2, 3, 17, 8, 25, 8).swapaxes(3, 4)
    expected = scipy.fft.dctn(blocks, axes=(4, 5), norm="ortho").reshape(2, 3, 17, 25, 64)
    with counting() as counts:
        found = block_dct(planes, steps.exp())
    assert counts["mkldnn_convolution"] == 1
    np.testing.assert_allclose(found * steps.exp(), expected, atol=1e-5)


def test_only_the_shared_models_keep_what_follows_from_their_weights():
    jpeg = lerag.read_jpeg(data := encode(scene(), quality=20))
    own = lerag.LERaG.from_preset("fast").requires_grad_(False)
    lerag.decode(data, "fast", "cpu")
    with torch.no_grad():
        with counting() as counts:
            shared = lerag.decode(data, "fast", "cpu")
        assert counts["flip"] == 0
        torch.testing.assert_close(own(jpeg)[0], shared, atol=1e-5, rtol=0)
        own.luma.stages[0].sparse.synthesis.data.zero_()
        assert (own(jpeg)[0] - shared).abs().max() > 1 / 255


@pytest.mark.parametrize("dtype", [torch.int8, torch.float32])
def test_windows_repeat_the_edges_of_their_boxes(dtype):
    planes = (random((2, 4, 9, 11))[0] * 20).to(dtype)[:, 1:]
    windows = [Window(1, (0, 2), Box(2, 3, 4, 5)), Window(0, (5, 6), Box(5, 6, 4, 5))]
    expected = [
        np.pad(planes[1, :, 2:6, 3:8], ((0, 0), (2, 1), (1, 2)), "edge"),
        np.pad(planes[0, :, 5:, 6:], ((0, 0), (0, 3), (0, 3)), "edge"),
    ]
    np.testing.assert_array_equal(cut(planes, windows, (7, 8)), expected)


@pytest.mark.parametrize("size", [(6, 10), (7, 10), (2, 2)])
@torch.no_grad()
def test_blocks_are_read_as_by_a_linear_layer(size):
    (cells,), layer = random((3, *size, 5)), linear(20, 7)
    expected = layer(join_cells(cells[:, : size[0] // 2 * 2]))
    torch.testing.assert_close(read_blocks(cells, layer.weight, layer.bias), expected)


@needs_both
def test_decode_gives_the_same_pixels_without_onednn(monkeypatch):
    data = encode(scene().resize((400, 384)), quality=20)
    with counting() as counts:
        fast = lerag.decode(data, device="cpu")
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    with counting() as without:
        plain = lerag.decode(data, device="cpu")
    assert counts["mkldnn_convolution"] > 0 == without["mkldnn_convolution"]
    assert (fast - plain).abs().max() < 0.01 / 255


@pytest.mark.parametrize("with_gradients", [False, True])
def test_the_quick_functions_agree_with_numpy(with_gradients):
    values = torch.linspace(-30, 30, 601)
    exact = values.double().numpy()
    with torch.set_grad_enabled(with_gradients):
        np.testing.assert_allclose(exp(values, -0.5), np.exp(-0.5 * exact), rtol=3e-6)
        np.testing.assert_allclose(tanh_of_half_(values, 3), 3 * np.tanh(exact / 2), atol=1e-6)


def test_the_quick_functions_have_true_gradients():
    values = torch.linspace(-3, 3, 7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: exp(tanh_of_half_(x.clone(), x), 2), values)
    assert torch.autograd.gradcheck(lambda x: piecewise_log_(x.exp() * 1.1), values)


@pytest.mark.parametrize("with_gradients", [False, True])
def test_the_piecewise_logarithm_joins_the_powers_of_two(device, with_gradients):
    knots = 2.0 ** np.arange(-5, 21)
    values = torch.tensor(
        np.concatenate([knots, np.geomspace(0.05, 1e6, 999)]), dtype=torch.float32
    )
    expected = np.interp(values.numpy(), knots, np.log(knots))
    with torch.set_grad_enabled(with_gradients):
        np.testing.assert_allclose(piecewise_log_(values.to(device)).cpu(), expected, atol=3e-5)


@pytest.mark.parametrize(("mode", "order"), [("nearest", 0), ("bilinear", 1)])
@pytest.mark.parametrize("shape", [(2, 3, 71, 183), (1, 1, 1, 40000), (1, 1, 40000, 1)])
@torch.no_grad()
def test_large_planes_are_doubled_as_by_scipy(shape, mode, order):
    planes = random(shape)[0].contiguous(memory_format=torch.channels_last)
    expected = scipy.ndimage.zoom(planes, (1, 1, 2, 2), order=order, mode="nearest", grid_mode=True)
    with counting() as counts:
        found = interpolate(planes, (2, 2), mode)
    assert counts["complex"] == 1
    np.testing.assert_allclose(found, expected, atol=1e-5)
