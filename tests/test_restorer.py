"""`Restorer`: batches, what they cost, and training."""

from functools import cache

import pytest
import torch
from counting import counting
from samples import cropped, encode, photo, pillow_decode, psnr, reopened, scene, tensor
from torch._subclasses import FakeTensorMode
from torch.utils._pytree import tree_map
from torch.utils.data import DataLoader

import lerag_torch as lerag
from lerag_torch.cli.main import main
from lerag_torch.model.storage.files import SHIPPED

SIDE = 160


@cache
def travelled(route, number):
    """Pixels whose table, offset and strength depend on `number`."""
    first = reopened(scene(), quality=14 + 2 * number)
    image = {
        "clean": lambda: cropped(scene(), number, number),
        "once": lambda: first,
        "cropped": lambda: reopened(cropped(first, 1 + number % 7, 3 + number), quality=92),
        "resized": lambda: first.resize((300 + 12 * number, 280 + 11 * number)),
        "turned": lambda: cropped(first.rotate(3 + number / 4, 3), 24, 24),
        "shrunk": lambda: reopened(scene().resize((330, 330)), quality=6 + number // 2).resize(
            (170, 170)
        ),
    }[route]()
    return tensor(image.crop((0, 0, SIDE, SIDE)))


ROUTES = ["once", "cropped", "resized", "shrunk"]
TURNED = [travelled("turned", number) for number in (0, 9)]


