import io
import os
import random
import resource
import signal
import struct
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jpeglib
import numpy as np
import pytest
import torch
from samples import (
    encode,
    exif,
    libjpeg_encode,
    patched,
    photo,
    pillow_decode,
    segment,
    with_segments,
    without_segments,
)
from torch.utils.data import DataLoader

import lerag_torch as lerag
from lerag_torch.jpeg.colour import inks_to_rgb
from lerag_torch.jpeg.hard_decoder import hard_decode
from lerag_torch.jpeg.orientation import orient
from lerag_torch.reading.jpeg import libjpeg

IMAGE = photo(37, 51)
PLAIN = encode(IMAGE, quality=80)
PROGRESSIVE = encode(IMAGE, quality=80, progressive=True)
ARITHMETIC = libjpeg_encode(IMAGE, flags=["+ARITH_CODE"])
RESTARTS = encode(IMAGE, quality=80, restart_marker_blocks=2)
CMYK = encode(IMAGE.convert("CMYK"), quality=90)
RGB_CODED = encode(IMAGE, quality=90, keep_rgb=True)


def adobe(data, transform):
    flag = segment(0xEE, b"Adobe\0d\0\0\0\0" + bytes([transform]))
    return with_segments(without_segments(without_segments(data, 0xEE), 0xE0), flag)


VALID = {
    "baseline": PLAIN,
    "progressive": PROGRESSIVE,
    "arithmetic": ARITHMETIC,
    "restarts": RESTARTS,
    "no Huffman tables": without_segments(PLAIN, 0xC4),
    "16-bit table": encode(IMAGE, qtables=[[3] * 60 + [700] * 4]),
    "three tables": encode(IMAGE, qtables=[[3] * 64, [5] * 64, [7] * 64]),
    "gray": encode(IMAGE.convert("L"), quality=80),
    "gray that says 2x2": patched(encode(IMAGE.convert("L"), quality=80), 0xC0, 11, b"\x22"),
    "4:4:4": encode(IMAGE, quality=80, subsampling=0),
    "4:2:2": encode(IMAGE, quality=80, subsampling=1),
    "4:4:0": libjpeg_encode(IMAGE, [[2, 1], [1, 1], [1, 1]]),
    "4:1:1": libjpeg_encode(IMAGE, [[1, 4], [1, 1], [1, 1]]),
    "thirds": libjpeg_encode(IMAGE, [[1, 3], [1, 1], [1, 1]]),
    "unlike chroma": libjpeg_encode(IMAGE, [[2, 2], [1, 2], [2, 1]]),
    "small luma": libjpeg_encode(IMAGE, [[1, 1], [2, 2], [2, 2]]),
    "RGB by Adobe flag": adobe(encode(IMAGE, quality=90, subsampling=0), 0),
    "RGB by identifiers": without_segments(RGB_CODED, 0xEE),
    "CMYK": CMYK,
    "CMYK without Adobe": without_segments(CMYK, 0xEE),
    "YCCK": adobe(CMYK, 2),
    "1x1": encode(photo(1, 1)),
    "1x40": encode(photo(1, 40)),
    "MPO": encode(IMAGE, "MPO", save_all=True, append_images=[photo(8, 8)]),
    "trailing data": PLAIN + b"\xff\xda\xff\xc0 anything",
    "junk": PLAIN.replace(b"\xff\xc0", b"junk\xff\x00\xff\xff\xff\xc0", 1),
    "padded scan": PLAIN[:-2] + bytes(100) + PLAIN[-2:],
    "zeroed scan header": patched(PLAIN, 0xDA, 11, bytes(3)),
    "empty comment": with_segments(PLAIN, segment(0xFE, b""), segment(0xE2, b"x" * 99)),
    "300 comments": with_segments(PLAIN, *[segment(0xFE, b"note")] * 300),
    "thumbnail": with_segments(PLAIN, segment(0xED, encode(photo(8, 8)))),
    "damaged EXIF": with_segments(PLAIN, segment(0xE1, b"Exif\0\0II*\0\xff\xff\xff\x7f")),
    **{
        f"orientation {number}": encode(IMAGE, quality=80, exif=exif(Orientation=number))
        for number in range(10)
    },
}


