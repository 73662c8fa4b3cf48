"""What `restore` gives, on each route and from each kind of source."""

import io
import json
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageDraw
from samples import cropped, encode, exif, photo, pillow_decode, psnr, reopened, scene, tensor

import lerag_torch as lerag
from lerag_torch.cli.main import main


def history(route, mode="RGB"):
    """A file, and its original under the same edits."""
    truth, first = scene(mode), reopened(scene(mode), quality=20)
    return {
        "once": lambda: (encode(truth, quality=20), truth),
        "lossless": lambda: (encode(first, "PNG"), truth),
        "aligned": lambda: (encode(first, quality=85), truth),
        "cropped": lambda: (encode(cropped(first, 3, 13), quality=90), cropped(truth, 3, 13)),
        "cropped lossless": lambda: (encode(cropped(first, 9, 2), "PNG"), cropped(truth, 9, 2)),
        "faint": lambda: (encode(cropped(first, 4, 4), quality=35), cropped(truth, 4, 4)),
        "resized": lambda: (encode(first.resize((300, 280)), quality=85), truth.resize((300, 280))),
        "resized lossless": lambda: (
            encode(first.resize((200, 187)), "PNG"),
            truth.resize((200, 187)),
        ),
    }[route]()


HISTORIES = ["aligned", "cropped", "cropped lossless", "faint", "resized", "resized lossless"]


def gain(image, data, truth):
    return psnr(image, tensor(truth)) - psnr(pillow_decode(data), tensor(truth))


def test_one_save_gives_what_decode_or_from_pixels_gives(preset):
    data = encode(photo(), quality=20)
    assert torch.equal(lerag.restore(data, preset), lerag.decode(data, preset))
    pixels = pillow_decode(data)
    with torch.no_grad():
        expected = lerag.LERaG.from_preset(preset)(lerag.from_pixels(pixels))[0]
    torch.testing.assert_close(lerag.restore(pixels, preset, "cpu"), expected)


@pytest.mark.parametrize("mode", ["L", "RGB"])
@pytest.mark.parametrize("route", HISTORIES)
@pytest.mark.parametrize("preset", ["balanced", "fast"])
def test_earlier_damage_is_undone(preset, route, mode, device):
    data, truth = history(route, mode)
    found = gain(lerag.restore(data, preset, device), data, truth)
    assert found > 1
    if "lossless" not in route:
        assert found > gain(lerag.decode(data, preset, device), data, truth) + 0.15


@pytest.mark.parametrize("route", ["aligned", "cropped", "cropped lossless"])
def test_an_earlier_grid_keeps_most_of_the_first_gain(route):
    (data, truth), (first, original) = history(route), history("once")
    assert gain(lerag.restore(data), data, truth) > 0.75 * gain(
        lerag.decode(first), first, original
    )


def test_a_clean_picture_comes_back_as_it_came():
    assert torch.equal(lerag.restore(scene(), device="cpu"), tensor(scene()))


def test_what_was_added_after_the_save_is_left_alone():
    image = reopened(scene(), quality=15).copy()
    pen = ImageDraw.Draw(image)
    pen.rectangle((0, 160, 240, 224), (200, 210, 220))
    for top in (164, 180, 196):
        pen.text((4, top), "A caption that was never compressed at all", (30, 30, 90))
    restored = lerag.restore(image, "fast", "cpu")
    assert psnr(restored[:, 164:208, :200] + 1e-7, tensor(image)[:, 164:208, :200]) > 45
    truth = tensor(scene())[:, :150]
    assert psnr(restored[:, :150], truth) > psnr(tensor(image)[:, :150], truth) + 1


@pytest.mark.parametrize("route", ["once", "cropped", "resized", "resized lossless"])
def test_strength_runs_steadily_from_the_plain_picture(route):
    data, _ = history(route, "L")
    images = [lerag.restore(data, "fast", "cpu", strength) for strength in range(0, 101, 10)]
    torch.testing.assert_close(images[0], pillow_decode(data), atol=1.5 / 255, rtol=0)
    roughness = [
        float(each.diff(dim=1).abs().mean() + each.diff(dim=2).abs().mean()) for each in images
    ]
    assert roughness == sorted(roughness, reverse=True)
    chosen = lerag.analyse(data).strength
    automatic = lerag.restore(data, "fast", "cpu")
    assert torch.equal(lerag.restore(data, "fast", "cpu", chosen), automatic)
    assert psnr(lerag.restore(data, "fast", "cpu", chosen + 1), automatic) > 48


