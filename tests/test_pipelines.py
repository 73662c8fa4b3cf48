import pytest
import torch
import torch.nn.functional as F
from samples import encode, exif, photo, pillow_decode, psnr, tensor
from torch import nn
from torch.utils.data import DataLoader
from torchvision import datasets, tv_tensors
from torchvision.transforms import v2

import lerag_torch as lerag


@pytest.mark.parametrize("quality", [10, 40, 75])
@pytest.mark.parametrize("layout", ["gray", "4:2:0", "4:2:2", "4:4:4"])
@torch.no_grad()
def test_from_pixels_finds_the_settings_and_costs_little(layout, quality, device):
    image = photo(157, 203, "L" if layout == "gray" else "RGB")
    data = encode(image, quality=quality, **({} if layout == "gray" else {"subsampling": layout}))
    stored, found = lerag.read_jpeg(data), lerag.from_pixels(pillow_decode(data).to(device))
    assert found.sampling == stored.sampling
    assert all(map(torch.equal, found.to("cpu").tables, stored.tables))
    model, truth = lerag.LERaG.from_preset("fast").to(device), tensor(image)
    assert psnr(model(found), truth) > psnr(model(stored.to(device)), truth) - 0.15


def test_from_pixels_takes_tables():
    data = encode(photo(mode="L"), qtables=[[23] * 64])
    stored = lerag.read_jpeg(data)
    found = lerag.from_pixels((pillow_decode(data) * 255).round().byte(), tables=stored.tables[0])
    assert torch.equal(found.indices[0], stored.indices[0].float())


def test_pixels_without_a_grid_are_refused():
    decoded = pillow_decode(encode(photo(128, 128), quality=20))
    for pixels in (tensor(photo(128, 128)), torch.rand(3, 64, 64), decoded[:, 3:, 2:]):
        with pytest.raises(lerag.JpegError, match="no JPEG grid"):
            lerag.from_pixels(pixels)
    with pytest.raises(ValueError, match="normalising"):
        lerag.from_pixels(decoded * 2 - 1)


def test_restore_in_sequential_and_compose():
    data = encode(photo(), quality=15)
    decoded, expected = pillow_decode(data), lerag.decode(data, "fast", "cpu")
    network = nn.Sequential(lerag.Restore("fast"), nn.Flatten())
    assert psnr(network(decoded.expand(2, -1, -1, -1))[1], expected.flatten() + 1e-7) > 45

    pixels, mask = (decoded * 255).round().byte(), tv_tensors.Mask(torch.ones(1, 48, 64))
    steps = v2.Compose([v2.ToImage(), lerag.Restore("fast"), v2.ToDtype(torch.float32, scale=True)])
    assert psnr(steps(pixels), expected) > 45
    image, target = v2.Compose([lerag.Restore("fast")])(tv_tensors.Image(pixels), {"mask": mask})
    assert (type(image), image.dtype) == (tv_tensors.Image, torch.uint8)
    assert target["mask"] is mask


def test_image_folder_loader(tmp_path):
    for name, image in (("cat/a.jpg", photo(mode="L")), ("dog/b.png", photo())):
        (tmp_path / name).parent.mkdir()
        image.save(tmp_path / name)
    dataset = datasets.ImageFolder(tmp_path, loader=lerag.ImageLoader("fast"))
    images, labels = next(iter(DataLoader(dataset, batch_size=2)))
    assert labels.tolist() == [0, 1]
    assert torch.equal(images[0, 2], lerag.decode(tmp_path / "cat/a.jpg", "fast", "cpu")[0])
    assert torch.equal(images[1], tensor(photo()))


def test_coefficients_collate_and_pin(monkeypatch):
    items = [(lerag.read_jpeg(encode(photo(), quality=quality)), quality) for quality in (10, 50)]
    jpeg, labels = next(iter(DataLoader(items, batch_size=2)))
    assert (len(jpeg), labels.tolist()) == (2, [10, 50])
    assert torch.equal(jpeg.tables[2][1:], items[1][0].tables[2])
    with pytest.raises(ValueError, match="must share"):
        next(iter(DataLoader([items[0][0], lerag.read_jpeg(encode(photo(8, 8)))], batch_size=2)))

    if not torch.cuda.is_available():  # Real pinning needs a driver.
        monkeypatch.setattr(torch.Tensor, "pin_memory", lambda self: self.to("meta"))
        monkeypatch.setattr(torch.Tensor, "is_pinned", lambda self: self.is_meta)
    pinned = torch.utils.data._utils.pin_memory.pin_memory(jpeg)
    assert all(each.is_pinned() for each in (*pinned.indices, *pinned.tables))


def test_a_model_trains_through_the_decoder(preset, device):
    images = tensor(photo(16, 16))[None].to(device)
    encoder = nn.Conv2d(3, 3, 1).to(device)
    decoder = lerag.LERaG.from_preset(preset).requires_grad_(False).to(device)
    optimizer, losses = torch.optim.Adam(encoder.parameters(), 0.1), []
    for _ in range(12):
        loss = F.mse_loss(decoder(lerag.compress(encoder(images).sigmoid(), 30)), images)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert min(losses[-3:]) < losses[0] / 2


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp", "tif"])
def test_the_loader_turns_every_format_alike(suffix, tmp_path):
    photo().save(path := tmp_path / f"a.{suffix}", exif=exif(Orientation=6))
    stored = lerag.ImageLoader("fast", upright=False)(path)
    assert psnr(stored + 1e-7, tensor(photo())) > 28
    assert torch.equal(lerag.ImageLoader("fast")(path), stored.rot90(-1, (1, 2)))


def test_the_loader_takes_damaged_files_on_request(tmp_path):
    (path := tmp_path / "a.jpg").write_bytes(encode(photo())[:-99])
    with pytest.raises(lerag.JpegError):
        lerag.ImageLoader("fast")(path)
    with pytest.warns(lerag.JpegWarning):
        assert lerag.ImageLoader("fast", allow_damaged=True)(path).shape == (3, 48, 64)