@pytest.mark.filterwarnings("ignore::UserWarning:PIL")
@pytest.mark.parametrize("name", VALID)
def test_size_orientation_and_colours_agree_with_pillow(name, capfd):
    expected, jpeg = pillow_decode(VALID[name]), lerag.read_jpeg(VALID[name])
    # libjpeg only interpolates at a ratio of 2.
    upsampler = "nearest" if name in ("4:1:1", "thirds") else "bilinear"
    hard = inks_to_rgb(orient(hard_decode(jpeg, upsampler), jpeg.orientation))[0]
    torch.testing.assert_close(hard, expected, atol=3.5 / 255, rtol=0)
    soft = lerag.decode(VALID[name], "fast", "cpu")
    assert soft.shape == expected.shape
    assert (soft - expected).abs().mean() < 3 / 255
    assert capfd.readouterr() == ("", "")


def test_indices_and_tables_are_jpeglibs_and_its_backend_is_left_alone(tmp_path):
    (path := tmp_path / "a.jpg").write_bytes(VALID["three tables"])
    backend = jpeglib.version.get()
    ours, theirs = lerag.read_jpeg(path), jpeglib.read_dct(str(path))
    assert jpeglib.version.get() == backend
    for number, plane in enumerate([theirs.Y, theirs.Cb, theirs.Cr]):
        assert np.array_equal(ours.indices[number][0], plane)
        assert np.array_equal(ours.tables[number][0], theirs.get_component_qt(number))


def test_every_kind_of_source(tmp_path):
    (path := tmp_path / "фото 写真.jpg").write_bytes(PLAIN)
    raw = torch.frombuffer(bytearray(PLAIN), dtype=torch.uint8)
    for source in (path, str(path), bytearray(PLAIN), io.BytesIO(PLAIN), raw):
        assert torch.equal(lerag.read_jpeg(source).indices[0], lerag.read_jpeg(PLAIN).indices[0])
    with path.open() as text:
        for source in (text, torch.rand(3, 8, 8), 7):
            with pytest.raises(TypeError):
                lerag.read_jpeg(source)


STRAY = bytes(range(1, 120, 2))
PADDED = RESTARTS.replace(b"\xff\xd0", STRAY[:20] + b"\xff\xd0")
TALLER = encode(photo(80, 51), quality=80)
# Each with the file that it must equal, and whether its oddity might also be corruption.
WHOLE = {
    "no end marker": (PLAIN[:-2], PLAIN, False),
    "half an end marker": (PLAIN[:-1], PLAIN, False),
    "progressive, no end marker": (PROGRESSIVE[:-2], PROGRESSIVE, False),
    "arithmetic, no end marker": (ARITHMETIC[:-2], ARITHMETIC, True),
    "another JPEG in place of the end marker": (PLAIN[:-2] + TALLER, PLAIN, False),
    "other data in place of the end marker": (
        PLAIN[:-2] + STRAY + b"\xff\xda\xff\xff",
        PLAIN,
        True,
    ),
    "zeros in place of the end marker": (PLAIN[:-2] + bytes(500), PLAIN, True),
    "stray bytes": (PLAIN[:-2] + STRAY + PLAIN[-2:], PLAIN, True),
    "padding before a restart": (PADDED, RESTARTS, True),
    "surplus rows": (patched(TALLER, 0xC0, 5, b"\0\x20"), encode(photo(32, 51), quality=80), True),
}


@pytest.mark.parametrize("name", WHOLE)
def test_a_file_with_every_block_is_decoded(name):
    data, intact, is_doubtful = WHOLE[name]
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = lerag.read_jpeg(data)
    assert [each.category for each in caught] == [lerag.JpegWarning] * is_doubtful
    assert all(map(torch.equal, found.indices, lerag.read_jpeg(intact).indices))


