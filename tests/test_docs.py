"""The notebooks and the manual's code samples run."""

import re
import shlex
import subprocess
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient
from samples import photo

from lerag_torch.cli.main import build_parser, main
from lerag_torch.model.storage.files import SHIPPED

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These take hours, run until stopped, or need a GPU or an extra. Other tests run them.
SLOW = ("train", "train-dictionary", "ui", "export", "check")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def commands(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("lerag ")]


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("photo.jpg", "photos/cats/a.jpg", "photos/dogs/b.jpg", "originals/a.png"):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        photo().save(name, quality=20)


@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if blocks(p, "python") and p.stem != "integrations"],
    ids=lambda p: p.name,
)
def test_python_samples(page, files):
    names = {}
    # The tests of each extra run its samples.
    for block in (
        each for each in blocks(page, "python") if not re.search("import (ray|deepinv|onnx)", each)
    ):
        exec(compile(block, str(page), "exec"), names)
    assert "lerag" in names


@pytest.mark.parametrize("page", [p for p in PAGES if commands(p)], ids=lambda p: p.name)
def test_command_samples(page, files):
    for arguments in commands(page):
        if arguments[0] in SLOW:
            assert build_parser().parse_args(arguments).run
        else:
            assert main(arguments) == 0, arguments


def test_links_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda p: p.stem)
def test_notebooks(path, files):
    notebook = NotebookClient(nbformat.read(path, 4), timeout=120).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)


def test_the_recipe_trains_every_shipped_file_from_files_made_before(tmp_path):
    make = ["make", "--dry-run", "--no-print-directory", "--file", ROOT / "weights.mk"]
    plan = subprocess.check_output(make, cwd=tmp_path, text=True).replace("\\\n", "")
    made = set()
    for words in map(shlex.split, plan.splitlines()):
        if words[0] == "rm":
            continue
        if words[0] == "torchrun":
            words = ["lerag", *words[words.index("lerag_torch") + 1 :]]
        if words[0] != "lerag":
            assert words[0] == "git" or set(words[-3:-1]) <= made
            made.add(words[-1])
            continue
        options = vars(build_parser().parse_args(words[1:]))
        read = {options.get(name) for name in ("init", "luma", "estimator", "teacher")}
        assert read - {None} <= made
        made.add(options["output"].name)
    assert {path.name for path in SHIPPED.glob("*.safetensors")} <= made
