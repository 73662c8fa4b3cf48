"""Metadata, JPEG output and colour, checked with readers other than our own."""

import io
import json
import struct
import subprocess
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
import torch
from extras import needs_file
from PIL import ExifTags, Image, ImageCms, PngImagePlugin
from samples import encode, exif, photo, pillow_decode, psnr, scene, segment, tensor, with_segments

import lerag_torch as lerag
from lerag_torch.cli.main import main

TAGS = {
    "EXIF:ImageDescription": "Café, 東京",
    "EXIF:Artist": "Ångström",
    "EXIF:ExposureCompensation": -0.5,
    "EXIF:InteropIndex": "R98",
    "EXIF:GPSAltitude": 12.5,
    "IPTC:Keywords": "Straße",
    "IPTC:Caption-Abstract": "A caption",
    "XMP:Rating": 4,
}
GOOGLE = "http://ns.google.com/photos/1.0"


def exiftool(*arguments):
    return subprocess.check_output([needs_file("exiftool"), "-n", *map(str, arguments)])


def read_tags(path):
    return json.loads(exiftool("-json", "-G", "-a", path))[0]


@pytest.fixture(scope="module")
def tagged(tmp_path_factory):
    path = tmp_path_factory.mktemp("tagged") / "a.jpg"
    photo().save(path, dpi=(300, 300))
    values = (f"-{name}={value}" for name, value in TAGS.items())
    exiftool("-charset", "iptc=utf8", "-CodedCharacterSet=\x1b%G", "-Comment=Grüße", *values, path)
    return path


@pytest.mark.parametrize("second", ["png", "tif", "jpg"])
@pytest.mark.parametrize("first", ["png", "tif", "jpg", "webp"])
def test_tags_survive_decode_and_then_restore(first, second, tagged, tmp_path):
    lerag.decode_to_file(tagged, one := tmp_path / f"one.{first}", "fast")
    two = tmp_path / f"two.{second}"
    assert main(["restore", str(one), "-o", str(two), "--preset", "fast"]) == 0
    for path in (one, two):
        tags = read_tags(path)
        assert {name: tags.get(name) for name in TAGS} == TAGS
        assert "Grüße" in [
            tags.get(name) for name in ("File:Comment", "PNG:Comment", "EXIF:UserComment")
        ]
        assert "ExifTool:Warning" not in tags
    assert Image.open(two).info["dpi"] == pytest.approx((300, 300), abs=0.01)


def test_a_tiff_keeps_tag_types_and_always_has_a_resolution(tagged, tmp_path):
    def entries(path):
        lines = exiftool("-v2", path).decode(errors="replace").splitlines()
        return {
            line.split("- ")[1] for line in lines if "- Tag 0x9" in line and "0x9286" not in line
        }

    lerag.decode_to_file(tagged, path := tmp_path / "a.tif", "fast")
    assert entries(path) == entries(tagged) != set()
    lerag.save(torch.rand(3, 4, 4), bare := tmp_path / "b.tif")
    with tifffile.TiffFile(bare) as file:
        assert {"XResolution", "YResolution", "ResolutionUnit"} <= {
            tag.name for tag in file.pages[0].tags
        }


def test_png_text_and_colour_chunks_are_kept(tmp_path):
    chunks = PngImagePlugin.PngInfo()
    chunks.add_itxt("Title", "東京", zip=True)
    chunks.add(b"gAMA", struct.pack(">I", 45455))
    photo().save(source := tmp_path / "a.png", pnginfo=chunks)
    lerag.save(lerag.restore(source, "fast"), output := tmp_path / "b.png", metadata_from=source)
    assert Image.open(output).info == {"Title": "東京", "gamma": 0.45455}


def packet(attributes="", elements=""):
    return (
        '<x:xmpmeta xmlns:x="adobe:ns:meta/">'
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">'
        f'<rdf:Description rdf:about="" xmlns:xmp="http://ns.adobe.com/xap/1.0/" {attributes}>'
        f"{elements}</rdf:Description></rdf:RDF></x:xmpmeta>"
    ).encode()


DIRECTORY = f'<C:Directory xmlns:C="{GOOGLE}/container/"><rdf:Seq/></C:Directory>'
CLAIMS = {
    "motion photo": (
        f'xmlns:G="{GOOGLE}/camera/" G:MotionPhoto="1" G:MicroVideoOffset="9"',
        DIRECTORY,
    ),
    "gain map": ('xmlns:h="http://ns.adobe.com/hdr-gain-map/1.0/" h:Version="1.0"', DIRECTORY),
    "depth image": (f'xmlns:D="{GOOGLE}/depthmap/"', "<D:Mime>image/png</D:Mime>"),
}