@pytest.mark.parametrize("intact", [PLAIN, PROGRESSIVE, PADDED, ARITHMETIC], ids=range(4))
def test_no_cut_is_decoded_silently(intact):
    for end in range(intact.index(b"\xff\xda"), len(intact) - 4, 13):
        with (
            warnings.catch_warnings(action="error"),
            pytest.raises((lerag.JpegError, lerag.JpegWarning)),
        ):
            lerag.read_jpeg(intact[:end])


def test_a_step_of_0_gives_the_picture_that_libjpeg_gives():
    coarse = encode(IMAGE, quality=40)
    with warnings.catch_warnings(action="error"):
        unused = lerag.decode(patched(coarse, 0xDB, 68, b"\0"), "fast")
    torch.testing.assert_close(unused, lerag.decode(coarse, "fast"), atol=1 / 255, rtol=0)
    used = patched(coarse, 0xDB, 7, b"\0")
    with pytest.warns(lerag.JpegWarning, match="step of 0"):
        found = hard_decode(lerag.read_jpeg(used))[0]
    torch.testing.assert_close(found, pillow_decode(used), atol=3.5 / 255, rtol=0)


DAMAGED = {
    "baseline cut": PLAIN[:-150],
    "cut, with an end marker": PLAIN[:-150] + b"\xff\xd9",
    "arithmetic cut": ARITHMETIC[:-100],
    "cut between scans": PROGRESSIVE[: PROGRESSIVE.rindex(b"\xff\xc4")],
    "cut in a table": PROGRESSIVE[: PROGRESSIVE.rindex(b"\xff\xc4") + 8],
    "lost restart": RESTARTS.replace(b"\xff\xd1", b"\xff\xd5"),
    "cut between scans, with an end marker": PROGRESSIVE[: PROGRESSIVE.rindex(b"\xff\xc4")]
    + b"\xff\xd9",
    "cut, and filled up with zeros": PLAIN[:-150] + bytes(3000),
    "padded, then cut": PADDED[: PADDED.index(b"\xff\xd4") - 25]
    + PADDED[PADDED.index(b"\xff\xd4") :],
    "padded, then a lost restart": PADDED.replace(b"\xff\xd3", b""),
    "padded, then the end is cut": PADDED[: PADDED.index(b"\xff\xd4")] + b"\xff\xd9",
    "bad codes": PLAIN[:-200] + b"\xff\x00" * 20 + PLAIN[-160:],
}
REFUSED = [
    (b"", "empty"),
    (b"hello", "not a JPEG"),
    (encode(IMAGE, "PNG"), "a PNG"),
    (encode(IMAGE, "WEBP"), "a WebP"),
    (b"\0\0\0\x18ftypheic" + bytes(20), "a HEIC"),
    (patched(PLAIN, 0xC0, 4, b"\x0c"), "12-bit"),
    (patched(PLAIN, 0xC0, 1, b"\xc3"), "lossless"),
    (patched(PLAIN, 0xC0, 5, bytes(2)), "DNL"),
    (patched(PLAIN, 0xC0, 11, b"\x05"), "sampling"),
    (patched(PLAIN, 0xC4, 5, b"\xff" * 4), "Huffman"),
    (without_segments(PLAIN, 0xDB), "table is missing"),
    (PLAIN[:100], "truncated"),
    *((data, "truncated|corrupt") for data in DAMAGED.values()),
]


