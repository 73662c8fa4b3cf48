import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from samples import encode, libjpeg_encode, photo

import lerag_torch as lerag
from lerag_torch.evaluation.metrics import outside_bins
from lerag_torch.model import tiling
from lerag_torch.model.presets import PRESETS
from lerag_torch.support.cores import side_by_side

FILES = {
    "gray, wide": encode(photo(21, 330, "L"), quality=5),
    "4:2:0, tall": encode(photo(437, 19), quality=10),
    "4:2:0, fine": encode(photo(40, 437), quality=95),
    "unlike chroma": libjpeg_encode(photo(9, 350), [[2, 2], [1, 2], [2, 1]], quality=20),
}


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("name", FILES)
def test_tiles_leave_no_seam(preset, name, device):
    whole = lerag.decode(FILES[name], preset, device)
    tiled = lerag.decode(FILES[name], preset, device, tile_size=120)
    torch.testing.assert_close(tiled, whole, atol=1 / 255, rtol=0)


def test_a_grid_of_tiles_keeps_the_bins():
    model, jpeg = (
        lerag.LERaG.from_preset("fast"),
        lerag.read_jpeg(encode(photo(250, 231), quality=8)),
    )
    tiled, components = tiling.tiled_components(model, jpeg, 90)
    torch.testing.assert_close(tiled, model(jpeg)[0].detach(), atol=1 / 255, rtol=0)
    assert outside_bins(components, jpeg) == 0


@pytest.mark.parametrize("name", FILES)
@torch.no_grad()
def test_tiled_components_are_the_whole_ones_with_their_padding(name):
    model, jpeg = lerag.LERaG.from_preset("fast"), lerag.read_jpeg(FILES[name])
    _, components = tiling.tiled_components(model, jpeg, 90)
    for tiled, whole in zip(components, model.components(jpeg), strict=True):
        torch.testing.assert_close(tiled, whole.view_as(tiled), atol=1, rtol=0)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


def test_cores_take_an_item_each_and_share_the_odd_one(two_threads):
    def work(item):
        is_caller = threading.current_thread() is threading.main_thread()
        return item, is_caller, torch.get_num_threads(), torch.is_grad_enabled()

    expected = [(n, False, 1, False) for n in range(4)] + [(4, True, 2, False)]
    assert list(side_by_side(work, range(5))) == expected
    with ThreadPoolExecutor(1) as later:
        assert later.submit(torch.get_num_threads).result() == 2
    with pytest.raises(ZeroDivisionError):
        list(side_by_side(lambda item: 1 / item, range(4)))


@pytest.mark.parametrize("function", [lerag.decode, lerag.restore])
def test_tiles_on_two_cores_give_the_same_image(function, two_threads):
    found = function(FILES["4:2:0, tall"], "fast", "cpu", tile_size=90)
    torch.set_num_threads(1)
    torch.testing.assert_close(found, function(FILES["4:2:0, tall"], "fast", "cpu", tile_size=90))


def test_a_worker_with_several_cores_starts_no_workers_of_its_own(two_threads):
    def work(_):
        helpers = set(side_by_side(lambda _: threading.current_thread(), range(2)))
        return torch.get_num_threads(), helpers == {threading.current_thread()}

    torch.set_num_threads(8)
    assert list(side_by_side(work, range(4))) == [(2, True)] * 4


def test_paper_on_two_cores_gives_the_same_image_and_can_feed_autograd(two_threads):
    model, jpeg = lerag.LERaG.from_preset("paper"), lerag.read_jpeg(encode(photo(96, 96, "L")))
    # Both without autograd, whose operators round otherwise and can tip OMP to another atom.
    with torch.no_grad():
        found = model(jpeg)
        torch.set_num_threads(1)
        alone = model(jpeg)
    torch.testing.assert_close(found, alone, atol=0.1 / 255, rtol=0)
    assert not found.is_inference()


def test_tile_size_follows_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 0)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 0)
    sides = []
    for free in (0, 2 << 30, 8 << 30, 1 << 40):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _, free=free: (free, 1 << 40))
        sides.append(tiling.tile_side(torch.device("cuda")))
    assert sides == [256, 1024, 2048, 4096]
