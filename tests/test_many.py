"""Many files at once, and the kinds of input and output that pipelines have."""

import io
import itertools
import random

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw
from samples import cropped, encode, exif, photo, pillow_decode, psnr, reopened, scene, tensor

import lerag_torch as lerag
from lerag_torch.model import tiling
from lerag_torch.pipeline import stream

DATA = encode(photo(), quality=20)


def thumbnails(count):
    rng = random.Random(0)
    return [
        encode(
            photo(rng.randint(1, 96), rng.randint(1, 96), rng.choice(("RGB", "RGB", "RGB", "L"))),
            quality=rng.randint(5, 95),
            subsampling=rng.choice((2, 2, 2, 1, 0)),
        )
        for _ in range(count)
    ]


@pytest.mark.parametrize(
    ("preset", "count"), [("fast", 80), ("balanced", 24), ("best", 3), ("paper", 3)]
)
def test_mixed_sizes_give_the_pixels_of_single_calls(preset, count, device):
    files = thumbnails(count)
    expected = [lerag.decode(data, preset, device) for data in files]
    found = list(lerag.decode_many(files, preset, device))
    torch.testing.assert_close(found, expected, atol=0.02 / 255, rtol=0)


def test_webp_files_of_mixed_sizes_give_the_pixels_of_single_calls():
    files = [encode(photo(*size), "WEBP", quality=15) for size in [(150, 100), (120, 135)]]
    for file, found in zip(files, lerag.restore_many(files, "fast", "cpu"), strict=True):
        assert lerag.analyse(file).route == "grid-free"
        assert (found - lerag.restore(file, "fast", "cpu")).abs().max() < 0.01 / 255


def test_restore_many_takes_every_kind_of_source():
    first = reopened(scene(), quality=20)
    images = [
        scene(),
        first.copy(),
        cropped(first, 3, 45),
        first.resize((200, 187)),
        first.rotate(4, 3),
        cropped(first.rotate(5, 3), 30, 9),
    ]
    sources = [
        *images,
        *(encode(each, quality=88) for each in images),
        np.array(first),
        tensor(first)[:, 8:],
    ]
    expected = [lerag.restore(each, "fast", "cpu") for each in sources]
    torch.testing.assert_close(
        list(lerag.restore_many(sources, "fast", "cpu")), expected, atol=0.5 / 255, rtol=0
    )


def test_small_files_share_batches_and_one_that_fails_there_fails_alone(monkeypatch):
    sizes, together = [], tiling.restore_together

    def failing(models, works):
        sizes.append(len(works))
        if any(work.picture.size == (50, 50) for work in works):
            raise RuntimeError("out of memory")
        return together(models, works)

    monkeypatch.setattr(tiling, "restore_together", failing)
    files = [encode(photo(side, side)) for side in range(40, 60)]
    found = list(lerag.decode_many(files, "fast"))
    assert sizes[0] > 8 and isinstance(found.pop(10), RuntimeError)
    assert [each.shape[1] for each in found] == [*range(40, 50), *range(51, 60)]


def test_a_bad_file_gives_its_error_in_its_place(tmp_path):
    sources = [DATA, DATA[:-99], tmp_path / "missing.jpg", io.BytesIO(b"text"), DATA]
    first, *errors, last = lerag.decode_many(sources, "fast", output="numpy")
    assert list(map(type, errors)) == [lerag.JpegError, FileNotFoundError, lerag.JpegError]
    assert np.array_equal(first, last) and first.shape == (48, 64, 3)
    with pytest.raises(TypeError, match="several sources"):
        lerag.decode_many("a.jpg")
    with pytest.raises(ValueError, match="preset must be"):
        lerag.restore_many([], "quick")


@pytest.mark.parametrize(("waiting_pixels", "most"), [(25e6, 200), (48 * 64, 70)])
def test_sources_are_taken_lazily(waiting_pixels, most, monkeypatch):
    monkeypatch.setattr(stream, "_WAITING_PIXELS", waiting_pixels)
    taken = itertools.count()

    def sources():
        while True:
            next(taken)
            with io.BytesIO(DATA) as file:
                yield file

    results = lerag.decode_many(sources(), "fast")
    assert next(taken) == 0
    assert next(results).shape == (3, 48, 64)
    results.close()
    assert next(taken) < most


@pytest.mark.parametrize("shape", [(48, 64), (48, 64, 1), (48, 64, 3), (48, 64, 4)])
@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), (">u2", 65535), ("f8", 1)])
def test_arrays_come_back_at_their_own_depth(dtype, white, shape):
    array = (np.random.default_rng(0).random(shape) * white).astype(dtype)[::-1]
    found = lerag.restore(array, "fast", strength=0, output="numpy")
    assert (found.shape, found.dtype.str[1:]) == (shape, dtype[-2:].replace("f8", "f4"))
    np.testing.assert_allclose(found, array, atol=1e-6)


def test_outputs_agree():
    expected = (lerag.decode(DATA, "fast", "cpu") * 255).round().permute(1, 2, 0).numpy()
    assert np.array_equal(lerag.decode(DATA, "fast", output="numpy"), expected)
    image = lerag.restore(DATA, "fast", output="pil")
    assert image.mode == "RGB" and np.array_equal(image, expected)
    for source, options, message in [
        (DATA, {"output": "array"}, "output must be"),
        (np.zeros((3, 48, 64), "u1"), {}, "shape"),
        (np.zeros((48, 64), int), {}, "int64"),
    ]:
        with pytest.raises(ValueError, match=message):
            lerag.restore(source, "fast", **options)


def test_an_unedited_pillow_jpeg_keeps_its_coefficients(tmp_path):
    data = encode(photo(), qtables=[list(range(3, 67)), [9] * 64], exif=exif(Orientation=6))
    (path := tmp_path / "a.jpg").write_bytes(data)
    expected = lerag.restore(data, "fast", "cpu")
    (loaded := Image.open(path)).load()
    for image in (Image.open(io.BytesIO(data)), loaded):
        assert torch.equal(lerag.restore(image, "fast", "cpu"), expected)
    assert torch.equal(lerag.decode(loaded, "fast", "cpu"), expected)
    (without_file := Image.open(io.BytesIO(data))).load()
    assert lerag.analyse(without_file).compressions == lerag.analyse(data).compressions
    assert psnr(lerag.restore(without_file, "fast") + 1e-7, expected) > 45
    for image in (loaded, without_file):
        ImageDraw.Draw(image).line((0, 0, 30, 20), "lime")
        assert torch.equal(lerag.restore(image, "fast", "cpu", 0), tensor(image).rot90(-1, (1, 2)))
        with pytest.raises(lerag.JpegError, match="no unedited JPEG"):
            lerag.decode(image)


def test_restore_to_file_and_the_loader_that_restores(tmp_path):
    reopened(scene(), quality=20).convert("RGBA").save(path := tmp_path / "a.png")
    expected = lerag.restore(path, "fast", "cpu")
    lerag.restore_to_file(path, target := tmp_path / "b.png", "fast")
    torch.testing.assert_close(
        pillow_decode(target.read_bytes()), expected[:3], atol=0.51 / 255, rtol=0
    )
    assert torch.equal(lerag.ImageLoader("fast", restore=True)(path), expected[:3])
    assert torch.equal(lerag.ImageLoader("fast")(path), pillow_decode(path.read_bytes()))
    with pytest.raises(FileExistsError):
        lerag.restore_to_file(path, target)