@pytest.mark.parametrize(("data", "cause"), REFUSED, ids=range(len(REFUSED)))
def test_errors_name_the_file_and_the_cause(data, cause, tmp_path, capfd):
    (path := tmp_path / "bad.jpg").write_bytes(data)
    with pytest.raises(lerag.JpegError, match=f"bad.jpg: .*({cause})"):
        lerag.read_jpeg(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("name", DAMAGED)
def test_damaged_files_decode_on_request(name):
    with pytest.warns(lerag.JpegWarning):
        image = lerag.decode(DAMAGED[name], "fast", "cpu", allow_damaged=True)
    assert (image - pillow_decode(PLAIN))[:, :8, :24].abs().mean() < 6 / 255


def test_limits_are_adjustable():
    with pytest.raises(lerag.JpegError, match="9 scans"):
        lerag.read_jpeg(PROGRESSIVE, max_scans=9)
    with pytest.raises(lerag.JpegError, match="megapixels"):
        lerag.read_jpeg(PROGRESSIVE, max_megapixels=0.001)
    assert lerag.read_jpeg(PROGRESSIVE, max_scans=10, max_megapixels=0.002).size == (37, 51)


@pytest.mark.skipif(sys.platform != "linux", reason="needs RLIMIT_DATA")
def test_bombs_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    (tmp_path / "huge.jpg").write_bytes(patched(PLAIN, 0xC0, 5, struct.pack(">HH", 65000, 65000)))
    large = patched(PROGRESSIVE, 0xC2, 5, struct.pack(">HH", 15000, 15000))
    last_scan = large[large.rindex(b"\xff\xda") : -2]
    (tmp_path / "scans.jpg").write_bytes(large[:-2] + last_scan * 20000 + large[-2:])

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
        resource.setrlimit(resource.RLIMIT_CPU, (60, 60))

    command = [sys.executable, "-m", "lerag_torch", "decode", tmp_path, "--device", "cpu"]
    result = subprocess.run(command, preexec_fn=cap, capture_output=True, text=True)
    assert result.returncode == 1
    assert "limit of 250 megapixels" in result.stderr
    assert "limit of 100 scans" in result.stderr


def test_fuzzed_files_decode_or_raise_jpeg_error(capfd):
    rng, seeds, outcomes = random.Random(0), list(VALID.values()), []
    for _ in range(int(os.environ.get("FUZZ_CASES", 1500))):
        data = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(data) + 1)
            noise = rng.choice(
                [rng.randbytes(1), rng.randbytes(6), b"\xff" + rng.randbytes(1), b""]
            )
            data[start : start + rng.choice([len(noise), len(noise), 0, 40])] = noise
        try:
            with warnings.catch_warnings(action="ignore", category=lerag.JpegWarning):
                jpeg = lerag.read_jpeg(data, allow_damaged=rng.random() < 0.5, max_megapixels=0.1)
            outcomes.append(bool(hard_decode(jpeg).isfinite().all()))
        except lerag.JpegError as error:
            assert "crashed" not in str(error)
    assert all(outcomes)
    assert len(outcomes) > 100
    assert capfd.readouterr() == ("", "")


def test_reading_goes_on_after_the_helper_dies():
    lerag.read_jpeg(PLAIN)
    libjpeg._helper.process.send_signal(signal.SIGKILL)
    libjpeg._helper.process.wait()
    assert lerag.read_jpeg(PLAIN).size == (37, 51)


FILES = [encode(IMAGE, quality=quality) for quality in range(10, 90, 10)]


def test_threads():
    def decode(data):
        return lerag.decode(data, "fast")

    with ThreadPoolExecutor(4) as pool:
        for found, data in zip(pool.map(decode, FILES * 3), FILES * 3, strict=True):
            torch.testing.assert_close(found, decode(data))


@pytest.mark.parametrize("start_method", ["fork", "spawn"])
def test_dataloader_workers(start_method):
    lerag.read_jpeg(PLAIN)
    # Forking while another thread reads must not leave the child waiting for its lock.
    with libjpeg._helper.lock:
        loader = DataLoader(
            FILES,
            batch_size=None,
            collate_fn=lerag.read_jpeg,
            num_workers=2 if start_method == "fork" else 1,
            multiprocessing_context=start_method,
            timeout=120,
        )
        loaded = list(loader)
    for jpeg, data in zip(loaded, FILES, strict=True):
        assert torch.equal(jpeg.indices[1], lerag.read_jpeg(data).indices[1])
