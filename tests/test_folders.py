"""Photo libraries as people have them, and hosts other than this one, by simulation."""

import errno
import os
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from samples import encode, photo

import lerag_torch as lerag
from lerag_torch.cli.main import main
from lerag_torch.output import saving
from lerag_torch.reading.jpeg import libjpeg

DATA = encode(photo(16, 16))


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    libjpeg._helper.stop()


@pytest.fixture(params=["decode", "restore"])
def run(request):
    return lambda *arguments: main([request.param, "--preset", "fast", *arguments])


def write(*names, data=DATA):
    for name in names:
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(data)


def outputs():
    return sorted(p.relative_to("out").as_posix() for p in Path("out").rglob("*") if p.is_file())


def test_an_unreadable_folder_and_bad_files_get_a_line_each(run, monkeypatch, capsys):
    write("in/a.jpg", "in/locked/b.jpg", "in/z/c.jpg")
    write("in/cut.jpg", data=DATA[:-20])
    os.symlink("nowhere", "in/link.jpg")
    scandir = os.scandir

    def refusing(path):  # Permissions do not bind root.
        if str(path).endswith("locked"):
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", refusing)
        assert run("in", "-o", "out", "--quiet") == 1
    assert outputs() == ["a.png", "z/c.png"]
    *lines, summary = capsys.readouterr().err.splitlines()
    assert [line.split(": ")[1] for line in lines] == ["in/locked", "in/cut.jpg", "in/link.jpg"]
    assert summary.endswith("0 skipped, 3 failed")


def test_namesakes_get_distinct_stable_names(run, capsys):
    write("in/a.jpg", "in/a.jpeg", "in/a.jpg.jpg", "in/b.jpg")
    assert run("in", "-o", "out") == 0
    assert outputs() == ["a.jpeg.png", "a.jpg.jpg.png", "a.jpg.png", "b.png"]
    assert run("in/a.jpeg", "in/a.jpg", "-o", "out", "--skip-existing") == 0
    assert "2 skipped" in capsys.readouterr().err


def test_hidden_entries_are_skipped_unless_named(run):
    hidden = [".Trash-1000/a.jpg", "._b.jpg", "@eaDir/c.jpg/d.jpg", "x/$RECYCLE.BIN/e.jpg"]
    write("in/ok.jpg", *(f"in/{name}" for name in hidden))
    assert run("in", "-o", "out") == 0
    assert outputs() == ["ok.png"]
    assert run("in/.Trash-1000", "in/._b.jpg", "-o", "out") == 0
    assert outputs() == ["._b.png", "a.png", "ok.png"]


def test_outputs_keep_the_modification_time(run):
    write("a.jpg")
    os.utime("a.jpg", (1e9, 1e9))
    assert run("a.jpg", "-o", "kept.png") == run("a.jpg", "-o", "bare.png", "--strip") == 0
    assert os.stat("kept.png").st_mtime == 1e9 < os.stat("bare.png").st_mtime


def test_patterns_are_expanded_without_a_shell(run):
    write("in [1]/a.jpg", "in [1]/b.jpg", "in [1]/c.jpeg")
    assert run("in [1]/*.jpg", "-o", "out") == 0
    assert outputs() == ["a.png", "b.png"]


def test_a_drive_that_gives_every_file_inode_0(run, monkeypatch):
    write("a.jpg", "b.jpg", "a.png")
    stat = Path.stat

    def without_inode(path, **options):
        status = stat(path, **options)
        fields = {name: getattr(status, name) for name in dir(status) if name.startswith("st_")}
        return SimpleNamespace(**fields | {"st_ino": 0})

    monkeypatch.setattr(Path, "stat", without_inode)
    assert run("a.jpg", "-o", "a.png", "--force") == 0
    lerag.decode_to_file("a.jpg", "b.jpg", "fast", overwrite=True)
    assert run("a.jpg", "-o", "./a.jpg", "--force") == 1
    with pytest.raises(ValueError, match="never overwritten"):
        lerag.decode_to_file("a.jpg", "./a.jpg", overwrite=True)


def test_the_library_is_told_from_the_linkers_files(tmp_path, monkeypatch):
    write(*(f"cjpeglib/cjpeglib_turbo210.cp38-win_amd64.{end}" for end in ("exp", "lib", "pyd")))
    monkeypatch.setattr(libjpeg, "find_spec", lambda _: SimpleNamespace(origin=tmp_path / "a.py"))
    assert libjpeg._library_path().suffix == ".pyd"


def test_c_never_sees_a_temporary_path_outside_ascii(tmp_path, monkeypatch):
    """The helper encodes the name as ASCII, and so would fail."""
    (temporary := tmp_path / "Пользователь 写真").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    assert lerag.read_jpeg(DATA).size == (16, 16)
    assert not list(temporary.iterdir())


def dead_pipe(*_):
    raise OSError(errno.EINVAL, "Invalid argument")


def test_a_dead_pipe_to_the_helper_on_windows(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(libjpeg._helper, "_pipes", lambda: (SimpleNamespace(write=dead_pipe), None))
        with pytest.raises(lerag.JpegError, match="libjpeg crashed"):
            lerag.read_jpeg(DATA)
    assert lerag.read_jpeg(DATA).size == (16, 16)


def test_a_dead_pipe_to_the_reader_on_windows(run, monkeypatch, capsys):
    write("a.jpg")
    monkeypatch.setattr(saving, "write_pixels", dead_pipe)
    with open(os.devnull, "w") as nowhere, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", nowhere)
        assert run("a.jpg", "-o", "-") == 141
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize(
    ("name", "value"), [("frozen", True), ("executable", "/no/python"), ("executable", "true")]
)
def test_a_helper_that_cannot_start_is_not_the_files_fault(name, value, run, monkeypatch, capsys):
    write("a.jpg", "b.jpg")
    libjpeg._helper.stop()
    monkeypatch.setattr(sys, name, value, raising=False)
    with pytest.raises(OSError, match="no fault of the file"):
        lerag.read_jpeg("a.jpg")
    assert run(".") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot start" in line and ".jpg" not in line