@pytest.mark.parametrize("part", CLAIMS)
def test_xmp_claims_nothing_that_was_left_behind(part):
    attributes, elements = CLAIMS[part]
    data = encode(photo(), xmp=packet(f'xmp:Rating="4" {attributes}', elements))
    with pytest.warns(lerag.JpegWarning, match=f"its {part} cannot") as caught:
        lerag.decode_to_file(data, output := io.BytesIO(), "fast")
    assert len(caught) == 1
    kept, expected = Image.open(output).info["xmp"], packet('xmp:Rating="4"')
    assert ElementTree.canonicalize(kept) == ElementTree.canonicalize(expected)
    assert b"google" not in kept and b"gain" not in kept
    with warnings.catch_warnings(action="error"):
        lerag.decode_to_file(data, io.BytesIO(), "fast", strip=True)


def test_long_xmp_is_split_for_jpeg_and_joined_again(tmp_path):
    label = "long " * 30000 + "label"
    text = PngImagePlugin.PngInfo()
    text.add_itxt("XML:com.adobe.xmp", packet(f'xmp:Rating="4" xmp:Label="{label}"').decode())
    source = encode(photo(), "PNG", pnginfo=text)
    lerag.save(tensor(photo()), jpeg := tmp_path / "a.jpg", metadata_from=source)
    assert b'Rating="4"' in Image.open(jpeg).info["xmp"]
    lerag.decode_to_file(jpeg, png := tmp_path / "a.png", "fast")
    for tags in map(read_tags, (jpeg, png)):
        assert (tags["XMP:Rating"], tags["XMP:Label"]) == (4, label)
    assert "XMP:HasExtendedXMP" not in tags


def test_damaged_xmp_and_iptc_never_stop_a_write():
    xmp = packet(*CLAIMS["gain map"])[:-30]
    data = with_segments(
        encode(photo(), xmp=xmp), segment(0xED, b"Photoshop 3.0\08BIM\x04\x04\xff")
    )
    with pytest.warns(lerag.JpegWarning, match="damaged XMP"):
        lerag.decode_to_file(data, output := io.BytesIO(), "fast", format="jpeg")
    assert "xmp" not in Image.open(output).info


@pytest.mark.parametrize("quality", [10, 30, 50])
@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_jpeg_output_keeps_nine_tenths_of_the_gain(mode, quality):
    data, truth = encode(scene(mode), quality=quality), tensor(scene(mode))
    files = {name: io.BytesIO() for name in ("png", "jpeg")}
    for name, file in files.items():
        lerag.decode_to_file(data, file, format=name)
    lossless, lossy = (
        psnr(tensor(Image.open(f)), truth) - psnr(pillow_decode(data), truth)
        for f in files.values()
    )
    assert lossy > 0.9 * lossless
    assert files["jpeg"].tell() < files["png"].tell()


def test_jpeg_output_has_the_quality_asked_for(tmp_path):
    photo().save(source := tmp_path / "a.jpg", exif=exif(Orientation=6))
    output = tmp_path / "b.jpg"
    assert main(["decode", str(source), "-o", str(output), "--quality", "61"]) == 0
    image = Image.open(output)
    assert image.quantization == Image.open(io.BytesIO(encode(photo(), quality=61))).quantization
    assert (image.size, image.getexif()[ExifTags.Base.Orientation]) == ((48, 64), 1)


def test_cmyk_goes_through_its_profile():
    path = needs_file("/usr/share/color/icc/ghostscript/default_cmyk.icc")
    profile, srgb = ImageCms.ImageCmsProfile(path), ImageCms.createProfile("sRGB")
    inks = ImageCms.profileToProfile(scene(), srgb, profile, outputMode="CMYK")
    shown = tensor(ImageCms.profileToProfile(inks, profile, srgb, outputMode="RGB"))
    data = encode(inks, quality=85, icc_profile=profile.tobytes())
    lerag.decode_to_file(data, output := io.BytesIO(), "fast")
    for image in (
        lerag.decode(data, "fast"),
        lerag.restore(data, "fast"),
        tensor(Image.open(output)),
    ):
        assert psnr(image, shown) > 33
    assert "icc_profile" not in Image.open(output).info


@pytest.mark.parametrize("subsampling", ["4:2:2", "4:2:0"])
def test_cosited_chroma_is_believed_only_where_the_image_shows_it(subsampling):
    ycbcr = np.array(scene().convert("YCbCr"), float)
    for axis in (1,) if subsampling == "4:2:2" else (0, 1):
        # Averaging these pairs then gives the [1, 2, 1] filter around the first pixel.
        before = np.take(ycbcr, np.arange(-1, ycbcr.shape[axis] - 1).clip(0), axis)
        ycbcr[..., 1:] = (ycbcr + before)[..., 1:] / 2
    cosited = Image.frombytes("YCbCr", scene().size, ycbcr.round().astype(np.uint8).tobytes())

    def decoded(image, positioning):
        tags = exif(YCbCrPositioning=positioning)
        return lerag.decode(encode(image, quality=90, subsampling=subsampling, exif=tags), "fast")

    truth = tensor(scene().convert("YCbCr").convert("RGB"))
    assert psnr(decoded(cosited, 2), truth) > psnr(decoded(cosited, 1), truth) + 0.4
    assert torch.equal(decoded(scene(), 2), decoded(scene(), 1))
