"""Files other than plain JPEG: each gives its right pixels, or a refusal that says why."""

import io
import struct
import sys
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from extras import needs
from PIL import Image, ImageCms
from samples import encode, exif, photo, psnr, reopened, scene, tensor

import lerag_torch as lerag
from lerag_torch.cli.main import main
from lerag_torch.metadata import xmp

RGB, GRAY = np.array(photo()), np.array(photo(mode="L"))
ALPHA = np.array(Image.linear_gradient("L").resize((64, 48)))
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
pytestmark = pytest.mark.filterwarnings("error::lerag_torch.JpegWarning")


def plain(data):
    return lerag.restore(data, "fast", "cpu", 0)


def assert_gives(data, levels, white=255, tolerance=1e-5):
    """Also once it has been written as PNG and as TIFF, and read again."""
    expected = torch.from_numpy(np.atleast_3d(levels) / white).float().permute(2, 0, 1)
    torch.testing.assert_close(plain(data), expected, atol=tolerance, rtol=0)
    for image_format in ("png", "tiff"):
        lerag.restore_to_file(data, file := io.BytesIO(), "fast", "cpu", 0, format=image_format)
        torch.testing.assert_close(plain(file.getvalue()), expected, atol=0.51 / 255, rtol=0)


def rewritten(data, **options):
    lerag.restore_to_file(data, file := io.BytesIO(), "fast", "cpu", 0, **options)
    return Image.open(file)


def deep(levels, bits):
    return (levels.astype(np.uint16) << bits - 8) + np.uint16(1)


def tiff(*pages, file_options=None):
    with tifffile.TiffWriter(file := io.BytesIO(), **(file_options or {})) as writer:
        for levels, options in pages:
            writer.write(levels, metadata=None, **options)
    return file.getvalue()


def chunk(kind, content):
    return struct.pack(">I", len(content)) + kind + content + zlib.crc32(kind + content).to_bytes(4)


def png(rows, width, height, bits, *chunks):
    """Gray, from packed rows."""
    head = chunk(b"IHDR", struct.pack(">IIB4x", width, height, bits))
    pixels = chunk(b"IDAT", zlib.compress(np.insert(rows, 0, 0, axis=1).tobytes()))
    return b"\x89PNG\r\n\x1a\n" + b"".join([head, *chunks, pixels, chunk(b"IEND", b"")])


def packed(levels, bits):
    columns = np.unpackbits(levels.astype(">u2")[..., None].view(np.uint8), axis=2)[..., -bits:]
    return np.packbits(columns.reshape(len(levels), -1), axis=1)


@pytest.mark.parametrize("bits", [1, 2, 4, 8])
def test_the_transparent_level_of_a_gray_png(bits):
    levels, white = GRAY >> 8 - bits, 2**bits - 1
    data = png(packed(levels, bits), 64, 48, bits, chunk(b"tRNS", b"\0\1"))
    assert_gives(data, np.dstack([levels, (levels != 1) * white]), white)


def test_a_png_that_lacks_pixels_is_refused():
    whole = png(GRAY, 64, 48, 8)
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    for data in (png(GRAY[:30], 64, 48, 8), whole[:-600] + bytes(600), whole[:-20], flipped):
        with pytest.raises(lerag.JpegError, match="truncated or corrupt"):
            plain(data)
    assert_gives(whole[:-12], GRAY)


def test_a_wrong_checksum_outside_the_pixels_costs_only_that_chunk():
    data = png(GRAY, 64, 48, 8, chunk(b"tEXt", b"a\0b")[:-1] + b"?", chunk(b"tEXt", b"c\0d"))
    with pytest.warns(lerag.JpegWarning, match="tEXt for a wrong checksum"):
        image = rewritten(data)
    assert np.array_equal(image, GRAY) and image.text == {"c": "d"}


@pytest.mark.parametrize(
    "start", [b"iCCPp\0\0", b"zTXtnote\0\0", b"iTXtXML:com.adobe.xmp\0\1\0\0\0"]
)
def test_long_metadata_is_read_up_to_the_limit(start):
    long = chunk(start[:4], start[4:] + zlib.compress(b" " * (3 << 20)))
    assert_gives(png(GRAY, 64, 48, 8, long), GRAY)
    with pytest.raises(lerag.JpegError, match="metadata is over the limit of 64 MB"):
        plain(png(GRAY, 64, 48, 8, *[long] * 500))