def mixed(count):
    return torch.stack([travelled(ROUTES[n % 4], n // 4) for n in range(count)])


@pytest.fixture(scope="module")
def restorer():
    return lerag.Restorer.from_preset("fast").requires_grad_(False)


def test_a_batch_gives_each_image_what_restore_gives_it(restorer):
    images = torch.stack([*mixed(8), *TURNED, travelled("clean", 0)])
    histories, restored = restorer.analyse(images), restorer(images)
    assert all(isinstance(each, lerag.History) for each in histories)
    assert {each.route for each in histories} == {"clean", "once", "earlier grid", "grid-free"}
    assert torch.equal(restorer(images, histories), restored)
    assert torch.equal(restored[-1], images[-1])
    for image, found in zip(images, restored, strict=True):
        assert psnr(found + 1e-7, lerag.restore(image, "fast", "cpu")) > 55


@pytest.mark.parametrize("route", [*ROUTES, "turned", "mixed"])
def test_calls_hardly_grow_with_the_batch(route, restorer):
    def counts(count):
        images = (
            mixed(count)
            if route == "mixed"
            else torch.stack([travelled(route, n) for n in range(count)])
        )
        with counting() as of_analysis:
            histories = restorer.analyse(images)
        with counting() as given:
            restorer(images, histories)
        return given, given + of_analysis

    counts(4)  # Builds the constants.
    (few, few_whole), (many, many_whole) = counts(4), counts(16)
    assert many["calls"] <= 1.3 * few["calls"] and many_whole["calls"] <= 1.5 * few_whole["calls"]
    assert many["reads"] == 0 < many_whole["reads"] < 60


@pytest.mark.parametrize("preset", ["best", "balanced", "fast"])
def test_on_cuda_the_decoder_reads_nothing_and_builds_constants_once(preset):
    model, jpeg = lerag.LERaG.from_preset(preset), lerag.compress(mixed(2)[..., :32, :32], 20)

    def fake(real):
        return torch.empty(real.shape, dtype=real.dtype, device="cuda")

    with FakeTensorMode(), torch.no_grad():
        arguments = tree_map(fake, (dict(model.named_parameters()), (jpeg,)))
        with counting() as first:
            torch.func.functional_call(model, *arguments)
        with counting() as second:
            torch.func.functional_call(model, *arguments)
    assert (first["cos"], second["cos"], second["reads"]) == (1, 0, 0)


def test_every_route_runs_on_another_device_given_the_histories(restorer):
    images = torch.stack([*mixed(8), *TURNED])
    histories, images = restorer.analyse(images), images.to("meta").requires_grad_()
    elsewhere = lerag.Restorer.from_preset("fast").to("meta")
    elsewhere(images, histories, strength=60).sum().backward()
    assert images.grad.is_meta


def test_the_default_device_changes_nothing():
    sources = [
        encode(photo(), quality=20),
        encode(photo(), "TIFF"),
        reopened(photo(), quality=20),
        TURNED[0],
        *mixed(4),
    ]

    def results():
        found = [lerag.restore(each, "fast", "cpu") for each in sources]
        found += [
            *lerag.restore_many(sources, "fast", "cpu"),
            lerag.decode(sources[0], "paper", "cpu"),
        ]
        return [
            *found,
            lerag.Restorer.from_preset("fast")(sources[-1][None]),
            lerag.Restore("fast", quality=20)(sources[3]),
        ]

    expected = results()
    torch.set_default_device("meta")
    try:
        found = results()
    finally:
        torch.set_default_device(None)
    torch.testing.assert_close(found, expected)


def test_a_loader_of_mixed_files_feeds_it(restorer):
    files = [encode(photo(40, 56), quality=20), encode(photo(33, 70, "L"), quality=30)]
    samples = [(lerag.read_jpeg(data), pillow_decode(data), 7) for data in files]
    ((jpegs, pixels, labels),) = DataLoader(samples, 2, collate_fn=lerag.collate)
    assert labels.tolist() == [7, 7]
    torch.testing.assert_close(restorer(jpegs), [lerag.restore(f, "fast", "cpu") for f in files])
    torch.testing.assert_close(restorer(pixels), [lerag.restore(p, "fast", "cpu") for p in pixels])


def test_wrong_arguments(restorer):
    images = mixed(2)
    histories = restorer.analyse(images)
    for arguments, message in [
        ((images[0],), "a batch"),
        ((images, histories[:1]), "1 histories for 2 images"),
        ((images[..., :99], histories), "of an image of size"),
        ((images * 255,), r"in \[0, 1\]"),
        ((images[:1], [lerag.analyse(encode(photo(SIDE, SIDE)))]), "coefficients"),
    ]:
        with pytest.raises(ValueError, match=message):
            restorer(*arguments)


@pytest.mark.parametrize(
    ("route", "part"),
    [
        ("once", "decoder"),
        ("resized", "decoder"),
        ("shrunk", "grid_free"),
        ("shrunk", "estimator"),
        ("turned", "grid_free"),
    ],
)
def test_each_route_trains_its_parts(route, part):
    model, images = (
        lerag.Restorer.from_preset("fast"),
        torch.nn.Parameter(travelled(route, 0)[None]),
    )
    model(images).square().sum().backward()
    reached = [
        each.grad is not None and each.grad.any()
        for name, each in getattr(model, part).named_parameters()
        if not name.startswith("locator.")
    ]
    assert sum(reached) > 0.8 * len(reached) and images.grad.any()


def test_one_file_holds_a_tuned_restorer_for_every_use(tmp_path):
    model, images = lerag.Restorer.from_preset("fast"), mixed(4)
    before, optimizer = model(images), torch.optim.Adam(model.parameters(), 3e-4)
    before.mean().backward()
    optimizer.step()
    model.save_weights(path := tmp_path / "mine.safetensors")
    with torch.no_grad():
        expected = model(images)
        assert torch.equal(lerag.Restorer.from_weights(path)(images), expected)
        assert torch.equal(lerag.Restore(weights=path)(images), expected)
    for image, old, new in zip(images, before, expected, strict=True):
        found = lerag.restore(image, device="cpu", weights=path)
        assert psnr(found + 1e-7, new) > psnr(found, old.detach()) + 6
    lerag.save(images[3], source := tmp_path / "a.png")
    assert main(["restore", str(source), "--weights", str(path), "--preset", "best"]) == 0
    assert psnr(pillow_decode((tmp_path / "a.restored.png").read_bytes()), expected[3]) > 52


def test_a_small_decoder_gets_the_small_restorer_unless_a_preset_is_named():
    image, decoder = travelled("shrunk", 0), SHIPPED / "fast.safetensors"
    assert torch.equal(lerag.restore(image, weights=decoder), lerag.restore(image, "fast"))
    assert torch.equal(lerag.restore(image, "balanced", weights=decoder), lerag.restore(image))
    expected = lerag.Restore(preset="fast")(image)
    assert torch.equal(lerag.Restore(lerag.LERaG.from_preset("fast"))(image), expected)


def test_restore_told_a_quality_runs_as_one_batch():
    module, images = lerag.Restore("fast", quality=14), travelled("once", 0).expand(16, -1, -1, -1)
    module(images[:1])
    with counting() as few:
        module(images[:4])
    with counting() as many:
        restored = module(torch.nn.Parameter(images))
    assert many["calls"] <= 1.3 * few["calls"] and type(restored) is torch.Tensor
