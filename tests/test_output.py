import io
import random
import struct
import zlib

import numpy as np
import pytest
import tifffile
import torch
from PIL import ExifTags, Image, ImageCms
from samples import encode, exif, photo, segment, tensor, with_segments

import lerag_torch as lerag
from lerag_torch.support.files import atomic_write

SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
LONG_PROFILE = SRGB + bytes(70000)  # More than one segment holds.
XMP = '<x:xmpmeta tiff:Orientation="6">é</x:xmpmeta>'.encode()
FORMATS = [("png", 8), ("png", 16), ("tif", 8), ("tif", 16), ("webp", 8)]


def tagged():
    tags = exif(Orientation=6, Make="Maker")
    tags.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal] = "2020:01:02 03:04:05"
    tags.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSLatitudeRef] = "N"
    return encode(photo(16, 24), exif=tags, icc_profile=LONG_PROFILE, xmp=XMP, dpi=(300, 150))


def read_png_16(data, height):
    """Pillow would cut RGB to 8 bits. Handles the Up filter only."""
    position, stream = 8, b""
    while position < len(data):
        size, kind = struct.unpack_from(">I4s", data, position)
        stream += data[position + 8 : position + 8 + size] * (kind == b"IDAT")
        position += size + 12
    rows = np.frombuffer(zlib.decompress(stream), np.uint8).reshape(height, -1)
    assert (rows[:, 0] == 2).all()
    return rows[:, 1:].cumsum(0, np.uint8).view(">u2").reshape(height, -1, 3)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("suffix", "bits"), FORMATS)
def test_pixels_are_stored_exactly(suffix, bits, channels, tmp_path):
    image = torch.rand(channels, 700, 300)
    lerag.save(image, path := tmp_path / f"a.{suffix}", bits=bits)
    Image.open(path).load()
    if suffix == "tif":
        stored = tifffile.imread(path)
    elif bits == 16 and channels == 3:
        stored = read_png_16(path.read_bytes(), 700)
    else:
        stored = np.array(Image.open(path))
    expected = (image * (2**bits - 1)).round().permute(1, 2, 0).numpy()
    assert (np.atleast_3d(stored) == expected).all()


@pytest.mark.parametrize(("suffix", "bits"), FORMATS)
def test_metadata_is_kept_and_orientation_reset(suffix, bits, tmp_path):
    lerag.decode_to_file(tagged(), path := tmp_path / f"a.{suffix}", "fast", bits=bits)
    image = Image.open(path)
    tags = image.getexif()
    assert (tags[ExifTags.Base.Orientation], tags[ExifTags.Base.Make]) == (1, "Maker")
    assert tags.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.DateTimeOriginal] == "2020:01:02 03:04:05"
    assert tags.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSLatitudeRef] == "N"
    assert image.info["icc_profile"] == LONG_PROFILE
    assert image.info["xmp"] == XMP.replace(b"6", b"1")
    dpi = image.info.get("dpi") or (tags[0x11A], tags[0x11B])
    assert list(map(float, dpi)) == pytest.approx([150, 300], abs=0.1)
    restored = lerag.decode(tagged(), "fast").cpu()
    torch.testing.assert_close(tensor(image), restored, atol=1.01 / 255, rtol=0)

    lerag.save(restored, again := tmp_path / f"b.{suffix}", bits=bits, metadata_from=tagged())
    assert again.read_bytes() == path.read_bytes()
    lerag.decode_to_file(tagged(), path, "fast", bits=bits, strip=True, overwrite=True)
    assert not {"icc_profile", "xmp", "exif"} & {k for k, v in Image.open(path).info.items() if v}
    assert b"Maker" not in path.read_bytes()


def test_damaged_exif_never_stops_a_write():
    rng, plain = random.Random(0), encode(photo(8, 8))
    intact, image = Image.open(io.BytesIO(tagged())).info["exif"], torch.rand(3, 8, 8)
    for number in range(300):
        damaged = bytearray(intact[: rng.choice([len(intact), rng.randrange(11, len(intact))])])
        for _ in range(4):
            damaged[rng.randrange(10, len(damaged))] = rng.choice(
                [rng.randrange(256), rng.randrange(13)]
            )
        source, file = with_segments(plain, segment(0xE1, damaged)), io.BytesIO()
        lerag.save(image, file, metadata_from=source, format=("png", "tiff", "webp")[number % 3])
        assert Image.open(file).size == (8, 8)


def test_cmyk_and_its_profile_stay_together(tmp_path):
    profile = SRGB[:16] + b"CMYK" + SRGB[20:]
    inks = Image.merge("CMYK", [*photo().split(), photo(mode="L").point(lambda v: v // 4)])
    data = encode(inks, quality=95, icc_profile=profile)
    for name in ("a.tif", "a.png", "a.webp"):
        lerag.decode_to_file(data, tmp_path / name, "fast")
        image, is_tiff = Image.open(tmp_path / name), name == "a.tif"
        assert image.mode == ("CMYK" if is_tiff else "RGB")
        assert image.info.get("icc_profile") == (profile if is_tiff else None)
        assert (tensor(image) - tensor(inks.convert(image.mode))).abs().mean() < 2 / 255


def test_nothing_is_lost(tmp_path):
    (source := tmp_path / "really_a_jpeg.png").write_bytes(data := encode(photo()))
    with pytest.raises(ValueError, match="never overwritten"):
        lerag.decode_to_file(source, source, overwrite=True)
    with pytest.raises(FileExistsError):
        lerag.save(torch.rand(3, 4, 4), source)
    with pytest.raises(KeyboardInterrupt), atomic_write(source, overwrite=True) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    with pytest.raises(FileExistsError), atomic_write(late := tmp_path / "late"):
        late.write_text("another process")
    assert sorted(tmp_path.iterdir()) == [late, source]
    assert (source.read_bytes(), late.read_text()) == (data, "another process")


@pytest.mark.parametrize(
    ("shape", "name", "bits", "message"),
    [
        ((3, 4, 4), "a.gif", 8, "must end in"),
        ((3, 4, 4), "a.jpg", 16, "8 bits only"),
        ((4, 4, 4), "a.jpg", 8, "transparency"),
        ((3, 4, 4), "a.webp", 16, "8 bits only"),
        ((3, 1, 20000), "a.webp", 8, "at most 16383"),
        ((1, 3, 4, 4), "a.png", 8, "shape"),
    ],
)
def test_impossible_outputs(shape, name, bits, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        lerag.save(torch.rand(shape), tmp_path / name, bits=bits)
    assert not list(tmp_path.iterdir())