def test_a_png_keeps_its_colour_code():
    lerag.restore_to_file(
        png(GRAY, 64, 48, 8, code := chunk(b"cICP", b"\x0c\x0d\0\1")), file := io.BytesIO(), "fast"
    )
    assert code in file.getvalue()


@pytest.mark.parametrize("bits", [4, 10, 12, 14])
def test_a_tiff_of_any_depth_is_white_at_its_largest_value(bits):
    levels = (GRAY.astype(int) * (2**bits - 1) // 255).astype("u1" if bits < 8 else "u2")
    # Written as the bytes that it packs into, and then relabelled.
    with tifffile.TiffFile(file := io.BytesIO(tiff((packed(levels, bits), {})))) as written:
        written.pages[0].tags["ImageWidth"].overwrite(64)
        written.pages[0].tags["BitsPerSample"].overwrite(bits)
    assert_gives(file.getvalue(), levels, 2**bits - 1)


@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "u4", "f4"])
def test_signed_and_wide_samples_are_refused(dtype):
    data = tiff(((GRAY // 2).astype(dtype), {}))
    for source in (data, Image.open(io.BytesIO(data))):
        with pytest.raises(lerag.JpegError, match="16 unsigned bits"):
            plain(source)


@pytest.mark.parametrize("planar", ["contig", "separate"])
@pytest.mark.parametrize("has_alpha", [False, True])
@pytest.mark.parametrize("white", [255, 65535])
@pytest.mark.parametrize("kind", ["minisblack", "rgb", "separated"])
def test_every_layout_of_a_tiff(kind, white, has_alpha, planar):
    colours = {"minisblack": GRAY, "rgb": RGB, "separated": np.dstack([RGB, GRAY // 3])}[kind]
    stored = np.dstack([colours, *[ALPHA] * has_alpha]).astype("u1" if white < 256 else "u2")
    stored = stored * stored.dtype.type(white // 255)
    expected = stored / white
    if kind == "separated":
        expected = np.dstack(
            [(1 - expected[..., :3]) * (1 - expected[..., 3:4]), expected[..., 4:]]
        )
    options = {"photometric": kind, "extrasamples": [2] * has_alpha, "compression": "lzw"}
    if stored.shape[2] > 1:
        options["planarconfig"] = planar
    stored = (stored if planar == "contig" else np.moveaxis(stored, 2, 0)).squeeze()
    big = {"bigtiff": has_alpha, "byteorder": ">"}
    assert_gives(tiff((stored, options), file_options=big), expected, 1)


def test_other_kinds_of_tiff():
    palette = photo().quantize(40)
    assert_gives(encode(palette, "TIFF"), np.array(palette.convert("RGB")))
    assert_gives(
        encode(photo(mode="1"), "TIFF", compression="group4"), np.array(photo(mode="1")), 1
    )
    assert_gives(tiff((~GRAY, {"photometric": "miniswhite"})), GRAY)
    assert (
        psnr(plain(encode(photo(mode="YCbCr"), "TIFF", compression="tiff_lzw")), tensor(photo()))
        > 40
    )
    faded = np.dstack([RGB // 2, GRAY * 0 + 128])
    assert (
        psnr(plain(tiff((faded, {"photometric": "rgb", "extrasamples": [1]})))[:3], tensor(photo()))
        > 45
    )


@pytest.mark.parametrize(
    "thumbnail", [{"subfiletype": 1}, {"subfiletype": 1, "subifds": 1}, {"subifds": 1}]
)
def test_a_thumbnail_is_never_taken_for_the_picture(thumbnail):
    turned = {"extratags": [(274, "H", 1, 3, True)]}
    assert_gives(tiff((RGB[::4, ::4], thumbnail | turned), (RGB, {})), RGB[::-1, ::-1])
    with pytest.raises(lerag.JpegError, match="raw data"):
        plain(tiff((RGB[::4, ::4], thumbnail), (GRAY, {"photometric": "cfa"})))


def test_a_tiff_that_lacks_strips_is_refused():
    with pytest.raises(lerag.JpegError, match="truncated"):
        plain(tiff((RGB, {"rowsperstrip": 8}))[:-900])


@pytest.mark.parametrize("layout", [{"rowsperstrip": 32}, {"tile": (64, 96)}])
@pytest.mark.parametrize("space", ["rgb", "ycbcr", "gray"])
def test_a_jpeg_inside_a_tiff_is_decoded_from_its_coefficients(space, layout):
    truth = scene("L" if space == "gray" else "RGB").crop((0, 0, 203, 181))
    arguments = {"level": 20} | ({"outcolorspace": "rgb"} if space == "rgb" else {})
    options = layout | {"compression": "jpeg", "compressionargs": arguments}
    data = tiff((np.array(truth), options | ({"subsampling": (1, 1)} if space == "rgb" else {})))
    theirs = tensor(tifffile.imread(io.BytesIO(data)))
    assert psnr(plain(data), theirs) > 45
    assert lerag.analyse(data).compressions[0].kind == "file"
    for function in (lerag.restore, lerag.decode):
        assert psnr(function(data, "fast"), tensor(truth)) > psnr(theirs, tensor(truth)) + 0.7


@pytest.mark.parametrize("image_format", ["BMP", "GIF"])
def test_bmp_and_gif(image_format):
    image = reopened(photo(), image_format)
    assert_gives(encode(photo(), image_format), np.array(image.convert("RGB")))


@pytest.mark.parametrize("bits", [8, 10, 12])
@pytest.mark.parametrize("kind", ["avif", "jpegxl"])
def test_avif_and_jpeg_xl_keep_their_depth_and_alpha(kind, bits):
    needs("pillow_jxl")
    levels = np.dstack([RGB, ALPHA]) if bits == 8 else deep(np.dstack([RGB, ALPHA]), bits)
    options = {"level": 100, "speed": 10} if kind == "avif" else {"lossless": True, "effort": 1}
    data = getattr(imagecodecs, f"{kind}_encode")(levels, bitspersample=bits, **options)
    assert_gives(bytes(data), levels, 2**bits - 1)
    with pytest.raises(lerag.JpegError, match="64x48 is over the limit"):
        lerag.restore(bytes(data), max_megapixels=0.003)
    with pytest.raises(lerag.JpegError, match="truncated or corrupt"):
        plain(bytes(data[:-400]))


@pytest.mark.parametrize("image_format", ["AVIF", "HEIF"])
def test_phone_formats_are_turned_once_and_keep_their_metadata(image_format):
    needs("pillow_heif").register_heif_opener()
    tags = exif(Orientation=6, Make="Maker").tobytes()
    data = encode(photo(), image_format, quality=90, exif=tags, icc_profile=PROFILE, xmp=b"<x/>")
    assert psnr(plain(data), tensor(photo()).rot90(-1, (1, 2))) > 30
    image = rewritten(data)
    assert (image.size, image.getexif().get(274, 1), image.getexif()[271]) == ((48, 64), 1, "Maker")
    assert (image.info["icc_profile"], image.info["xmp"]) == (PROFILE, b"<x/>")


def test_a_deep_heic_with_alpha():
    levels = np.dstack([RGB, ALPHA]).astype(np.uint16) * 257
    heif = needs("pillow_heif").from_bytes("RGBA;16", (64, 48), levels.tobytes())
    heif.save(file := io.BytesIO(), quality=-1, chroma=444)
    found = lerag.restore(file.getvalue(), "fast", strength=0, output="numpy")
    assert found.dtype == np.uint16 and np.abs(found - levels.astype(int)).max() < 300


def test_jpeg_xl_keeps_its_metadata_and_refuses_animations():
    needs("pillow_jxl")
    image = rewritten(
        encode(photo(), "JXL", lossless=True, exif=exif(Make="Maker").tobytes(), xmp=b"<x/>")
    )
    assert np.array_equal(image, RGB)
    assert (image.getexif()[271], image.info["xmp"]) == ("Maker", b"<x/>") and image.info[
        "icc_profile"
    ]
    with pytest.raises(lerag.JpegError, match="animation"):
        plain(bytes(imagecodecs.jpegxl_encode(np.stack([RGB, RGB]), effort=1)))


def test_a_jpeg_xl_gives_back_the_jpeg_that_it_was_made_from(monkeypatch):
    monkeypatch.setitem(sys.modules, "pillow_jxl", None)
    data = encode(photo(), quality=20, exif=exif(Orientation=6))
    packed = bytes(imagecodecs.jpegxl_encode_jpeg(data))
    assert all(map(torch.equal, lerag.read_jpeg(packed).indices, lerag.read_jpeg(data).indices))
    for function in (lerag.decode, lerag.restore):
        assert torch.equal(function(packed, "fast"), function(data, "fast"))


@pytest.mark.parametrize(("module", "extra"), [("pillow_heif", "heic"), ("pillow_jxl", "jxl")])
def test_a_missing_extra_is_named(module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    data = b"\0\0\0\x18ftypheic" + bytes(20) if extra == "heic" else imagecodecs.jpegxl_encode(RGB)
    with pytest.raises(lerag.JpegError, match=rf'pip install "\.\[{extra}\]"'):
        plain(bytes(data))


def xyb_like_profile():
    """sRGB with red and blue swapped, under the name of jpegli's profile."""
    swapped = PROFILE.replace(b"rXYZ", b"____").replace(b"bXYZ", b"rXYZ").replace(b"____", b"bXYZ")
    return swapped.replace("sRGB".encode("utf-16-be"), "XYB_".encode("utf-16-be"))


def test_xyb_is_converted_wherever_it_goes(tmp_path):
    stored = Image.fromarray(RGB[..., ::-1])
    stored.save(
        source := tmp_path / "a.jpg", quality=95, keep_rgb=True, icc_profile=xyb_like_profile()
    )
    lerag.save(image := lerag.decode(source, "fast"), saved := io.BytesIO(), metadata_from=source)
    files = [rewritten(source), rewritten(source, strip=True), Image.open(saved)]
    for each in (image, *map(tensor, files)):
        assert psnr(each, tensor(photo())) > 35
    assert not any("icc_profile" in each.info for each in files)


@pytest.mark.parametrize("between", [b"", b"\r\n--frame\r\nContent-Type: image/jpeg\r\n\r\n"])
@pytest.mark.parametrize("second", [photo(), photo(16, 16)])
def test_further_frames_get_a_warning(between, second):
    first = encode(photo())
    with pytest.warns(lerag.JpegWarning, match="several JPEG frames"):
        assert torch.equal(plain(first + between + encode(second)), plain(first))


@pytest.mark.parametrize("value", [float("nan"), float("inf")])
def test_save_refuses_what_is_no_number(value, tmp_path):
    with pytest.raises(ValueError, match=r"a\.png: .*NaN"):
        lerag.save(tensor(photo()).index_fill(1, torch.tensor([3]), value), tmp_path / "a.png")
    assert not list(tmp_path.iterdir())


def test_a_folder_run_takes_every_format_and_counts_the_rest(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name in ("a.jpg", "b.bmp", "c.gif", "d.avif"):
        photo().save(name)
    for name in ("e.txt", "f.TXT", "g.pdf"):
        Path(name).touch()
    assert main(["restore", ".", "-o", "out", "--preset", "fast"]) == 0
    assert "4 restored, 0 skipped, 0 failed; passed over 2 .txt, 1 .pdf" in capsys.readouterr().err
    assert main(["decode", ".", "-o", "more", "--preset", "fast"]) == 0
    assert "1 .bmp, 1 .gif, 1 .avif" in capsys.readouterr().err


def test_names_stay_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    photo().save("\x1b]0;a\x07\n\x9b.jpg")
    Path("\x1b[2J\r.jpg").write_bytes(b"bad")
    for command in (["restore", ".", "--preset", "fast"], ["info", "."], ["decode", "\x1b[1m"]):
        assert main(command) == 1
        printed = "".join(capsys.readouterr())
        assert "\\x1b" in printed and printed.replace("\n", "").isprintable()
    photo().save("=1+1.png")
    assert main(["evaluate", ".", "--preset", "fast", "--quality", "20", "--csv", "a.csv"]) == 0
    assert "\n'=1+1," in Path("a.csv").read_text()


def test_editing_xmp_is_linear_in_its_size():
    def packet(count):
        claim = 'xmlns:g="http://ns.adobe.com/hdr-gain-map/1.0/" g:Version="1"'
        items = "".join(f"<a:p{n}>{'é' * 40}</a:p{n}>" for n in range(count))
        return (
            '<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:a="http://example.com/" '
            'xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
            f"<rdf:Description {claim}>{items}</rdf:Description></rdf:RDF></x:xmpmeta>"
        ).encode()

    def steps(count):
        calls = []
        sys.setprofile(lambda *_: calls.append(None))
        try:
            first, second = xmp.split(xmp.without_claims(packet(count))[0], 4000)
        finally:
            sys.setprofile(None)
        assert len(first) <= 4000 and b"gain-map" not in first + second
        assert xmp.merged(first, second).count(b"</a:p") == count
        return len(calls)

    assert steps(800) < 4.5 * steps(200)