@pytest.mark.parametrize("route", ["lossless", *HISTORIES])
def test_tiles_leave_no_seam(route):
    data, _ = history(route)
    whole, tiled = (lerag.restore(data, "fast", "cpu", tile_size=side) for side in (None, 64))
    torch.testing.assert_close(tiled, whole, atol=1 / 255, rtol=0)


def test_gray_that_was_saved_as_colour_stays_gray_without_a_grid():
    image = reopened(scene("L"), quality=15).resize((300, 280)).convert("RGB")
    restored = lerag.restore(image, "fast")
    assert psnr(restored, tensor(image)) < 45
    assert (restored.amax(0) - restored.amin(0)).max() < 0.5 / 255


def test_every_kind_of_source(tmp_path):
    image = Image.open(io.BytesIO(history("resized lossless")[0]))
    image.save(path := tmp_path / "a.tif", compression="tiff_lzw")
    expected, pixels = lerag.restore(image, "fast"), tensor(image)
    lossless = io.BytesIO(encode(image, "WEBP", lossless=True))
    for source in (path, lossless, pixels, pixels.double(), (pixels * 255).round().byte()):
        torch.testing.assert_close(lerag.restore(source, "fast"), expected)
    with torch.inference_mode(), torch.autocast("cpu"):
        torch.testing.assert_close(lerag.restore(image, "fast"), expected)


@pytest.mark.parametrize("size", [(1, 1), (1, 40), (7, 9), (8, 8), (17, 300), (33, 24)])
@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA", "CMYK"])
def test_any_size_and_mode(mode, size):
    image = reopened(photo(*size), quality=20).convert(mode)
    channels = {"1": 1, "P": 3, "CMYK": 3}.get(mode, len(mode))
    for strength in (None, 50):
        restored = lerag.restore(image, "fast", strength=strength)
        assert restored.shape == (channels, *size)
        assert restored.min() >= 0 and restored.max() <= 1


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("channels", [1, 3, 4])
def test_16_bits_and_alpha_pass_through(channels, suffix, tmp_path):
    levels = np.random.default_rng(0).integers(0, 2**16, (20, 30, channels), np.uint16).squeeze()
    source, output = tmp_path / f"a.{suffix}", tmp_path / f"b.{suffix}"
    if suffix == "png":
        source.write_bytes(imagecodecs.png_encode(levels))
    else:
        tifffile.imwrite(source, levels, byteorder=">", compression="lzw")
    assert main(["restore", str(source), "-o", str(output), "--preset", "fast"]) == 0
    read = (
        tifffile.imread
        if suffix == "tif"
        else lambda path: imagecodecs.png_decode(path.read_bytes())
    )
    assert np.array_equal(read(output), levels)


@pytest.mark.parametrize("suffix", ["png", "tif", "webp"])
def test_alpha_and_orientation_beside_restored_colours(suffix, tmp_path):
    image = Image.open(io.BytesIO(history("resized lossless")[0]))
    colours = lerag.restore(image, "fast", "cpu").rot90(-1, (1, 2))
    image.putalpha(Image.linear_gradient("L").resize(image.size).point(lambda level: level or 1))
    image.save(
        source := tmp_path / f"a.{suffix}", exif=exif(Orientation=6), lossless=True, exact=True
    )
    expected = torch.cat([colours, tensor(image)[3:].rot90(-1, (1, 2))])
    torch.testing.assert_close(lerag.restore(source, "fast", "cpu"), expected)
    assert (
        main(
            ["restore", str(source), "--preset", "fast", "--format", suffix.replace("tif", "tiff")]
        )
        == 0
    )
    (output,) = tmp_path.glob("a.restored.*")
    torch.testing.assert_close(tensor(Image.open(output)), expected, atol=0.51 / 255, rtol=0)


