import csv
import errno
import io
import json
import os
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import torch
from PIL import Image
from samples import encode, photo, pillow_decode, psnr, tensor

import lerag_torch as lerag
from lerag_torch.cli.main import main
from lerag_torch.output import saving
from lerag_torch.pipeline import single, stream

DATA = encode(photo(), quality=20)
LERAG = [sys.executable, "-m", "lerag_torch"]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.jpg").write_bytes(DATA)


def decode(*arguments):
    return main(["decode", "--preset", "fast", *arguments])


def files(root="."):
    return sorted(path.as_posix() for path in Path(root).rglob("*") if path.is_file())


def test_the_png_goes_beside_its_input_and_matches_the_api(capsys):
    assert main(["decode", "a.jpg", "--compare"]) == 0
    assert capsys.readouterr() == ("", "")
    assert torch.equal(tensor(Image.open("a.png")), (lerag.decode(DATA).cpu() * 255).round() / 255)
    sheet = tensor(Image.open("a.compare.png"))[:, -48:]
    assert torch.equal(sheet[..., -64:], tensor(Image.open("a.png")))
    assert psnr(sheet[..., :64], pillow_decode(DATA)) > 45


def test_folders_bad_files_and_resuming(capsys):
    Path("in/深い").mkdir(parents=True)
    for name in ("b.JPG", "深い/ж.jpeg", "c.jfif", "notes.txt", "._b.JPG"):
        Path("in", name).write_bytes(DATA)
    Path("in/bad.jpg").write_bytes(DATA[:-99])
    assert decode("in", "-o", "out", "--format", "webp") == 1
    assert files("out") == ["out/b.webp", "out/c.webp", "out/深い/ж.webp"]
    errors = capsys.readouterr().err
    assert "bad.jpg: truncated" in errors and "3 decoded, 0 skipped, 1 failed" in errors
    assert decode("in", "-o", "out", "--format", "webp", "--skip-existing", "--allow-damaged") == 0
    errors = capsys.readouterr().err
    assert "warning: " in errors and "1 decoded, 3 skipped, 0 failed" in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["missing.jpg"], "missing.jpg: No such file"),
        (["empty.jpg"], "empty.jpg: the file is empty"),
        (["a.jpg", "-o", "taken.png"], "taken.png already exists; use --force"),
        (["a.jpg", "-o", "link.png", "--force"], "never overwritten"),
        (["a.jpg", "more/a.jpg", "-o", "out"], "would both be written to out/a.jpg.png"),
        (["a.jpg", "--format", "jpeg", "--force"], "never overwritten"),
        (["a.jpg", "--quality", "80"], "JPEG output only"),
        (["a.jpg", "--max-megapixels", "0.001"], "raise --max-megapixels to"),
        (["cut.jpg"], "; --allow-damaged decodes"),
        (["a.jpg", "empty.jpg", "-o", "x.png"], "must be a folder"),
        (["a.jpg", "empty.jpg", "-o", "-"], "takes one image"),
        (["a.jpg", "-o", "x.gif"], "must end in"),
        (["a.jpg", "--device", "toaster"], "toaster is not available"),
        (["nothing"], "holds no JPEG"),
    ],
)
def test_refusals_are_one_line_and_change_nothing(arguments, message, capsys):
    Path("empty.jpg").touch()
    Path("taken.png").write_text("mine")
    Path("cut.jpg").write_bytes(DATA[:-99])
    Path("more").mkdir()
    Path("more/a.jpg").write_bytes(DATA)
    Path("nothing").mkdir()
    os.link("a.jpg", "link.png")
    before = {name: Path(name).read_bytes() for name in files()}
    assert decode(*arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert {name: Path(name).read_bytes() for name in files()} == before


def test_force_replaces_an_output():
    Path("a.png").write_text("old")
    assert decode("a.jpg", "a.jpg", "--force") == 0
    assert Image.open("a.png").size == (64, 48)


def test_a_full_disk_leaves_no_partial_file(monkeypatch, capsys):
    def fill(file, *_):
        file.write(b"half")
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(saving, "write_pixels", fill)
    assert decode("a.jpg") == 1
    assert "a.png: No space left" in capsys.readouterr().err
    assert files() == ["a.jpg"]


def test_reading_and_writing_overlap_the_compute(monkeypatch):
    for name in "bc":
        Path(f"{name}.jpg").write_bytes(DATA)
    # The three can only meet if the third read and the first write run during the second decode.
    meeting = threading.Barrier(3, timeout=20)

    def meet_on_call(module, name, number):
        original, calls = getattr(module, name), []

        def wrapper(*arguments, **options):
            calls.append(name)
            if len(calls) == number:
                meeting.wait()
            return original(*arguments, **options)

        monkeypatch.setattr(module, name, wrapper)

    meet_on_call(single, "read_jpeg_picture", 3)
    monkeypatch.setattr(stream, "batch_pixels", lambda _: 1)
    meet_on_call(single, "restore_all", 2)
    meet_on_call(saving, "write_pixels", 1)
    assert decode(".") == 0


def test_pipes():
    result = subprocess.run([*LERAG, "decode", "-"], input=DATA, capture_output=True, check=True)
    assert Image.open(io.BytesIO(result.stdout)).size == (64, 48)
    assert result.stderr == b""


def test_ctrl_c_leaves_whole_files_only():
    for number in range(500):
        Path(f"{number}.jpg").write_bytes(DATA)
    process = subprocess.Popen(
        [*LERAG, "decode", ".", "-o", "out"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while not list(Path("out").glob("*.png")) and process.poll() is None:
        time.sleep(0.01)
    process.send_signal(signal.SIGINT)
    assert process.communicate()[1] == b"lerag: interrupted\n"
    assert process.returncode == 130
    for name in files("out"):
        assert name.endswith(".png") and Image.open(name).tobytes()


@pytest.mark.parametrize("arguments", ["--help", "--version", "restore --help", "info a.jpg"])
def test_quick_commands_do_not_import_torch(arguments):
    command = [sys.executable, "-X", "importtime", *LERAG[1:], *arguments.split()]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert result.stdout
    assert not [line for line in result.stderr.splitlines() if line.endswith(" torch")]


def test_outputs_that_exist_are_refused_before_torch_is_imported():
    Path("b.jpg").write_bytes(DATA), Path("a.png").touch(), Path("b.png").touch()
    command = [sys.executable, "-X", "importtime", *LERAG[1:], "decode", "."]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr.count("already exists")) == (1, 2)
    assert " torch\n" not in result.stderr


def test_decoding_imports_nothing_slow():
    slow = "{'kornia', 'torchvision', 'scipy', 'torch._dynamo', 'pytorch_optimizer', 'ray'}"
    script = (
        "import sys; from lerag_torch.cli.main import main; "
        f"sys.exit(main(['decode', 'a.jpg']) or {slow} & set(sys.modules) or 0)"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).stderr == b""
    assert Path("a.png").exists()


def test_info(capsys):
    assert main(["info", "a.jpg", "missing.jpg", "--json"]) == 1
    facts = json.loads(capsys.readouterr().out)
    assert (facts["width"], facts["height"], facts["subsampling"]) == (64, 48, "4:2:0")
    assert (facts["quality"], facts["quality_is_exact"]) == (20, True)
    assert [step for row in facts["tables"][1] for step in row] == Image.open("a.jpg").quantization[
        1
    ]
    assert main(["info", "a.jpg"]) == 0
    assert "64x48" in capsys.readouterr().out


def test_evaluate(capsys):
    photo().save("truth.png")
    assert main(["evaluate", ".", "--quality", "20", "--csv", "scores.csv"]) == 0
    plain, ours = csv.DictReader(Path("scores.csv").read_text().splitlines())
    assert float(plain["psnr"]) == pytest.approx(psnr(pillow_decode(DATA), tensor(photo())))
    assert float(ours["psnr"]) > float(plain["psnr"])
    assert float(ours["outside_bins"]) == 0
    assert "balanced" in capsys.readouterr().out
