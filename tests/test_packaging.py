import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib import metadata
from pathlib import Path

from PIL import Image
from samples import photo

from lerag_torch.model.presets import PRESETS

ROOT = Path(__file__).parent.parent


def test_installing_beside_a_hosts_torch_cannot_replace_it():
    """These pin one release of torch, or ask for one that does."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    for name in (re.match(r"[\w-]+", each)[0] for each in project["dependencies"]):
        needed = [each for each in metadata.requires(name) or () if "extra" not in each]
        assert not re.search(r"torch(vision|audio| ?\(?==)", " ".join([name, *needed])), name


def test_an_install_from_git_holds_everything_that_decoding_needs(tmp_path):
    """pip builds a wheel on the way, so this covers wheels too."""
    source, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "lerag_torch", source / "lerag_torch")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, source)
    git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.com"]
    for arguments in (["init"], ["add", "."], ["commit", "-m", "Test"]):
        subprocess.run([*git, *arguments], check=True, capture_output=True)
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
    ]
    subprocess.run([*pip, "--target", target, f"git+{source.as_uri()}"], check=True)

    photo().save(tmp_path / "a.jpg")
    script = (
        "import lerag_torch as lerag; print(lerag.__file__); "
        "[lerag.restore('a.jpg', p) for p in ('balanced', 'fast')]; "
        f"[lerag.decode_to_file('a.jpg', p + '.png', p) for p in {PRESETS}]"
    )
    environment = os.environ | {"PYTHONPATH": str(target)}
    location = subprocess.check_output(
        [sys.executable, "-c", script], cwd=tmp_path, env=environment
    )
    assert location.decode().startswith(str(target))
    assert [Image.open(path).size for path in tmp_path.glob("*.png")] == [(64, 48)] * 4
    assert (target / "lerag_torch/ui/page/index.html").exists()
    assert (target / "bin" / "lerag").exists()
