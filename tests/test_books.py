"""CBZ and PDF."""

import io
import subprocess
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch
from extras import needs, needs_file
from PIL import Image
from samples import encode, exif, pillow_decode, psnr, scene, tensor

import lerag_torch as lerag
from lerag_torch.cli.main import main
from lerag_torch.pipeline import stream

PAGES = [scene().crop((0, 0, 120, 96)), scene("L").crop((99, 60, 190, 170))]
JPEGS = [encode(page, quality=15) for page in PAGES]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*arguments, command="restore"):
    return main([command, "--preset", "fast", *arguments])


def cbz(entries, compression=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile("a.cbz", "w", compression) as archive:
        archive.comment = b"a comment"
        for name, data in entries.items():
            archive.writestr(name, data)


def gain(data, number):
    truth = tensor(PAGES[number])
    return psnr(tensor(Image.open(io.BytesIO(data))), truth) - psnr(
        pillow_decode(JPEGS[number]), truth
    )


@pytest.mark.parametrize("command", ["restore", "decode"])
def test_a_comic_keeps_its_order_and_its_other_entries(command, capsys):
    kept = {
        "2.png": encode(scene(), "PNG"),
        "ComicInfo.xml": b"<a/>",
        "dir/": b"",
        "bad.jpg": JPEGS[0][:-99],
        "__MACOSX/._2.jpg": b"x",
    }
    cbz({"2.jpg": JPEGS[0], **kept, "../../1.JPG": JPEGS[1]})
    assert run("a.cbz", "-o", "out/b.cbz", command=command) == 0
    with zipfile.ZipFile("out/b.cbz") as book:
        assert book.namelist() == ["2.jpg.png", *kept, "../../1.png"]
        assert {name: book.read(name) for name in kept} == kept and book.comment == b"a comment"
        assert gain(book.read("2.jpg.png"), 0) > 0.7 and gain(book.read("../../1.png"), 1) > 0.7
    printed = capsys.readouterr()
    assert (
        "a.cbz, bad.jpg: kept as it is: truncated" in printed.err and "a.cbz: 2 of " in printed.out
    )
    assert sorted(map(str, Path().rglob("*"))) == ["a.cbz", "out", "out/b.cbz"]


def test_a_comic_beside_its_input_with_jpeg_pages():
    cbz({"1.jpg": JPEGS[0]})
    assert run("a.cbz", "--format", "jpeg") == 0
    with zipfile.ZipFile("a.restored.cbz") as book:
        assert book.read("1.jpg").startswith(b"\xff\xd8") and gain(book.read("1.jpg"), 0) > 0.6
    lerag.restore_to_file("a.cbz", "b.cbz", "fast", format="jpeg")
    assert Path("b.cbz").read_bytes() == Path("a.restored.cbz").read_bytes()


def refused(message, capsys, source="a.cbz", output="b.cbz"):
    assert run(source, "-o", output) == 1
    assert message in capsys.readouterr().err
    assert [path.name for path in Path().iterdir()] == [source]


def test_comics_that_are_refused_leave_nothing(capsys):
    cbz({"1.jpg": JPEGS[0], "b.txt": b"some text" * 9}, zipfile.ZIP_STORED)
    refused("must end in .cbz", capsys, output="b.pdf")
    Path("a.cbz").write_bytes(Path("a.cbz").read_bytes().replace(b"some text", b"corrupted"))
    refused("a.cbz: truncated or corrupt", capsys)
    Path("a.cbz").write_bytes(b"Rar!\x1a\x07\0")
    refused("a RAR file", capsys)
    with (
        zipfile.ZipFile("a.cbz", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("1.png", "w") as entry,
    ):
        for _ in range(500):
            entry.write(bytes(1 << 20))
    refused("expands to 500 MB, which is over the limit", capsys)


def pdf(images, **options):
    """A page of the image's size for each, with a word on it."""
    pikepdf = needs("pikepdf")
    document, name = pikepdf.new(), pikepdf.Name
    font = pikepdf.Dictionary(Type=name.Font, Subtype=name.Type1, BaseFont=name.Helvetica)
    for number, data in enumerate(images):
        image = Image.open(io.BytesIO(data))
        space = {"L": name.DeviceGray, "RGB": name.DeviceRGB, "CMYK": name.DeviceCMYK}[image.mode]
        filters = [name.FlateDecode] * (number % 2) + [name.DCTDecode]
        entries = {"Width": image.width, "Height": image.height, "BitsPerComponent": 8}
        entries |= {"Decode": [1, 0] * 4} if image.mode == "CMYK" else {}
        data = zlib.compress(data) if number % 2 else data
        stored = document.make_stream(
            data, Subtype=name.Image, ColorSpace=space, Filter=filters, **entries
        )
        page = document.add_blank_page(page_size=image.size)
        page.Resources = pikepdf.Dictionary(XObject={"/I": stored}, Font={"/F": font})
        drawing = f"q {image.width} 0 0 {image.height} 0 0 cm /I Do Q "
        drawing += f"BT 3 Tr /F 9 Tf 5 9 Td (word{number}) Tj ET"
        page.Contents = document.make_stream(drawing.encode())
    with document.open_outline() as outline:
        outline.root.append(pikepdf.OutlineItem("Start", 0))
    document.save("a.pdf", object_stream_mode=pikepdf.ObjectStreamMode.generate, **options)
    return pikepdf


def images_in(name):
    """By Poppler."""
    subprocess.run([needs_file("pdfimages"), "-png", name, name], check=True)
    return [tensor(Image.open(path)) for path in sorted(Path().glob(f"{name}-*.png"))]


@pytest.mark.parametrize(("command", "page_format"), [("restore", "png"), ("decode", "jpeg")])
def test_a_pdf_gains_and_keeps_all_else(command, page_format):
    inks = encode(PAGES[0].convert("CMYK"), quality=15)
    pikepdf = pdf([encode(PAGES[0], quality=15, exif=exif(Orientation=6)), JPEGS[1], inks])
    assert run("a.pdf", "-o", "b.pdf", "--format", page_format, command=command) == 0
    truths = [tensor(PAGES[0]), tensor(PAGES[1])]
    before, after = images_in("a.pdf"), images_in("b.pdf")
    for old, new, truth in zip(before[:2], after[:2], truths, strict=True):
        assert psnr(new, truth) > psnr(old, truth) + 0.6
    assert 28 < psnr(after[2], before[2]) < 50
    texts = [
        subprocess.check_output([needs_file("pdftotext"), "-bbox", n, "-"])
        for n in ("a.pdf", "b.pdf")
    ]
    assert texts[0] == texts[1] and b"word2" in texts[1]
    with (
        pikepdf.open("b.pdf", attempt_recovery=False) as document,
        document.open_outline() as outline,
    ):
        assert [each.title for each in outline.root] == ["Start"] and not document.get_warnings()
    assert inks not in Path("b.pdf").read_bytes()
    if page_format == "png":
        assert torch.equal(after[1], (lerag.restore(JPEGS[1], "fast", "cpu") * 255).round() / 255)


def test_encrypted_and_signed_files_are_refused(capsys):
    for password in ("", "secret"):
        pdf(JPEGS, encryption=needs("pikepdf").Encryption(user=password, owner="owner"))
        refused("a.pdf: it is encrypted", capsys, "a.pdf", "b.pdf")
    with (pikepdf := pdf(JPEGS)).open("a.pdf", allow_overwriting_input=True) as document:
        field = pikepdf.Dictionary(FT=pikepdf.Name.Sig, V={"/ByteRange": [0, 1, 2, 3]})
        document.Root.AcroForm = pikepdf.Dictionary(Fields=[document.make_indirect(field)])
        document.save()
    refused("a.pdf: it is signed", capsys, "a.pdf", "b.pdf")
    Path("a.pdf").write_bytes(b"%PDF-1.4 and no more")
    refused("a.pdf: truncated or corrupt", capsys, "a.pdf", "b.pdf")


@pytest.mark.parametrize("kind", ["cbz", "pdf"])
def test_memory_does_not_grow_with_the_pages(kind, monkeypatch):
    monkeypatch.setattr(stream, "_MOST_AT_ONCE", 2)
    page = encode(Image.fromarray(np.random.default_rng(0).integers(0, 256, (160, 160), "u1")))

    def peak(count):
        pdf([page] * count) if kind == "pdf" else cbz({f"{n}.jpg": page for n in range(count)})
        tracemalloc.start()
        lerag.decode_to_file(f"a.{kind}", f"b.{kind}", "fast", overwrite=True)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak(1)
    assert peak(48) < peak(8) + 20 * 160 * 160