FRAMES = {"save_all": True, "append_images": [photo().rotate(90)]}


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (encode(photo(), "PNG", **FRAMES), "animation of 2 frames"),
        (encode(photo(), "WEBP", **FRAMES), "animation of 2 frames"),
        (encode(photo(), "TIFF", **FRAMES), "2 pages"),
        (encode(photo(), "PNG")[:-500], "truncated or corrupt"),
        (encode(photo(), "WEBP")[:-100], "truncated|damaged"),
        (encode(photo(mode="F"), "TIFF"), "16 unsigned bits"),
        (encode(photo())[:-99], "truncated"),
        (b"\0\0\0\x18ftypheic" + bytes(20), "a HEIC"),
        (b"hello", "no known kind of image"),
        (b"", "empty"),
    ],
    ids=range(10),
)
def test_errors_name_the_file_and_the_cause(data, cause, tmp_path):
    (path := tmp_path / "bad.png").write_bytes(data)
    with pytest.raises(lerag.JpegError, match=f"bad.png: .*({cause})"):
        lerag.restore(path, "fast")


def test_wrong_arguments():
    pixels = tensor(photo())
    for source, options, message in [
        (pixels, {"strength": 101}, "from 0 to 100"),
        (pixels, {"strength": float("nan")}, "from 0 to 100"),
        (pixels[None], {}, "shape"),
        (pixels * 255, {}, r"in \[0, 1\]"),
        (pixels.long(), {}, "int64"),
        (encode(photo(), "PNG"), {"max_megapixels": 0.001}, "over the limit"),
    ]:
        with pytest.raises(ValueError, match=message):
            lerag.restore(source, "fast", **options)


@pytest.mark.parametrize("route", ["once", "cropped", "cropped lossless", "resized"])
def test_the_module_takes_the_same_routes_and_passes_gradients(route):
    pixels = pillow_decode(history(route)[0]).requires_grad_()
    restored = lerag.Restore("fast")(pixels)
    torch.testing.assert_close(restored, lerag.restore(pixels, "fast", "cpu"), atol=1e-4, rtol=0)
    restored.sum().backward()
    # Brightening the input must brighten the output about as much.
    assert float(pixels.grad.mean()) == pytest.approx(1, abs=0.2)


def test_the_module_takes_quality_100_and_keeps_its_state_dict():
    pixels, module = pillow_decode(encode(scene(), quality=100)), lerag.Restore("fast")
    assert psnr(module(pixels) + 1e-7, pixels) > 45
    assert list(module.state_dict()) == [f"model.{name}" for name in module.model.state_dict()]


def test_the_grid_free_route_passes_gradcheck():
    module = lerag.Restore("fast", strength=40).double()
    pixels = (
        (tensor(photo(16, 16)).double() * 0.5 + 0.25)
        .add(torch.rand(3, 16, 16) / 99)
        .requires_grad_()
    )
    assert torch.autograd.gradcheck(module, pixels, fast_mode=True)


def test_the_command_and_its_second_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("a.jpg").write_bytes(history("cropped")[0])
    scene().save("b.png")
    command = ["restore", ".", "--preset", "fast", "--compare"]
    assert main(command) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines == [
        "a.jpg: saved as JPEG at quality 20, then cropped or moved, "
        "then saved as JPEG at quality 90",
        "b.png: no JPEG damage found",
    ]
    assert torch.equal(tensor(Image.open("b.restored.png")), tensor(scene()))
    assert main([*command, "--skip-existing"]) == 0
    assert "0 restored, 2 skipped" in capsys.readouterr().err
    for _ in range(2):
        assert main(["restore", ".", "-o", "out", "--preset", "fast", "--strength", "7", "-f"]) == 0
        assert capsys.readouterr().out.count("; using 7") == 2

    assert main(["info", "--history", "--json", "."]) == 0
    first, second = (
        json.loads(line)["history"] for line in capsys.readouterr().out.splitlines()[:2]
    )
    assert [save["offset"] for save in first["compressions"]] == [[0, 0], [13, 3]]
    assert second == {"route": "clean", "compressions": [], "strength": 0, "regions": []}
